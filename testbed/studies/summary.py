"""One case's runs, over its seeds: the mean curve with its band, and the figures for the table."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gossip_learning.protocol.errors import counted
from gossip_learning.testbed.console import figure
from gossip_learning.testbed.experiment.options.variation import Case
from gossip_learning.testbed.experiment.results import Point, Result

# A run is near the central model if its error is higher by at most this much. For a number to
# predict, the second is a share of the trivial RMSE.
NEAR_FOR_CLASSES = 0.02
NEAR_FOR_NUMBERS = 0.03
LEVELS = (
    "baseline_error",
    "trivial_error",
    "alone_error",
    "baseline_precision",
    "baseline_recall",
)
FINALS = (
    "error",
    "own_error",
    "worst_tenth_error",
    "personal_error",
    "precision",
    "recall",
    "bytes_per_peer",
)
_HEADINGS = {
    "error": "Final error",
    "baseline_error": "Central",
    "trivial_error": "Trivial",
    "own_error": "Own error",
    "worst_tenth_error": "Worst tenth",
    "personal_error": "Personal",
    "alone_error": "Alone",
    "precision": "Precision",
    "recall": "Recall",
}


@dataclass(frozen=True)
class Summary:
    case: Case
    metric: str
    # Each key has its mean, and with `_low` and `_high` its range.
    curve: list[Point]
    # The means of `LEVELS` and `FINALS`, with `_sd` their standard deviations, and a few counts.
    figures: dict[str, Any]
    # All keys of its points, even those that are always None.
    keys: list[str]
    # Those of the first seed that has any.
    warnings: list[str]


def summarise(case: Case, results: Iterable[Result]) -> Summary | None:
    by_cycle: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    ends: dict[str, list[float]] = defaultdict(list)
    keys: dict[str, None] = {}
    reached, warned, metric = [], [], ""
    for result in results:
        for point in result["curve"]:
            _collect(by_cycle[point["cycle"]], point, point)
            keys |= dict.fromkeys(point)
        _collect(ends, result, LEVELS)
        _collect(ends, result["curve"][-1], FINALS)
        reached.append(near_from(result))
        if result["warnings"]:
            warned.append((result["settings"]["seed"], result["warnings"]))
        metric = result["metric"]
    if not reached:
        return None
    figures: dict[str, Any] = {"runs": len(reached), "near": sum(map(bool, reached))}
    for key, values in ends.items():
        figures[key] = statistics.fmean(values)
        figures[f"{key}_sd"] = statistics.stdev(values) if len(values) > 1 else None
    for key, name in (("cycle", "cycles_to_near"), ("bytes_per_peer", "bytes_to_near")):
        median = statistics.median_high(point[key] if point else math.inf for point in reached)
        figures[name] = median if median < math.inf else None
    curve = [_with_band(values) | {"cycle": cycle} for cycle, values in by_cycle.items()]
    others = f" (and warnings for {counted(len(warned) - 1, 'more seed')})" if warned[1:] else ""
    warnings = [
        f"{case}, seed {seed}{others}: {line}" for seed, some in warned[:1] for line in some
    ]
    return Summary(case, metric, curve, figures, list(keys), warnings)


def near_from(result: Result) -> Point | None:
    """The first point from which the run stays near the central model."""
    is_number = result["metric"] == "rmse"
    margin = NEAR_FOR_NUMBERS * result["trivial_error"] if is_number else NEAR_FOR_CLASSES
    central = result["baseline_error"]
    # With a rare class, the margin alone would let in a run that has learned nothing.
    limit, first = min(central + margin, max(central, result["trivial_error"])), None
    for point in reversed(result["curve"]):
        if point["error"] is None or point["error"] > limit:
            break
        first = point
    return first


def table_of(summaries: Sequence[Summary]) -> list[Sequence[object]]:
    """As text, with a header."""
    names = [*summaries[0].case.labels] if summaries else []
    keys = [key for key in _HEADINGS if any(key in each.figures for each in summaries)]
    near = ("Runs near", "Cycles to near", "Bytes to near")
    table: list[Sequence[object]] = [(*names, *map(_HEADINGS.get, keys), *near)]
    for summary in summaries:
        figures = summary.figures
        cells = [figure(figures.get(key)) for key in keys]
        for place, key in enumerate(keys):
            if key in FINALS and (spread := figures.get(f"{key}_sd")) is not None:
                cells[place] += f" ± {figure(spread)}"
        needed = (figures["cycles_to_near"], figures["bytes_to_near"])
        cells += [f"{figures['near']} of {figures['runs']}"]
        cells += ["-" if count is None else f"{count:,.0f}" for count in needed]
        table.append((*summary.case.labels.values(), *cells))
    return table


def _collect(lists: dict[str, list[float]], source: dict[str, Any], keys: Iterable[str]) -> None:
    for key in keys:
        if source.get(key) is not None:
            lists[key].append(source[key])


def _with_band(values: dict[str, list[float]]) -> Point:
    measures = (("", statistics.fmean), ("_low", min), ("_high", max))
    return {key + end: of(each) for key, each in values.items() for end, of in measures}
