"""Collects an experiment's samples into the document that `run` and `simulate` print."""

from collections.abc import Callable
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.evaluation import Evaluator, metric_of
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.experiment.verdict import judge

Point: TypeAlias = dict[str, Any]
Result: TypeAlias = dict[str, Any]
OnPoint: TypeAlias = Callable[[Point], None]


class Recorder:
    def __init__(self, dataset: Dataset, experiment: Experiment, on_point: OnPoint | None) -> None:
        self.evaluator = Evaluator(CompiledTask(dataset.task), dataset.test)
        self.curve: list[Point] = []
        self._dataset = dataset
        self._experiment = experiment
        self._on_point = on_point
        self._last = Sample(0)

    def record(self, sample: Sample) -> None:
        if sample.failure:
            raise InputError(sample.failure)
        self.add(self.evaluator.point(sample, self._experiment.is_flipped(sample.cycle)))
        sample.caches = []
        self._last = sample

    def add(self, point: Point) -> None:
        self.curve.append(point)
        if self._on_point:
            self._on_point(point)

    def result(self, more: Result, warnings: list[str] | None = None) -> Result:
        last, peers = self._last, len(self._dataset.shares)
        warnings = list(warnings or ())
        if (topology := self._experiment.topology) and topology.warning:
            warnings.append(topology.warning)
        if last.totals["diverged"]:
            warnings.append(
                f"{last.totals['diverged']} updates overflowed and were skipped: the learner "
                f"{self._dataset.task.learner.name!r} gave NaN or huge weights; lower its step, "
                "or use the auto learner on raw features"
            )
        baseline = self._dataset.baseline
        # Errors before a change of labels say nothing of those after it.
        is_flipped = self._experiment.is_flipped
        curve = [
            p for p in self.curve if is_flipped(p["cycle"]) == is_flipped(self.curve[-1]["cycle"])
        ]
        if curve and (verdict := judge(curve, baseline)):
            warnings.append(verdict)
        result = {
            "peers": peers,
            "metric": metric_of(self.evaluator.compiled),
            **baseline._asdict(),
            "sent": last.totals["sent"],
            "received": last.totals["received"],
            "rejected": dict(last.rejected),
            "largest_datagram": last.largest_datagram,
            "cpu_seconds": round(last.cpu_seconds, 3),
        }
        if last.in_degrees is not None:
            degrees = last.in_degrees.values()
            result["views"] = {"known": len(degrees), "max_in_degree": max(degrees, default=0)}
        return result | more | {"warnings": warnings, "curve": self.curve}
