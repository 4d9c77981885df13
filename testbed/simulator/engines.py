"""Runs gossip or a baseline on virtual time. The same seed gives the same curve."""

import time
from dataclasses import asdict

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.freshness import WINDOW_IN_PERIODS
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.documents import OnPoint, Result
from gossip_learning.testbed.experiment.results import Recorder
from gossip_learning.testbed.experiment.settings import Engine, Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.baselines.fedavg import federate
from gossip_learning.testbed.simulator.baselines.walkers import walk
from gossip_learning.testbed.simulator.nodes import NodeSimulation


def needs_nodes(experiment: Experiment) -> str | None:
    """An option that takes a check of datagrams which only a node makes."""
    floods = experiment.faulty and experiment.faulty.kind == "flood"
    options = {
        "--duplicate": experiment.duplicate > 0,
        "--corrupt": experiment.corrupt > 0,
        f"a --delay above {WINDOW_IN_PERIODS} periods": experiment.delay[1] > WINDOW_IN_PERIODS,
        "a flood in a --topology": bool(experiment.topology and floods),
    }
    return next((option for option, given in options.items() if given), None)


def choose_engine(experiment: Experiment, asked: Engine | None) -> Engine:
    option = needs_nodes(experiment)
    if option and asked == "arrays":
        raise InputError(f"{option} needs real datagrams; give --engine nodes, or no --engine")
    return asked or ("nodes" if option else "arrays")


def simulate(
    dataset: Dataset,
    experiment: Experiment,
    on_point: OnPoint | None = None,
    matching: bool = False,
    engine: Engine | None = None,
) -> Result:
    engine = choose_engine(experiment, engine)
    recorder = Recorder(dataset, experiment, on_point)
    start = ArraySimulation if engine == "arrays" else NodeSimulation
    simulation = start(dataset, experiment, matching)
    cpu_seconds = 0.0
    for cycle in range(1, (experiment.cycles or 0) + 1):
        started = time.thread_time()
        simulation.run_until(cycle)
        cpu_seconds += time.thread_time() - started
        if experiment.is_checkpoint(cycle):
            sample = simulation.sample(cycle)
            sample.cpu_seconds = cpu_seconds
            recorder.record(sample)
        simulation.population.after_cycle(cycle)
        if simulation.audit:
            simulation.audit.end_cycle()
    more: Result = {"engine": engine, "period": simulation.period}
    if experiment.has_faults:
        more["faults"] = asdict(simulation.tally)
    if simulation.audit:
        more["audit"] = simulation.audit.findings()
    return recorder.result(more)


def check_baseline(
    dataset: Dataset, experiment: Experiment, baseline: str | None, engine: Engine | None
) -> None:
    if baseline == "matching" and (experiment.grow or experiment.topology):
        raise InputError(
            "--baseline matching pairs all peers in every cycle, so has no --grow or --topology"
        )
    if baseline in (None, "matching"):
        choose_engine(experiment, engine)
    elif experiment.audit:
        raise InputError(f"--audit reads gossip, and --baseline {baseline} has none")
    elif engine == "nodes":
        raise InputError(f"--baseline {baseline} has no nodes, so it has no --engine nodes")
    elif baseline == "fedavg":
        for option in ("topology", "faulty", "flip_labels_at", "epsilon"):
            if getattr(experiment, option):
                raise InputError(f"--baseline fedavg takes no --{option.replace('_', '-')}")
    elif experiment != Experiment(experiment.cycles, experiment.period, seed=experiment.seed):
        raise InputError(
            f"--baseline {baseline} has no network, so it takes no faults, events or topology"
        )
    elif CompiledTask(dataset.task).learner.is_model:
        raise InputError(f"--baseline {baseline} is the paper's; give --learner pegasos or adaline")


def simulate_or_baseline(
    dataset: Dataset,
    experiment: Experiment,
    baseline: str | None,
    on_point: OnPoint | None = None,
    engine: Engine | None = None,
) -> Result:
    if baseline in (None, "matching"):
        return simulate(dataset, experiment, on_point, bool(baseline), engine)
    if baseline == "fedavg":
        return federate(dataset, experiment, on_point)
    return walk(dataset, experiment, str(baseline), on_point)
