"""The list of commands."""

from gossip_learning.peer.cli.options import new_app
from gossip_learning.testbed.cli import experiments, proxy, ready_made, watch

app = new_app("Many gossip-learning peers: run them, mistreat them and measure them.")
for command in (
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
):
    is_strict = command in (experiments.run, experiments.simulate, experiments.study)
    app.command(cls=experiments.EachOptionOnce if is_strict else None)(command)
