"""The warning for a run that ended badly: what happened, and advice only where it can help."""

import math
from collections.abc import Sequence

from gossip_learning.testbed.data.central_model import Baseline
from gossip_learning.testbed.experiment.documents import Numbers, numbers

# Before this cycle a swarm is still being born, and its error goes up and down.
FIRST_JUDGED_CYCLE = 10
# A change counts if it is this share of the trivial figure. For classes it must also be this large.
CLEAR_SHARE = 0.1
CLEAR_FOR_CLASSES = 0.02
# A model with a higher AUC ranks the cases, whatever its error.
USEFUL_AUC = 0.6


def judge(curve: Sequence[Numbers], baseline: Baseline, cause: str | None = None) -> str | None:
    """A known `cause` takes the place of advice that is drawn from the curve."""
    last, levels = curve[-1], numbers(baseline._asdict())
    for key in ("error", "log_loss"):
        if points := [p for p in curve if p["cycle"] >= FIRST_JUDGED_CYCLE and key in p]:
            best, central = min(points, key=lambda point: point[key]), levels[f"baseline_{key}"]
            if last[key] > max(best[key], central) + _clear(levels, key):
                return (
                    f"the run got worse: its {key.replace('_', ' ')} rose from {best[key]:.4g} at "
                    f"cycle {best['cycle']} to {last[key]:.4g}, where a central model has "
                    f"{central:.4g}"
                )
    trivial, trivial_loss = baseline.trivial_error, levels.get("trivial_log_loss", 0)
    if last["error"] < trivial or last.get("log_loss", math.inf) < trivial_loss:
        return None
    answer = "the commonest class" if "baseline_log_loss" in levels else "the mean"
    return (
        f"the final error, {last['error']:.4g}, is no better than the trivial {trivial:.4g} of "
        f"always answering {answer}; {cause or _advice(curve, levels)}"
    )


def judge_joining(last: Numbers, baseline: Baseline) -> str | None:
    own, alone = last.get("own_error"), baseline.alone_error
    if own is None or alone is None or own <= alone:
        return None
    is_small = own - alone < _clear(numbers(baseline._asdict()), "error")
    doubt, personal = "; so small a gap may be chance" * is_small, last.get("personal_error")
    cure = "" if personal is None else f"; personal predictions give {personal:.4g}"
    return (
        f"the swarm is worse than learning alone: on their own test rows the peers' error is "
        f"{own:.4g}, and {alone:.4g} if each fits a model to its own records only{doubt}{cure}"
    )


def _advice(curve: Sequence[Numbers], levels: Numbers) -> str:
    last = curve[-1]
    if levels["baseline_error"] < levels["trivial_error"]:
        central = f"a central model reaches {levels['baseline_error']:.4g}"
        earlier = [point for point in curve if 2 * point["cycle"] <= last["cycle"]]
        if last["cycle"] >= FIRST_JUDGED_CYCLE and earlier:
            halfway, left = earlier[-1], last["error"] - levels["trivial_error"]
            if halfway["error"] - last["error"] <= CLEAR_SHARE * left:
                return f"{central}, but this run has hardly improved since cycle {halfway['cycle']}"
        return f"{central}, so try more --cycles"
    if levels.get("baseline_auc", 0) > USEFUL_AUC:
        key, name = "auc", "AUC"
    elif levels.get("baseline_log_loss", math.inf) < levels.get("trivial_log_loss", 0):
        key, name = "log_loss", "log loss"
    else:
        return "nor is a central model, so check the label and the features"
    own = f", and the swarm {last[key]:.3g}" if key in last else ""
    return (
        "nor is a central model's, as is usual with a rare class, so judge by "
        f"{name}: a central model has {levels[f'baseline_{key}']:.3g}{own}"
    )


def _clear(levels: Numbers, key: str) -> float:
    has_classes = "baseline_log_loss" in levels
    return max(CLEAR_SHARE * levels[f"trivial_{key}"], CLEAR_FOR_CLASSES * has_classes)
