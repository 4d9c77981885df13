"""Runs gossip or the baseline that was asked for, and says which options each one takes."""

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.results import OnPoint, Result
from gossip_learning.testbed.experiment.settings import Engine, Experiment
from gossip_learning.testbed.simulator.baselines.fedavg import federate
from gossip_learning.testbed.simulator.baselines.walkers import walk
from gossip_learning.testbed.simulator.engines import choose_engine, simulate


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
