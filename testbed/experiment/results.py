"""Collects an experiment's samples into the document that `run` and `simulate` print."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.optimiser.schedule import FEWEST_RECORDS
from gossip_learning.protocol.personal.correction import personalise
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.evaluation import Evaluator, metric_of
from gossip_learning.testbed.experiment.population import Sample, as_learned, with_flipped_labels
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.experiment.verdict import judge, judge_joining

LARGE_FEATURE = 10
# Fitting more personal models than this at every point would take longer than the run.
MAX_PERSONAL_MODELS = 200

Point: TypeAlias = dict[str, Any]
Result: TypeAlias = dict[str, Any]
OnPoint: TypeAlias = Callable[[Point], None]


class Recorder:
    def __init__(
        self,
        dataset: Dataset,
        experiment: Experiment,
        on_point: OnPoint | None,
        formulas_for: CompiledTask | None = None,
    ) -> None:
        """With `formulas_for`, the samples' caches hold formulas over that task's columns."""
        compiled, self._has_formulas = (
            formulas_for or CompiledTask(dataset.task),
            bool(formulas_for),
        )
        self.evaluator = Evaluator(
            compiled, dataset.test, dataset.rare_class, dataset.own_test_rows
        )
        self.curve: list[Point] = []
        self._dataset = dataset
        self._experiment = experiment
        self._on_point = on_point
        self._last = Sample(0)

    def record(self, sample: Sample) -> None:
        if sample.failure:
            raise InputError(sample.failure)
        flip = self._experiment.is_flipped(sample.cycle)
        events = {"events": sample.events} if sample.events else {}
        is_due = len(sample.own) <= MAX_PERSONAL_MODELS or sample.cycle == self._experiment.cycles
        personalised = partial(self._personalised, flip) if is_due else None
        self.add(self.evaluator.point(sample, flip, self._has_formulas, personalised) | events)
        sample.caches, sample.own = [], {}
        self._last = sample

    def add(self, point: Point) -> None:
        self.curve.append(point)
        if self._on_point:
            self._on_point(point)

    def result(self, more: Result, warnings: list[str] | None = None) -> Result:
        last, peers = self._last, len(self._dataset.shares)
        warnings = list(warnings or ())
        warnings += self._experiment.doubts(peers)
        if self._is_too_small():
            warnings.append(
                f"a swarm shares no step until it has {FEWEST_RECORDS} records, so each of these "
                "peers learns alone; --setting mask=0 shares them, and gives the records away"
            )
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
        if curve and (verdict := judge(curve, baseline, self._cause())):
            warnings.append(verdict)
        if curve and (verdict := judge_joining(curve, baseline)):
            warnings.append(verdict)
        classes, rare = self.evaluator.compiled.classes, self.evaluator.rare_class
        result = {
            "peers": peers,
            "metric": metric_of(self.evaluator.compiled),
            **baseline._asdict(),
            "rare_class": None if rare is None else classes[rare],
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

    def _personalised(self, flip: bool, peer: int, model: Formula) -> Formula:
        """Fitted here, since it would stall a worker. So --epsilon's copies are drawn anew."""
        compiled, experiment = self.evaluator.compiled, self._experiment
        noise = experiment.rng(f"personal {peer}")
        held = as_learned(compiled, self._dataset.shares[peer], experiment.epsilon, noise)
        held = with_flipped_labels(compiled, held) if flip else held
        personal = personalise(model, held, compiled.layout.learner)
        return personal.model if personal else model

    def _is_too_small(self) -> bool:
        learner, shares = self.evaluator.compiled.learner, self._dataset.shares
        waits = learner.is_model and learner.settings["mask"] > 0 and not self._has_formulas
        return waits and len(shares) > 1 and sum(map(len, shares[:FEWEST_RECORDS])) < FEWEST_RECORDS

    def _cause(self) -> str | None:
        """Why this learner may never learn these features."""
        learner, rows = self.evaluator.compiled.layout.learner, self.evaluator.rows
        if learner.is_model:
            return None
        largest = max(abs(rows.dense).max(initial=0), abs(rows.values).max(initial=0))
        cause = (
            f"{learner.name} takes features as they are, and these reach {largest:.5g}; "
            "scale them to about 1, or use the auto learner"
        )
        return cause if largest > LARGE_FEATURE else None
