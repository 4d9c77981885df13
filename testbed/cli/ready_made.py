"""The commands that run ready-made experiments: demo, paper and bench."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from gossip_learning.peer.cli.lifecycle import interrupt_on_signals, run_loop, until_stopped
from gossip_learning.peer.options import Json, flag, number, positional, switch
from gossip_learning.protocol.errors import printable
from gossip_learning.testbed import console
from gossip_learning.testbed.cli.experiments import Data
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.options.commands import RUN, Workers

FULL_CYCLES = 1000
QUICK_CYCLES = 30
QUICK_PEERS = 300


def demo(
    *,
    stay: Annotated[
        bool | None,
        flag("Stay up for queries; by default, only in a terminal.", negative_bool="no-"),
    ] = None,
) -> None:
    """Watch several hundred real UDP peers learn from bundled data."""
    from gossip_learning.testbed.demo import run_demo

    in_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    run_loop(until_stopped(run_demo(in_terminal if stay is None else stay)))


def paper(
    *data: Annotated[
        Path,
        positional(
            'Data files. One named "train" is tested on its "test" neighbour.', required=True
        ),
    ],
    out: Annotated[Path, flag("Runs found here are not repeated.", "DIR")] = Path("paper"),
    quick: Annotated[bool, switch(f"{QUICK_PEERS} peers and {QUICK_CYCLES} cycles.")] = False,
    cycles: Annotated[int | None, *number(f"Default {FULL_CYCLES}.", 1)] = None,
    seed: Annotated[int, flag("Fixes the split, the peers and the faults.")] = 0,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's Table I and Figures 1 to 3 in the simulator."""
    from gossip_learning.testbed.studies.paper import repeat_paper

    interrupt_on_signals()
    common = {"cycles": cycles or (QUICK_CYCLES if quick else FULL_CYCLES), "seed": seed}
    peers, display = QUICK_PEERS if quick else None, console.Terminal(as_json)
    found = repeat_paper(data, common, peers, out, workers, console.command_line(), display)
    if as_json:
        console.print_json(found)
        return
    for row in found["table"]:
        ours, theirs = console.figure(row["error"]), console.figure(row["paper_error"])
        print(f"{printable(row['data'])}: sequential Pegasos {ours}, the paper {theirs}")
    print(f"wrote {printable(out / 'index.html')}")


def bench(
    data: Data,
    /,
    *,
    options: DataOptions = RUN.blank.data,
    scale: Annotated[bool, switch("Also run ten times the peers.")] = False,
    million: Annotated[bool, switch("Also simulate a million peers.")] = False,
    quick: Annotated[bool, switch("Shorter and noisier.")] = False,
    as_json: Json = False,
) -> None:
    """Measure speed and memory beside the machine's floor. Run nothing else meanwhile."""
    from gossip_learning.testbed.studies.bench.suite import measure_all

    stream = sys.stderr if as_json else sys.stdout
    console.note(["measuring; the first figures come after all the gossip runs"])
    figures = {}
    for found in measure_all(replace(options, data=data), scale, million, quick):
        figures[found.key] = found.value
        print(
            f"{found.key:44} {found.value:12,.3f} {found.remark}".rstrip(), file=stream, flush=True
        )
    if as_json:
        console.print_json(figures)
