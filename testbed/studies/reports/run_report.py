"""The report of one run, simulation or watch."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.console import audit_lines, figure, host_table
from gossip_learning.testbed.experiment.results import Point, Result
from gossip_learning.testbed.studies.reports.page import Section, write_page
from gossip_learning.testbed.studies.reports.plots import (
    GREEN,
    ORANGE,
    PINK,
    Level,
    Line,
    Panel,
    draw,
)

MAX_TABLE_ROWS = 40
PANELS_IN_A_ROW = 3
_MEASURES = {
    "error": "Error",
    "voted_error": "Voted error",
    "estimated_error": "Estimated error",
    "log_loss": "Log loss",
    "auc": "AUC",
    "precision": "Precision",
    "recall": "Recall",
    "own_error": "Own error",
    "worst_tenth_error": "Worst tenth",
    "personal_error": "Personal error",
    "similarity": "Similarity",
}
_COUNTS = {
    "estimated_peers": "Estimated peers",
    "estimated_records": "Estimated records",
    "datagrams_per_peer": "Datagrams per peer",
    "bytes_per_peer": "Bytes per peer",
}


def write_report(
    path: Path, task: Task, result: Result, command: str, notes: Sequence[str]
) -> None:
    curve, has_variants = result["curve"], not learner_class(task.learner.name).is_model
    figures = {
        f"Final {result['metric']}": curve[-1]["error"],
        f"Estimated {result['metric']}": curve[-1].get("estimated_error"),
        "Central baseline": result["baseline_error"],
        "Central boosting": result.get("boosting_error"),
        "Trivial answer": result.get("trivial_error"),
        "On own test rows": curve[-1].get("own_error"),
        "With personal predictions": curve[-1].get("personal_error"),
        "Learning alone": result.get("alone_error"),
    }
    tiles: dict[str, object] = {name: figure(n) for name, n in figures.items() if n is not None}
    tiles |= {
        "Peers": result["peers"],
        "Cycles": curve[-1]["cycle"],
        "Learner": result.get("settings", {}).get("baseline")
        or task.learner.name + f", {task.learner.variant.upper()}" * has_variants,
    }
    warnings = [f"Warning: {warning}" for warning in result.get("warnings", ())]
    sections = [
        Section("Result", warnings, {"curves.svg": draw(_panels(result), "svg")}, tiles=tiles),
        *([Section("Audit", _audit_in_words(result))] if "audit" in result else ()),
        *([Section("Events", _events_in_words(curve))] if _events(curve) else ()),
        *([Section("Hosts", table=host_table(result))] if "hosts" in result else ()),
        Section("To repeat it", notes, code=command),
        Section("Curve", table=_table(curve)),
        Section("Task", code=task.to_toml(), folded=True),
        Section("Result as JSON", code=json.dumps(result, indent=1), folded=True),
    ]
    write_page(path, f"Gossip learning on {task.name}", sections)


def _panels(result: Result) -> list[list[Panel]]:
    curve, metric = result["curve"], result["metric"]
    errors = [
        Line("peers", curve),
        Line("voted", curve, "voted_error", color=ORANGE, style="--"),
        Line("estimated by gossip", curve, "estimated_error", color=PINK),
    ]
    errors = [line for line in errors if line.points] or errors[:1]
    alike = [Line("mean over pairs of peers", curve, "similarity", color=GREEN)]
    by_bytes = [Line("peers", curve, x="bytes_per_peer")]
    losses = [Line("peers", curve, "log_loss")]
    sizes = [
        Line("peers", curve, "estimated_peers"),
        Line("records", curve, "estimated_records", color=ORANGE, style="--"),
    ]
    rare = [Line("recall", curve, "recall"), Line("precision", curve, "precision", color=ORANGE)]
    own = [
        Line("all peers", curve, "own_error"),
        Line("worst tenth", curve, "worst_tenth_error", color=ORANGE),
        Line("all peers, personal", curve, "personal_error", color=GREEN),
    ]
    central = [
        Level("central baseline", result["baseline_error"]),
        Level("central boosting", result.get("boosting_error"), "-."),
    ]
    panels = [
        Panel("Error by cycle", errors, metric, central),
        Panel("Model similarity", alike, "cosine", log_y=False),
        Panel("Error by traffic", by_bytes, metric, central),
        Panel("Error on own test rows", own, metric, [Level("alone", result.get("alone_error"))]),
        Panel(
            "Log loss", losses, "nats", [Level("central baseline", result.get("baseline_log_loss"))]
        ),
        Panel("The rarer class", rare, "share", log_y=False),
        Panel("Area under the ROC curve", [Line("peers", curve, "auc")], "AUC", log_y=False),
        Panel("The swarm's size, by gossip", sizes, "the median peer's estimate"),
    ]
    panels = panels[:2] + [panel for panel in panels[2:] if panel.lines[0].points]
    spans = [(after, point["cycle"]) for after, point in _events(curve)]
    panels = [replace(panel, events=spans) for panel in panels]
    width = 2 if len(panels) == 4 else PANELS_IN_A_ROW
    return [panels[start : start + width] for start in range(0, len(panels), width)]


def _events(curve: Sequence[Point]) -> list[tuple[int, Point]]:
    """The points that have events, each with the cycle of the point before."""
    before = [0, *(point["cycle"] or 0 for point in curve)]
    return [(a, p) for a, p in zip(before, curve, strict=False) if p.get("events") and p["cycle"]]


def _audit_in_words(result: Result) -> list[str]:
    return [f"{line[0].upper()}{line[1:]}." for line in audit_lines(result["audit"])]


def _events_in_words(curve: Sequence[Point]) -> list[str]:
    return [
        f"{number}. Between cycles {after} and {point['cycle']}: {'; '.join(point['events'])}"
        for number, (after, point) in enumerate(_events(curve), 1)
    ]


def _table(curve: Sequence[Point]) -> list[Sequence[object]]:
    known = {key for point in curve for key, value in point.items() if value is not None}
    measures, counts = ([key for key in keys if key in known] for keys in (_MEASURES, _COUNTS))
    table: list[Sequence[object]] = [("Cycle", *map((_MEASURES | _COUNTS).get, measures + counts))]
    for point in curve[:: -(len(curve) // MAX_TABLE_ROWS + 1)][::-1]:
        figures = (figure(point[key]) for key in measures)
        numbers = ("-" if point[key] is None else f"{point[key]:,.0f}" for key in counts)
        table.append((point["cycle"], *figures, *numbers))
    return table
