"""Collects an experiment's samples into its result, with a warning if it ended badly."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import cast

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.optimiser.schedule import FEWEST_RECORDS
from gossip_learning.protocol.personal.correction import personalise
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.central_model import Baseline
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.documents import Numbers, OnPoint, Point, Result, numbers
from gossip_learning.testbed.experiment.evaluation import Evaluator, metric_of
from gossip_learning.testbed.experiment.population import Sample, as_learned, with_flipped_labels
from gossip_learning.testbed.experiment.settings import Experiment

LARGE_FEATURE = 10
# Fitting more personal models than this at every point would take longer than the run.
MAX_PERSONAL_MODELS = 200

# Before this cycle a swarm is still being born, and its error goes up and down.
FIRST_JUDGED_CYCLE = 10
# A change counts if it is this share of the trivial figure. For classes it must also be this large.
CLEAR_SHARE = 0.1
CLEAR_FOR_CLASSES = 0.02
# An answer that gains less than this share on the trivial one is no better. Nor is one whose gain
# is within luck, which is that share over the root of the number of test rows.
LEAST_GAIN, LUCK = 0.01, 0.7
# A model with a higher AUC ranks the cases, whatever its error.
USEFUL_AUC = 0.6


class Recorder:
    def __init__(
        self,
        dataset: Dataset,
        experiment: Experiment,
        on_point: OnPoint | None,
        central: CompiledTask | None = None,
    ) -> None:
        """With `central`, the samples hold a server's models, over that task's columns."""
        self._dataset, self._experiment, self._on_point = dataset, experiment, on_point
        self._compiled, self._is_gossip = central or CompiledTask(dataset.task), not central
        self.evaluator = Evaluator(
            self._compiled, dataset.test, dataset.rare_class, dataset.own_test_rows
        )
        self.curve: list[Point] = []
        self._last, self._cpu_seconds = Sample(0), 0.0

    def timed(self, run_until: Callable[[int], None]) -> Iterator[int]:
        """Runs a simulation, and yields after each cycle. Only the running counts as CPU time."""
        for cycle in range(1, (self._experiment.cycles or 0) + 1):
            started = time.thread_time()
            run_until(cycle)
            self._cpu_seconds += time.thread_time() - started
            yield cycle

    def record(self, sample: Sample) -> None:
        if sample.failure:
            raise InputError(sample.failure)
        flip = self._experiment.is_flipped(sample.cycle)
        point = self.evaluator.point(sample, flip, self._own(sample, flip) if sample.own else None)
        self.add(point | {"events": sample.events} if sample.events else point)
        sample.caches, sample.own = [], {}
        self._last = sample

    def add(self, point: Point) -> None:
        self.curve.append(point)
        if self._on_point:
            self._on_point(point)

    def result(self, more: Result, warnings: Sequence[str] = ()) -> Result:
        last, rare = self._last, self.evaluator.rare_class
        result: Result = {
            "peers": len(self._dataset.shares),
            "metric": metric_of(self._compiled),
            **cast(Result, self._dataset.baseline._asdict()),
            "rare_class": None if rare is None else self._compiled.classes[rare],
            "sent": last.totals["sent"],
            "received": last.totals["received"],
            "rejected": dict(last.rejected),
            "largest_datagram": last.largest_datagram,
            "cpu_seconds": round(last.cpu_seconds + self._cpu_seconds, 3),
        }
        if last.in_degrees is not None:
            degrees = last.in_degrees.values()
            result["views"] = {"known": len(degrees), "max_in_degree": max(degrees, default=0)}
        return result | more | {"warnings": [*warnings, *self._warnings()], "curve": self.curve}

    def _own(self, sample: Sample, flip: bool) -> Point:
        models = {peer: self.evaluator.voters(cache)[0] for peer, cache in sample.own.items()}
        own = self.evaluator.judge_own(models, flip) | {"personal_error": None}
        if len(models) <= MAX_PERSONAL_MODELS or sample.cycle == self._experiment.cycles:
            models = {peer: self._personalised(flip, peer, models[peer]) for peer in models}
            own["personal_error"] = self.evaluator.judge_own(models, flip)["own_error"]
        return own

    def _personalised(self, flip: bool, peer: int, model: Formula) -> Formula:
        """Fitted here, since it would stall a worker. So --epsilon's copies are drawn anew."""
        compiled, noise = self._compiled, self._experiment.rng(f"personal {peer}")
        held = as_learned(compiled, self._dataset.shares[peer], self._experiment.epsilon, noise)
        held = with_flipped_labels(compiled, held) if flip else held
        personal = personalise(model, held, compiled.layout.learner)
        return personal.model if personal else model

    def _warnings(self) -> Iterator[str]:
        learner, shares = self._compiled.learner, self._dataset.shares
        yield from self._experiment.doubts(len(shares))
        waits = self._is_gossip and learner.is_model and learner.settings["mask"] > 0
        if waits and len(shares) > 1 and sum(map(len, shares[:FEWEST_RECORDS])) < FEWEST_RECORDS:
            yield (
                f"a swarm shares no step until it has {FEWEST_RECORDS} records, so each of these "
                "peers learns alone; --setting mask=0 shares them, and gives the records away"
            )
        if diverged := self._last.totals["diverged"]:
            yield (
                f"{diverged} updates overflowed and were skipped: the learner "
                f"{self._dataset.task.learner.name!r} gave NaN or huge weights; lower its step, "
                "or use the auto learner on raw features"
            )
        # Errors before a change of labels say nothing of those after it.
        points, is_flipped = [*map(numbers, self.curve)], self._experiment.is_flipped
        if curve := [p for p in points if is_flipped(int(p["cycle"]))] or points:
            baseline = self._dataset.baseline
            verdicts = judge(curve, baseline, self._cause()), judge_joining(curve[-1], baseline)
            yield from filter(None, verdicts)

    def _cause(self) -> str | None:
        """Why this learner may never learn these features."""
        learner, rows = self._compiled.layout.learner, self.evaluator.rows
        if learner.is_model:
            return None
        largest = max(abs(rows.dense).max(initial=0), abs(rows.values).max(initial=0))
        if largest > LARGE_FEATURE:
            return (
                f"{learner.name} takes features as they are, and these reach {largest:.5g}; "
                "scale them to about 1, or use the auto learner"
            )
        central = self._dataset.baseline
        if learner.code_digest and central.baseline_error > central.trivial_error - _clear(central):
            return "no linear model does much better, and a Learner is always linear; write a Model"
        return None


def judge(curve: Sequence[Numbers], baseline: Baseline, cause: str | None = None) -> str | None:
    """A known `cause` takes the place of advice that is drawn from the curve."""
    last, levels = curve[-1], numbers(baseline._asdict())
    levels["baseline_error"] = min(baseline.baseline_error, levels.get("central_error", math.inf))
    for key in ("error", "log_loss"):
        if points := [p for p in curve if p["cycle"] >= FIRST_JUDGED_CYCLE and key in p]:
            best, central = min(points, key=lambda point: point[key]), levels[f"baseline_{key}"]
            if last[key] > max(best[key], central) + _clear(baseline, key):
                return (
                    f"the run got worse: its {key.replace('_', ' ')} rose from {best[key]:.4g} at "
                    f"cycle {best['cycle']} to {last[key]:.4g}, where a central model has "
                    f"{central:.4g}"
                )
    if has_learned(last, levels):
        return None
    trivial = baseline.trivial_error
    answer = "the commonest class" if "baseline_log_loss" in levels else "the mean"
    answer += f", as far as {baseline.test_rows} test rows can tell" * (last["error"] < trivial)
    return (
        f"the final error, {last['error']:.4g}, is no better than the trivial {trivial:.4g} of "
        f"always answering {answer}; {cause or _advice(curve, levels)}"
    )


def has_learned(point: Numbers, levels: Numbers) -> bool:
    """Whether it beats the trivial answer. With a rare class, only the log loss can show that."""
    gain = max(LEAST_GAIN, LUCK / math.sqrt(levels.get("test_rows") or math.inf))
    return any(
        point.get(key, math.inf) < (1 - gain) * levels.get(f"trivial_{key}", 0)
        for key in ("error", "log_loss")
    )


def judge_joining(last: Numbers, baseline: Baseline) -> str | None:
    own, alone = last.get("own_error"), baseline.alone_error
    if own is None or alone is None or own <= alone:
        return None
    personal, clear = last.get("personal_error"), _clear(baseline)
    doubt = "; so small a gap may be chance" if own - alone < clear else ""
    cure = "" if personal is None else f"; personal predictions give {personal:.4g}"
    return (
        f"the swarm is worse than learning alone: on their own test rows the peers' error is "
        f"{own:.4g}, and {alone:.4g} if each fits a model to its own records only{doubt}{cure}"
    )


def _advice(curve: Sequence[Numbers], levels: Numbers) -> str:
    last = curve[-1]
    if has_learned({"error": levels["baseline_error"]}, levels):
        central = f"a central model reaches {levels['baseline_error']:.4g}"
        earlier = [point for point in curve if 2 * point["cycle"] <= last["cycle"]]
        if last["cycle"] >= FIRST_JUDGED_CYCLE and earlier:
            halfway, left = earlier[-1], last["error"] - levels["trivial_error"]
            if halfway["error"] - last["error"] <= CLEAR_SHARE * left:
                return f"{central}, but this run has hardly improved since cycle {halfway['cycle']}"
        return f"{central}, so try more --cycles"
    if levels.get("baseline_auc", 0) > USEFUL_AUC:
        key, name = "auc", "AUC"
    elif has_learned({"log_loss": levels.get("baseline_log_loss", math.inf)}, levels):
        key, name = "log_loss", "log loss"
    else:
        return "nor is a central model, so check the label and the features"
    own = f", and the swarm {last[key]:.3g}" if key in last else ""
    return (
        "nor is a central model's, as is usual with a rare class, so judge by "
        f"{name}: a central model has {levels[f'baseline_{key}']:.3g}{own}"
    )


def _clear(baseline: Baseline, key: str = "error") -> float:
    levels, has_classes = numbers(baseline._asdict()), baseline.baseline_log_loss is not None
    return max(CLEAR_SHARE * levels[f"trivial_{key}"], CLEAR_FOR_CLASSES * has_classes)
