"""The commands that take a data set: prepare, run, simulate and swarm."""

import asyncio
import signal
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gossip_learning.peer import plugins
from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.lifecycle import run_loop, until_stopped
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.peer.config import read_keys
from gossip_learning.peer.settings import Settings
from gossip_learning.protocol.errors import InputError, printable
from gossip_learning.protocol.learners import BUILT_IN
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.validation import validated
from gossip_learning.testbed import console
from gossip_learning.testbed.cli import groups
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.settings import Engine, Experiment
from gossip_learning.testbed.experiment.topology import make_topology

if TYPE_CHECKING:
    from gossip_learning.testbed.data.dataset import Dataset
    from gossip_learning.testbed.experiment.results import Result
    from gossip_learning.testbed.swarm.coordinator import Hosting, Swarm

_EXPERIMENT_GROUPS: dict[str, Callable[..., Any]] = {
    "data": groups.data_options,
    "task": groups.task_options,
    "experiment": groups.experiment_options,
}


@with_groups(data=groups.data_options, task=groups.task_options)
def prepare(
    data: DataOptions,
    task: dict[str, Any],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    period: groups.Period = None,
    ranges: Annotated[
        bool, typer.Option("--ranges", help="Put ranges and cuts in the task, for --epsilon.")
    ] = False,
    as_json: shared.Json = False,
) -> None:
    """Write a task file, a test set, and a file of records for each peer."""
    from gossip_learning.testbed.data.folder import write_folder

    dataset = _load(replace(data, ranges=ranges), task | ({"period": period} if period else {}))
    write_folder(dataset, out)
    peers = len(dataset.shares)
    if as_json:
        sizes = {"peers": peers, "test_rows": len(dataset.test)}
        task = dataset.task.to_dict()
        console.print_json(sizes | dataset.baseline._asdict() | {"task": task})
    else:
        files = f"task.toml, test.jsonl and records/0.jsonl to {peers - 1}.jsonl"
        print(f"wrote {files} in {printable(out)}")


@with_groups(**_EXPERIMENT_GROUPS)
def run(
    data: DataOptions,
    task: dict[str, Any],
    experiment: Experiment,
    topology: groups.Graph = None,
    workers: groups.Workers = None,
    report: groups.Report = None,
    as_json: shared.Json = False,
) -> None:
    """Measure convergence with real UDP peers on loopback."""
    from gossip_learning.testbed.swarm.coordinator import Hosting

    dataset, experiment = _set_up(data, task, experiment, topology, report)
    result = run_loop(until_stopped(_host(dataset, experiment, Hosting(workers=workers), as_json)))
    if result is None:
        raise typer.Exit(130)
    _finish(dataset, result, report, as_json)


@with_groups(**_EXPERIMENT_GROUPS)
def simulate(
    data: DataOptions,
    task: dict[str, Any],
    experiment: Experiment,
    topology: groups.Graph = None,
    baseline: Annotated[
        Literal["sequential", "wb1", "wb2", "matching"] | None,
        typer.Option(help="Run one of the paper's baselines instead."),
    ] = None,
    engine: Annotated[
        Engine | None,
        typer.Option(help="Default: arrays, which is fast, unless an option needs real nodes."),
    ] = None,
    report: groups.Report = None,
    as_json: shared.Json = False,
) -> None:
    """Measure convergence on virtual time. The same seed gives the same curve."""
    from gossip_learning.testbed.paper.baselines import simulate_or_baseline
    from gossip_learning.testbed.simulator.engines import choose_engine, needs_nodes

    dataset, experiment = _set_up(data, task, experiment, topology, report)
    if (
        choose_engine(experiment, engine) == "nodes"
        and not engine
        and baseline in (None, "matching")
    ):
        console.note([f"{needs_nodes(experiment)} needs real datagrams, so the engine is nodes"])
    show = console.LiveCurve(dataset.baseline_error, as_json)
    result = simulate_or_baseline(dataset, experiment, baseline, show, engine)
    _finish(dataset, result, report, as_json)


@with_groups()
def swarm(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made by `prepare`.")],
    first: Annotated[int, typer.Option(min=0, help="The first peer to host.")] = 0,
    count: Annotated[int | None, typer.Option(min=1, help="How many; by default the rest.")] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For the first peer; others get free ports.")
    ] = "127.0.0.1:0",
    join: shared.Join = None,
    via: shared.Via = None,
    key_file: shared.KeyFile = None,
    insecure: shared.Insecure = False,
    period: groups.Period = None,
    cycles: Annotated[
        int | None, typer.Option(min=1, help="Default: until stopped, or 100 with --json.")
    ] = None,
    bootstrap: groups.Bootstrap = "random",
    faulty: groups.FaultyShare = None,
    faulty_from: groups.FaultyFrom = None,
    epsilon: groups.Epsilon = None,
    workers: groups.Workers = None,
    plugin: shared.Plugins = None,
    as_json: shared.Json = False,
) -> None:
    """Host a range of a prepared folder's peers. Daemons and other swarms can join them."""
    from gossip_learning.protocol.task.privacy import require_public_ranges
    from gossip_learning.testbed.data.folder import read_folder
    from gossip_learning.testbed.swarm.coordinator import Hosting

    network = validated(
        Settings,
        {
            "listen": listen,
            "join": join or (),
            "via": via,
            "key_file": key_file,
            "insecure": insecure,
        },
    )
    if network.listen.host in ("0.0.0.0", "::"):
        raise InputError(
            "hosted peers tell each other their address; give --listen this host's own"
        )
    keys = read_keys(key_file) if key_file else []
    dataset = read_folder(folder, first, count)
    if epsilon:
        require_public_ranges(dataset.task)
    cycles = cycles or (100 if as_json else None)
    experiment = Experiment(
        cycles,
        period or dataset.task.period,
        bootstrap=bootstrap,
        faulty=groups.faulty_share(faulty, faulty_from, cycles),
        epsilon=epsilon,
        seed=None,
    )
    _require_scaling(dataset, experiment)
    hosting = Hosting(network.listen, keys, network.join, network.via, workers=workers)

    def announce(started: "Swarm") -> None:
        console.note([f"join with: --join {started.addresses[0]}"])
        if key_file and sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, started, key_file)

    result = run_loop(until_stopped(_host(dataset, experiment, hosting, as_json, announce)))
    if result:
        _finish(dataset, result, None, as_json)


def _reload(running: "Swarm", key_file: Path) -> None:
    try:
        running.use_keys(read_keys(key_file))
    except InputError as error:
        console.warn(f"kept the old keys: {error}")
    else:
        console.note(["reloaded the keys"])


def _load(data: DataOptions, task: dict[str, Any]) -> "Dataset":
    from gossip_learning.testbed.data.dataset import load

    dataset = load(data, task)
    console.note(dataset.notes)
    if plugins.loaded and (name := dataset.task.learner.name) in BUILT_IN:
        console.warn(f"the learner is {name}; to use one of the plug-in's, name it with --learner")
    return dataset


def _set_up(
    data: DataOptions,
    task: dict[str, Any],
    experiment: Experiment,
    topology: str | None,
    report: Path | None,
) -> tuple["Dataset", Experiment]:
    groups.require_writable(report, data.data, data.test, topology)
    if topology is not None and experiment.bootstrap == "seed":
        raise InputError(
            "with --topology, peers know their neighbours; it takes no --bootstrap seed"
        )
    dataset = _load(replace(data, ranges=bool(experiment.epsilon)), task)
    peers = len(dataset.shares)
    if experiment.grow and experiment.grow.first >= peers:
        raise InputError(f"--grow must start with fewer than all {peers} peers")
    if experiment.faulty_peers(peers).all():
        raise InputError(f"--faulty must leave one of the {peers} peers honest, to be measured")
    if experiment.unreachable_peers(peers).all():
        raise InputError(f"--unreachable must leave one of the {peers} peers reachable")
    _require_scaling(dataset, experiment)
    graph = None if topology is None else make_topology(topology, peers, data.seed)
    if graph and graph.warning:
        console.warn(graph.warning)
    return dataset, replace(experiment, seed=data.seed, topology=graph)


def _require_scaling(dataset: "Dataset", experiment: Experiment) -> None:
    if experiment.faulty and experiment.faulty.kind == "scaling":
        models = CompiledTask(dataset.task).layout.initial
        if not any(getattr(model, "scaling", None) for model in models):
            raise InputError("--faulty with scaling needs auto or mlp, and numbers to scale")


async def _host(
    dataset: "Dataset",
    experiment: Experiment,
    hosting: "Hosting",
    as_json: bool,
    on_start: Callable[["Swarm"], None] | None = None,
) -> "Result":
    from gossip_learning.testbed.swarm.coordinator import Swarm

    show = console.LiveCurve(dataset.baseline_error, as_json)
    async with Swarm(dataset, experiment, hosting) as running:
        length = f", about {experiment.cycles * running.period:.0f} s" if experiment.cycles else ""
        peers = f"{len(running.addresses)} UDP peers in {running.workers} worker process(es)"
        console.note([f"{peers}; period {running.period:g} s{length}"])
        if on_start:
            on_start(running)
        return await running.measure(show, console.warn)


def _finish(dataset: "Dataset", result: "Result", report: Path | None, as_json: bool) -> None:
    if as_json:
        console.print_json(result)
    else:
        console.summarise(result)
    for warning in result["warnings"]:
        console.warn(warning)
    if report:
        from gossip_learning.testbed.reports.run_report import write_report

        chosen = "seconds" in result and not any(word.startswith("--period") for word in sys.argv)
        period = ["--period", f"{result['period']:g}"] if chosen else []
        write_report(report, dataset.task, result, console.command_line(*period), dataset.notes)
        console.note([f"wrote {report}"])
