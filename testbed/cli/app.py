"""The list of commands."""

from gossip_learning.peer.cli.program import add_commands, execute, new_app
from gossip_learning.testbed.cli import experiments, proxy, watch
from gossip_learning.testbed.experiment.options.commands import EITHER

app = new_app(
    "gossip-testbed", "Many gossip-learning peers: run them, mistreat them and measure them."
)
add_commands(
    app,
    experiments.demo,
    experiments.prepare,
    experiments.run,
    experiments.simulate,
    experiments.study,
    experiments.swarm,
    proxy.proxy,
    proxy.faults,
    watch.watch,
    experiments.paper,
    experiments.bench,
)


def main() -> None:
    execute(app, on_repeat=_point_to_vary)


def _point_to_vary(command: str, flag: str) -> str:
    name = flag.removeprefix("--").replace("-", "_")
    if command not in ("run", "simulate", "study") or name not in EITHER.parameters:
        return ""
    return f"to compare values, use `gossip-testbed study DATA --vary {flag[2:]}=A,B`"
