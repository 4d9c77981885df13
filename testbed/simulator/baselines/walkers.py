"""The paper's baselines that no network can run: sequential learning and weighted bagging."""

import math

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.per_peer import repeated
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.documents import OnPoint, Point, Result
from gossip_learning.testbed.experiment.evaluation import similarity
from gossip_learning.testbed.experiment.results import Recorder
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.simulator.arrays.simulation import wave_size

# Sequential runs are averaged over this many steps in all, or over 10 to 100 models.
SEQUENTIAL_STEPS = 400_000


class Walkers:
    """Independent models, each trained by the task's learner on random records, one a cycle."""

    def __init__(self, dataset: Dataset, count: int, generator: np.random.Generator) -> None:
        # There is no network, so the model is one slice for each kind of column.
        compiled = CompiledTask(dataset.task, sliced=False)
        assert isinstance(compiled.layout, ColumnLayout)
        self._layout = compiled.layout
        self._blocks = self._layout.blocks([[compiled.encoder.example(r)] for r in dataset.train])
        self._models = [repeated(model, count) for model in self._layout.initial]
        self._generator = generator

    def step(self) -> None:
        rules, wave = self._layout.rules, wave_size(self._layout)
        drawn = self._generator.integers(len(self._blocks[0].values), size=len(self._models[0].age))
        for start in range(0, len(drawn), wave):
            rows = slice(start, start + wave)
            models = [model[rows] for model in self._models]
            blocks = [block[drawn[rows]] for block in self._blocks]
            # All before any update, since `models` are views.
            scores = [
                r.score(m, b) for r, m, b in zip(rules, models, blocks, strict=True) if rules[1:]
            ]
            for index, (rule, block) in enumerate(zip(rules, blocks, strict=True)):
                block.rest = sum(scores[:index] + scores[index + 1 :])
                self._models[index][rows] = rule.update(models[index], block)
        if failure := self._layout.learner.failure:
            raise InputError(failure)

    def formulas(self, count: int) -> list[Formula]:
        return self._layout.formulas([models[:count] for models in self._models])


def walk(
    dataset: Dataset, experiment: Experiment, baseline: str, on_point: OnPoint | None
) -> Result:
    """WB1 sums the scores of as many models as there are peers, and WB2 of 2^cycle of them."""
    recorder = Recorder(dataset, experiment, on_point)
    cycles, count = experiment.cycles or 1, len(dataset.shares)
    if baseline == "sequential":
        count = min(max(SEQUENTIAL_STEPS // cycles, 10), SAMPLED_PEERS)
    walkers = Walkers(dataset, count, experiment.generator("walkers"))
    for cycle in filter(experiment.is_checkpoint, recorder.timed(lambda _: walkers.step())):
        doubling = baseline == "wb2" and cycle < math.log2(count)
        models = walkers.formulas(2**cycle if doubling else count)
        judged = models if baseline == "sequential" else [_summed(models)]
        point = Point(cycle=cycle) | recorder.evaluator.judge([[model] for model in judged])
        point["similarity"] = similarity(models[:SAMPLED_PEERS])
        recorder.add(point | {"datagrams_per_peer": 0.0, "bytes_per_peer": 0.0})
    return recorder.result({"engine": "arrays", "models": count})


def _summed(models: list[Formula]) -> Formula:
    weights = sum((model.weights for model in models[1:]), models[0].weights) / len(models)
    return Formula(weights, models[0].bias, models[0].center, models[0].scale)
