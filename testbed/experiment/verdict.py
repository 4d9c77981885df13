"""The warning for a run that ended badly: what happened, and advice only where it can help."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from gossip_learning.testbed.data.central_model import Baseline

Curve: TypeAlias = Sequence[Mapping[str, Any]]

# Before this cycle a swarm is still being born, and its error goes up and down.
FIRST_JUDGED_CYCLE = 10
# A change counts if it is this share of the trivial figure. For classes it must also be this large.
CLEAR_SHARE = 0.1
CLEAR_FOR_CLASSES = 0.02
# A model with a higher AUC ranks the cases, whatever its error.
USEFUL_AUC = 0.6


def judge(curve: Curve, baseline: Baseline, cause: str | None = None) -> str | None:
    """A known `cause` takes the place of advice that is drawn from the curve."""
    return _got_worse(curve, baseline) or _no_better_than_trivial(curve, baseline, cause)


def judge_joining(curve: Curve, baseline: Baseline) -> str | None:
    own, alone = curve[-1].get("own_error"), baseline.alone_error
    if own is None or alone is None or own <= alone:
        return None
    doubt = "; so small a gap may be chance" * (own - alone < _clear(baseline, "error"))
    personal = curve[-1].get("personal_error")
    cure = "" if personal is None else f"; personal predictions give {personal:.4g}"
    return (
        f"the swarm is worse than learning alone: on their own test rows the peers' error is "
        f"{own:.4g}, and {alone:.4g} if each fits a model to its own records only{doubt}{cure}"
    )


def _got_worse(curve: Curve, baseline: Baseline) -> str | None:
    last, figures = curve[-1], baseline._asdict()
    for key in ("error", "log_loss"):
        points = [p for p in curve if p["cycle"] >= FIRST_JUDGED_CYCLE and p.get(key) is not None]
        if not points:
            continue
        best, central = min(points, key=lambda point: point[key]), figures[f"baseline_{key}"]
        if last[key] > max(best[key], central) + _clear(baseline, key):
            return (
                f"the run got worse: its {key.replace('_', ' ')} rose from {best[key]:.4g} at "
                f"cycle {best['cycle']} to {last[key]:.4g}, where a central model has {central:.4g}"
            )
    return None


def _no_better_than_trivial(curve: Curve, baseline: Baseline, cause: str | None) -> str | None:
    last, trivial = curve[-1], baseline.trivial_error
    if last["error"] < trivial or _is_below(last.get("log_loss"), baseline.trivial_log_loss):
        return None
    answer = "the commonest class" if _has_classes(baseline) else "the mean"
    return (
        f"the final error, {last['error']:.4g}, is no better than the trivial {trivial:.4g} of "
        f"always answering {answer}; {cause or _advice(curve, baseline)}"
    )


def _advice(curve: Curve, baseline: Baseline) -> str:
    last = curve[-1]
    if baseline.baseline_error < baseline.trivial_error:
        central = f"a central model reaches {baseline.baseline_error:.4g}"
        earlier = [point for point in curve if 2 * point["cycle"] <= last["cycle"]]
        if last["cycle"] >= FIRST_JUDGED_CYCLE and earlier:
            halfway, left = earlier[-1], last["error"] - baseline.trivial_error
            if halfway["error"] - last["error"] <= CLEAR_SHARE * left:
                return f"{central}, but this run has hardly improved since cycle {halfway['cycle']}"
        return f"{central}, so try more --cycles"
    if (baseline.baseline_auc or 0) > USEFUL_AUC:
        key, name, central_figure = "auc", "AUC", baseline.baseline_auc
    elif _is_below(baseline.baseline_log_loss, baseline.trivial_log_loss):
        key, name, central_figure = "log_loss", "log loss", baseline.baseline_log_loss
    else:
        return "nor is a central model, so check the label and the features"
    own = "" if last.get(key) is None else f", and the swarm {last[key]:.3g}"
    return (
        "nor is a central model's, as is usual with a rare class, so judge by "
        f"{name}: a central model has {central_figure:.3g}{own}"
    )


def _clear(baseline: Baseline, key: str) -> float:
    trivial: float = getattr(baseline, f"trivial_{key}")
    return max(CLEAR_SHARE * trivial, CLEAR_FOR_CLASSES * _has_classes(baseline))


def _has_classes(baseline: Baseline) -> bool:
    return baseline.baseline_log_loss is not None


def _is_below(log_loss: float | None, trivial: float | None) -> bool:
    return log_loss is not None and trivial is not None and log_loss < trivial
