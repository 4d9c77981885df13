"""The list of commands."""

from gossip_learning.peer.cli.options import new_app
from gossip_learning.testbed.cli import experiments, proxy, studies, watch

app = new_app("Many gossip-learning peers: run them, mistreat them and measure them.")
for command in (
    studies.demo,
    experiments.prepare,
    experiments.run,
    experiments.simulate,
    experiments.swarm,
    proxy.proxy,
    proxy.faults,
    watch.watch,
    studies.paper,
    studies.bench,
):
    app.command()(command)
