"""Runs gossip or a baseline on virtual time. The same seed gives the same curve."""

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


def simulate(
    dataset: Dataset,
    experiment: Experiment,
    on_point: OnPoint | None = None,
    baseline: str | None = None,
    engine: Engine | None = None,
) -> Result:
    if baseline == "fedavg":
        return federate(dataset, experiment, on_point)
    if baseline and baseline != "matching":
        return walk(dataset, experiment, baseline, on_point)
    engine = _chosen(experiment, engine)[0]
    recorder = Recorder(dataset, experiment, on_point)
    start = ArraySimulation if engine == "arrays" else NodeSimulation
    simulation = start(dataset, experiment, baseline == "matching")
    for cycle in recorder.timed(simulation.run_until):
        if experiment.is_checkpoint(cycle):
            recorder.record(simulation.sample(cycle))
        simulation.population.after_cycle(cycle)
        if simulation.audit:
            simulation.audit.end_cycle(cycle, simulation.population.trainers)
    more: Result = {"engine": engine, "period": simulation.period}
    if experiment.has_faults:
        more["faults"] = asdict(simulation.tally)
    if simulation.audit:
        more["audit"] = simulation.audit.findings()
    return recorder.result(more)


def check_simulation(
    dataset: Dataset, experiment: Experiment, baseline: str | None, engine: Engine | None
) -> list[str]:
    """Refuses what `simulate` cannot do, and returns notes on what it will do."""
    if baseline == "matching" and (experiment.grow or experiment.topology):
        raise InputError("--baseline matching pairs all peers, so has no --grow or --topology")
    if baseline in (None, "matching"):
        return _chosen(experiment, engine)[1]
    if experiment.audit:
        raise InputError(f"--audit reads gossip, and --baseline {baseline} has none")
    if engine == "nodes":
        raise InputError(f"--baseline {baseline} has no nodes, so it has no --engine nodes")
    if baseline == "fedavg":
        for option in ("topology", "faulty", "flip_labels_at", "epsilon"):
            if getattr(experiment, option):
                raise InputError(f"--baseline fedavg takes no --{option.replace('_', '-')}")
        is_own = CompiledTask(dataset.task).has_users_model
        what = "the same model" if is_own else "a linear model, on centrally scaled columns"
        return [f"fedavg learns {what}, with the best of a grid of steps by its training loss"]
    if experiment != Experiment(experiment.cycles, experiment.period, seed=experiment.seed):
        raise InputError(f"--baseline {baseline} has no network, so no faults, events or topology")
    if CompiledTask(dataset.task).learner.is_model:
        raise InputError(f"--baseline {baseline} is the paper's; give --learner pegasos or adaline")
    return []


def _chosen(experiment: Experiment, asked: Engine | None) -> tuple[Engine, list[str]]:
    """With a note if an option takes a check of datagrams which only a node makes."""
    floods = experiment.faulty and experiment.faulty.kind == "flood"
    options = {
        "--duplicate": experiment.duplicate > 0,
        "--corrupt": experiment.corrupt > 0,
        f"a --delay above {WINDOW_IN_PERIODS} periods": experiment.delay[1] > WINDOW_IN_PERIODS,
        "a flood in a --topology": bool(experiment.topology and floods),
    }
    option = next((option for option, given in options.items() if given), None)
    if not option or asked == "nodes":
        return asked or "arrays", []
    if asked:
        raise InputError(f"{option} needs real datagrams; give --engine nodes, or no --engine")
    return "nodes", [f"{option} needs real datagrams, so the engine is nodes"]
