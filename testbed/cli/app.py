"""The list of commands."""

from gossip_learning.peer.cli.program import add_commands, new_app
from gossip_learning.testbed.cli import experiments, proxy, ready_made, watch

app = new_app(
    "gossip-testbed", "Many gossip-learning peers: run them, mistreat them and measure them."
)
add_commands(
    app,
    ready_made.demo,
    experiments.prepare,
    experiments.run,
    experiments.simulate,
    experiments.study,
    experiments.swarm,
    proxy.proxy,
    proxy.faults,
    watch.watch,
    ready_made.paper,
    ready_made.bench,
)
