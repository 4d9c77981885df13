"""The commands that run experiments: on a user's data, and the ready-made demo, paper and bench."""

import asyncio
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import NonNegativeInt

from gossip_learning.peer.cli.lifecycle import interrupt_on_signals, run_loop, until_stopped
from gossip_learning.peer.config import read_keys
from gossip_learning.peer.network.hosts import ANY_PORT
from gossip_learning.peer.options import Json, Plugins, flag, number, positional, switch
from gossip_learning.peer.settings import Gossip, Local
from gossip_learning.protocol.errors import InputError, counted, printable
from gossip_learning.testbed import api, console
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment import settings
from gossip_learning.testbed.experiment.options import commands
from gossip_learning.testbed.experiment.options.commands import RUN, SIMULATE, STUDY
from gossip_learning.testbed.experiment.settings import CYCLES, Experiment

if TYPE_CHECKING:
    from gossip_learning.testbed.swarm.coordinator import Swarm

FULL_CYCLES = 1000
QUICK_CYCLES = 30
QUICK_PEERS = 300

Data = Annotated[
    str,
    positional(
        "A CSV, Excel, Parquet, JSON, ARFF or SVM-light file; one of the bundled breast-cancer, "
        "diabetes, digits, iris and wine; or for simulate, run and study, a folder that "
        "prepare wrote."
    ),
]
Report = Annotated[Path | None, flag("Write a report with plots.", "FILE.html")]


def prepare(
    data: Data,
    /,
    *,
    out: Annotated[Path, flag("A new or empty folder.", "DIR")],
    options: DataOptions = RUN.blank.data,
    learner: commands.LearnerOptions = RUN.blank.learner,
    period: settings.Period | None = None,
    ranges: Annotated[bool, switch("Put ranges and cuts in the task, for --epsilon.")] = False,
    plugin: Plugins = (),
    as_json: Json = False,
) -> None:
    """Write a task file, a test set, and a file of records for each peer."""
    from gossip_learning.testbed.data.dataset import load
    from gossip_learning.testbed.data.folder import write_folder

    task = learner.task | ({"period": period} if period else {})
    dataset = load(replace(options, data=data, ranges=ranges), task)
    console.note(dataset.notes)
    console.Terminal(as_json).warn_of_unused(plugin, [dataset.task.learner.name])
    write_folder(dataset, out)
    peers = len(dataset.shares)
    if as_json:
        sizes = {"peers": peers, "test_rows": len(dataset.test)}
        task = dataset.task.to_dict()
        console.print_json(sizes | dataset.baseline._asdict() | {"task": task})
    else:
        files = f"task.toml, test.jsonl and records/0.jsonl to {peers - 1}.jsonl"
        print(f"wrote {files} in {printable(out)}")


def run(
    data: Data,
    /,
    *,
    options: commands.Real = RUN.blank,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Measure convergence with real UDP peers, on loopback or on several --hosts."""
    interrupt_on_signals()
    api.perform(RUN, console.Terminal(as_json), report, **RUN.values_of(options, data))


def simulate(
    data: Data,
    /,
    *,
    options: commands.Simulated = SIMULATE.blank,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Measure convergence on virtual time. The same seed gives the same curve."""
    api.perform(SIMULATE, console.Terminal(as_json), report, **SIMULATE.values_of(options, data))


def study(
    data: Data = "",
    /,
    *,
    vary: Annotated[
        tuple[str, ...],
        flag("Run with each value; none leaves it out. May be repeated.", "OPTION=A,B"),
        commands.STUDYING,
    ] = (),
    options: commands.Study = STUDY.blank,
    as_json: Json = False,
) -> None:
    """Compare settings over several seeds, and write a table, plots and a page."""
    interrupt_on_signals()
    summary = api.compare(console.Terminal(as_json), vary, **STUDY.values_of(options, data))
    if as_json:
        console.print_json(summary)
    else:
        print(f"wrote {printable(summary['page'])}")
    if failed := summary["failed"]:
        raise InputError(f"{len(failed)} of {counted(summary['runs'], 'run')} failed")


class Hosted(Gossip):
    listen: Annotated[Local, flag("For the first peer; others get free ports.", "HOST:PORT")] = (
        ANY_PORT
    )


def swarm(
    folder: Annotated[Path, positional("Made by `prepare`.")],
    /,
    *,
    first: Annotated[int, *number("The first peer to host.", 0)] = 0,
    count: Annotated[int | None, *number("How many; by default the rest.", 1)] = None,
    skip: Annotated[
        tuple[NonNegativeInt, ...], flag("A peer to leave out; may be repeated.", "INT")
    ] = (),
    network: Hosted = Hosted(),  # noqa: B008 - it is frozen
    period: settings.Period | None = None,
    cycles: Annotated[int | None, *number(f"Default: endless, or {CYCLES} with --json.", 1)] = None,
    bootstrap: settings.Bootstrap = "random",
    faulty: settings.FaultyShare | None = None,
    faulty_from: settings.FaultyFrom = None,
    epsilon: settings.Epsilon | None = None,
    workers: commands.Workers = None,
    plugin: Plugins = (),
    as_json: Json = False,
) -> None:
    """Host a range of a prepared folder's peers. Daemons and other swarms can join them."""
    from gossip_learning.peer.plugins import Plugin
    from gossip_learning.protocol.task.privacy import require_public_ranges
    from gossip_learning.testbed.data.folder import read_folder
    from gossip_learning.testbed.swarm.worker import Hosting
    from gossip_learning.testbed.trial import host

    if network.listen.host in ("0.0.0.0", "::"):
        raise InputError(
            "hosted peers tell each other their address; give --listen this host's own"
        )
    key_file = network.key_file
    keys = read_keys(key_file) if key_file else []
    dataset = read_folder(folder, first, count)
    if skip:
        shares = [share for peer, share in enumerate(dataset.shares, first) if peer not in skip]
        if not shares:
            raise InputError("--skip leaves no peer to host")
        dataset = replace(dataset, shares=shares, owners=None, names=None)
    if epsilon:
        require_public_ranges(dataset.task)
    experiment = Experiment(
        cycles or (CYCLES if as_json else None),
        period or dataset.task.period,
        bootstrap=bootstrap,
        faulty=faulty,
        faulty_from=faulty_from,
        epsilon=epsilon,
        seed=None,
    )
    experiment.check()
    plugins = [*map(Plugin.read, plugin)]
    hosting = Hosting(network.listen, keys, network.join, network.via, workers, plugins)

    def announce(started: "Swarm") -> None:
        console.note([f"join with: --join {started.addresses[0]}"])
        if key_file and sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, started, key_file)

    display = console.Terminal(as_json)
    if result := run_loop(until_stopped(host(dataset, experiment, hosting, display, announce))):
        display.result(result)


def _reload(running: "Swarm", key_file: Path) -> None:
    try:
        running.use_keys(read_keys(key_file))
    except InputError as error:
        console.warn(f"kept the old keys: {error}")
    else:
        console.note(["reloaded the keys"])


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
    workers: commands.Workers = None,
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
