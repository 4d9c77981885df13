"""One run: its inputs are read and checked first, and then it is performed, here or elsewhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

from gossip_learning.peer.cli.lifecycle import run_in_own_loop
from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.task.privacy import require_public_ranges
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.folder import read_folder, with_learner
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.data.source import bundled_name
from gossip_learning.testbed.experiment.churn import read_trace
from gossip_learning.testbed.experiment.documents import Result
from gossip_learning.testbed.experiment.options.commands import RUN, ClusterChoice, Request
from gossip_learning.testbed.experiment.options.values import Options, Values
from gossip_learning.testbed.experiment.settings import Engine, Experiment
from gossip_learning.testbed.experiment.topology import make_topology
from gossip_learning.testbed.simulator.engines import check_simulation, simulate
from gossip_learning.testbed.swarm.coordinator import Swarm
from gossip_learning.testbed.swarm.machine import Machine
from gossip_learning.testbed.swarm.worker import Hosting


@dataclass(frozen=True)
class Trial:
    dataset: Dataset
    experiment: Experiment
    # For real peers. Without it, the run is simulated.
    hosting: Hosting | None
    baseline: str | None
    engine: Engine | None
    plugins: Sequence[Plugin]
    settings: Values
    notes: list[str]
    cluster: ClusterChoice | None

    def perform(self, display: Display) -> Result:
        if self.hosting:
            gossip = self._on_cluster if self.cluster else self.gossip
            return run_in_own_loop(gossip(display))
        show = display.curve(self.dataset.baseline_error)
        result = simulate(self.dataset, self.experiment, show, self.baseline, self.engine)
        return self._described(result, self.settings)

    async def gossip(self, display: Display, machines: Sequence[Machine] = ()) -> Result:
        assert self.hosting
        hosting = replace(self.hosting, machines=machines)
        result = await host(self.dataset, self.experiment, hosting, display)
        return self._described(result, self.settings | {"period": result["period"]})

    async def _on_cluster(self, display: Display) -> Result:
        from gossip_learning.testbed.swarm.cluster.connection import connected  # Dask is an extra

        assert self.cluster
        async with connected(self.cluster, display) as cluster:
            await cluster.require_udp()
            return await self.gossip(display, cluster.machines)

    def _described(self, result: Result, settings: Values) -> Result:
        release = version("gossip-learning")
        return {"version": release, "settings": settings, "notes": self.notes, **result}


def plan(options: Options[Request], values: Values, memo: Memo | None = None) -> Trial:
    """Raises `InputError` for whatever can be known to be wrong before the run."""
    request, memo = options.build(values).settled(), memo or Memo()
    plugins = [memo.read(_loaded, path) for path in request.plugins]
    dataset = _dataset(request, memo)
    peers, experiment, task = len(dataset.shares), request.experiment, dataset.task
    if (kind := request.scenario.topology) is not None:
        graph = make_topology(kind, peers, request.data.seed, memo)
        experiment = replace(experiment, topology=graph)
    if trace := request.scenario.churn_trace:
        experiment = replace(experiment, churn=memo.read(read_trace, trace, peers))
    _require_room_for_events(experiment, peers)
    notes, hosting = list(dataset.notes), None
    if task.learner.variant != "mu" and learner_class(task.learner.name).is_model:
        notes.append(f"{task.learner.name} has no variants; they are for the paper's learners")
    if options is RUN:
        hosting = Hosting(workers=request.workers, plugins=plugins)
    else:
        notes += check_simulation(dataset, experiment, request.baseline, request.engine)
    if period := experiment.period or (None if hosting else task.period):
        experiment.faults(period)
    chosen = {"learner": task.learner.name, "variant": task.learner.variant}
    settings = options.plain(values | chosen | {"datagrams_per_cycle": task.datagrams_per_cycle})
    baseline, engine, cluster = request.baseline, request.engine, request.machines.checked()
    return Trial(dataset, experiment, hosting, baseline, engine, plugins, settings, notes, cluster)


async def host(
    dataset: Dataset,
    experiment: Experiment,
    hosting: Hosting,
    display: Display,
    on_start: Callable[[Swarm], None] | None = None,
) -> Result:
    show = display.curve(dataset.baseline_error)
    async with Swarm(dataset, experiment, hosting) as running:
        length = f", about {experiment.cycles * running.period:.0f} s" if experiment.cycles else ""
        peers = f"{len(running.addresses)} UDP peers in {running.workers} worker process(es)"
        hosts = f" on {counted(len(hosting.machines), 'host')}" if hosting.machines else ""
        display.note([f"{peers}{hosts}; period {running.period:g} s{length}"])
        if on_start:
            on_start(running)
        return await running.measure(show, display.warn)


def _dataset(request: Request, memo: Memo) -> Dataset:
    data = request.data
    if not isinstance(data.data, str) or bundled_name(data.data) or not Path(data.data).is_dir():
        return load(data, request.learner.task, memo)
    if data != DataOptions(data.data, seed=data.seed, ranges=data.ranges):
        raise InputError(
            f"{data.data} is a prepared folder, which fixes the features, peers and test rows; "
            "give options about the data to `prepare`"
        )
    dataset = with_learner(memo.read(read_folder, Path(data.data)), request.learner.task)
    if data.ranges:
        require_public_ranges(dataset.task)
    return dataset


def _loaded(path: Path) -> Plugin:
    load_plugin(plugin := Plugin.read(path))
    return plugin


def _require_room_for_events(experiment: Experiment, peers: int) -> None:
    if experiment.grow and experiment.grow.first >= peers:
        raise InputError(f"--grow must start with fewer than all {peers} peers")
    if experiment.faulty_peers(peers).all():
        raise InputError(f"--faulty must leave one of the {peers} peers honest, to be measured")
    if experiment.unreachable_peers(peers).all():
        raise InputError(f"--unreachable must leave one of the {peers} peers reachable")
