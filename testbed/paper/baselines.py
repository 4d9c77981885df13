"""The paper's baselines that no network can run: sequential learning and weighted bagging."""

import math
import random
import time

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.linear import Linear
from gossip_learning.protocol.learning.model import Block, Slice
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.evaluation import similarity
from gossip_learning.testbed.experiment.results import OnPoint, Recorder, Result
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.simulator.nodes import simulate

# Sequential runs are averaged over this many steps in all, or over 10 to 100 models.
SEQUENTIAL_STEPS = 400_000


class Walkers:
    """Independent models, each trained by the task's learner on random records, one a cycle."""

    def __init__(self, dataset: Dataset, count: int, rng: random.Random) -> None:
        # There is no network, so the model is one slice for each kind of column.
        self._compiled = compiled = CompiledTask(dataset.task, sliced=False)
        self._blocks = [
            compiled.layout.blocks([compiled.encoder.example(r)]) for r in dataset.train
        ]
        self._models = [list(compiled.layout.initial) for _ in range(count)]
        self._rng = rng

    def step(self) -> None:
        self._models = [
            self._updated(model, self._rng.choice(self._blocks)) for model in self._models
        ]

    def linears(self, count: int) -> list[Linear]:
        learner, spans = self._compiled.layout.learner, self._compiled.layout.spans
        return [
            Linear.join(
                [learner.linear(part, span) for part, span in zip(model, spans, strict=True)]
            )
            for model in self._models[:count]
        ]

    def _updated(self, model: list[Slice], blocks: list[Block]) -> list[Slice]:
        learner = self._compiled.layout.learner
        if len(model) == 1:
            return [learner.update(model[0], blocks[0], 0.0)]
        dense, sparse = map(learner.score, model, blocks)
        return [
            learner.update(model[0], blocks[0], sparse),
            learner.update(model[1], blocks[1], dense),
        ]


def simulate_or_baseline(
    dataset: Dataset, experiment: Experiment, baseline: str | None, on_point: OnPoint | None = None
) -> Result:
    if baseline in (None, "matching"):
        return simulate(dataset, experiment, on_point, matching=bool(baseline))
    if experiment != Experiment(experiment.cycles, experiment.period, seed=experiment.seed):
        raise InputError(f"--baseline {baseline} has no network, so it takes no faults or events")
    if CompiledTask(dataset.task).layout.learner.self_scaling:
        raise InputError(f"--baseline {baseline} is the paper's; give --learner pegasos or adaline")
    return _walk(dataset, experiment, str(baseline), on_point)


def _walk(
    dataset: Dataset, experiment: Experiment, baseline: str, on_point: OnPoint | None
) -> Result:
    """WB1 sums the scores of as many models as there are peers, and WB2 of 2^cycle of them."""
    recorder = Recorder(dataset, experiment, on_point)
    cycles, count = experiment.cycles or 1, len(dataset.shares)
    if baseline == "sequential":
        count = min(max(SEQUENTIAL_STEPS // cycles, 10), SAMPLED_PEERS)
    walkers = Walkers(dataset, count, experiment.rng("walkers"))
    cpu_seconds = 0.0
    for cycle in range(1, cycles + 1):
        started = time.thread_time()
        walkers.step()
        cpu_seconds += time.thread_time() - started
        if not experiment.is_checkpoint(cycle):
            continue
        doubling = baseline == "wb2" and cycle < math.log2(count)
        models = walkers.linears(2**cycle if doubling else count)
        judged = models if baseline == "sequential" else [_summed(models)]
        error = float(np.mean([recorder.evaluator.error(model) for model in judged]))
        point = {"cycle": cycle, "error": error, "voted_error": error}
        point["similarity"] = similarity(models[:SAMPLED_PEERS])
        recorder.add(point | {"datagrams_per_peer": 0.0, "bytes_per_peer": 0.0})
    return recorder.result({"cpu_seconds": round(cpu_seconds, 3), "models": count})


def _summed(models: list[Linear]) -> Linear:
    weights = sum((model.weights for model in models[1:]), models[0].weights) / len(models)
    return Linear(weights, models[0].bias, models[0].center, models[0].scale)
