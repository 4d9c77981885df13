"""One case's runs, over its seeds: the mean curve with its band, and the figures for the table."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gossip_learning.protocol.errors import counted
from gossip_learning.testbed.console import Table, tabulate
from gossip_learning.testbed.experiment.documents import Numbers, Result, numbers
from gossip_learning.testbed.experiment.options.variation import Case
from gossip_learning.testbed.experiment.results import has_learned

# A run is near the central model if its error is higher by at most this much. For a number to
# predict, the second is a share of the trivial RMSE.
NEAR_FOR_CLASSES = 0.02
NEAR_FOR_NUMBERS = 0.03
ABOUT_LEVELS = (
    "The central model is linear and has every record. The trivial one always answers the "
    "commonest class, or the mean. A run is near the central model once its error stays at most "
    f"{NEAR_FOR_CLASSES} above it, and it beats the trivial one. For an RMSE, that margin is "
    f"{NEAR_FOR_NUMBERS:.0%} of the trivial RMSE. Bytes are for each peer. With your own "
    "model, near is judged by that same model, trained centrally."
)
# The figures of a run, and those of its last point, that the table has.
LEVELS = (
    "baseline_error",
    "central_error",
    "trivial_error",
    "alone_error",
    "baseline_precision",
    "baseline_recall",
)
FINALS = ("error", "own_error", "worst_tenth_error", "personal_error", "precision", "recall")
HEADINGS = {
    "error": "Final error",
    "baseline_error": "Central",
    "central_error": "Same model, central",
    "trivial_error": "Trivial",
    "own_error": "Own error",
    "worst_tenth_error": "Worst tenth",
    "personal_error": "Personal",
    "alone_error": "Alone",
    "precision": "Precision",
    "recall": "Recall",
    "near": "Runs near",
    "cycles_to_near": "Cycles to near",
    "bytes_to_near": "Bytes to near",
}


class Summary(NamedTuple):
    case: Case
    metric: str
    # Each key has its mean, and with `_low` and `_high` its range.
    curve: list[Numbers]
    # The means of `LEVELS` and `FINALS`, with `_sd` their standard deviations, and a few counts.
    figures: dict[str, float | None]
    # Those of the first seed that has any.
    warnings: list[str]


def summarise(case: Case, results: Sequence[Result]) -> Summary:
    reached = [*map(near_from, results)]
    figures: dict[str, float | None] = {"runs": len(results), "near": sum(map(bool, reached))}
    ends = _by_key(numbers(result) | numbers(result["curve"][-1]) for result in results)
    for key in filter(ends.get, (*LEVELS, *FINALS, "bytes_per_peer")):
        figures[key] = statistics.fmean(ends[key])
        figures[f"{key}_sd"] = statistics.stdev(ends[key]) if ends[key][1:] else None
    for key, name in (("cycle", "cycles_to_near"), ("bytes_per_peer", "bytes_to_near")):
        median = statistics.median_high(point.get(key, math.inf) for point in reached)
        figures[name] = median if median < math.inf else None
    # Every seed is measured at the same cycles.
    cycles = zip(*(map(numbers, result["curve"]) for result in results), strict=True)
    warned = [result for result in results if result["warnings"]]
    others = f" (and warnings for {counted(len(warned) - 1, 'more seed')})" if warned[1:] else ""
    warnings = [
        f"{case}, seed {result['settings']['seed']}{others}: {line}"
        for result in warned[:1]
        for line in result["warnings"]
    ]
    return Summary(case, results[0]["metric"], [*map(_with_band, cycles)], figures, warnings)


def near_from(result: Result) -> Numbers:
    """The first point from which the run stays near the central model, or an empty one."""
    levels, trivial = numbers(result), result["trivial_error"]
    central = levels.get("central_error", result["baseline_error"])
    margin = NEAR_FOR_NUMBERS * trivial if result["metric"] == "rmse" else NEAR_FOR_CLASSES
    # With a rare class, the margin alone would let in a run that has learned nothing.
    limit, first = min(central + margin, max(central, trivial)), {}
    for point in map(numbers, reversed(result["curve"])):
        if point.get("error", math.inf) > limit or not has_learned(point, levels):
            break
        first = point
    return first


def table_of(summaries: Sequence[Summary]) -> Table:
    """The levels are shown without their standard deviations."""
    names, rows = {name: name for each in summaries for name in each.case.labels}, []
    for case, _, _, figures, _ in summaries:
        near = {"near": f"{figures['near']} of {figures['runs']}"}
        rows.append({**case.labels, **figures, **near, **{f"{key}_sd": None for key in LEVELS}})
    return tabulate(names | HEADINGS, rows)


def _by_key(rows: Iterable[Numbers]) -> dict[str, list[float]]:
    columns: dict[str, list[float]] = {}
    for row in rows:
        for key, value in row.items():
            columns.setdefault(key, []).append(value)
    return columns


def _with_band(points: Iterable[Numbers]) -> Numbers:
    measures = (("", statistics.fmean), ("_low", min), ("_high", max))
    return {key + end: of(each) for key, each in _by_key(points).items() for end, of in measures}
