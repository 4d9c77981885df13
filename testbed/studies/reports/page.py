"""Self-contained HTML pages, such as a run's report. Every value in them is escaped."""

import json
from base64 import b64encode
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jinja2

from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.console import Table, audit_lines, host_table, tabulate
from gossip_learning.testbed.experiment.documents import Point, Result, numbers
from gossip_learning.testbed.studies.reports.plots import Panel, Run, draw

MAX_TABLE_ROWS = 40
ERRORS = {"error": "peers", "voted_error": "voted", "estimated_error": "estimated by gossip"}
OWN = {"own_error": "all peers", "worst_tenth_error": "worst tenth", "personal_error": "personal"}
SIZES = {"estimated_peers": "peers", "estimated_records": "records"}
PANELS = (
    Panel("Error by cycle", ERRORS),
    Panel("Model similarity", {"similarity": "mean over pairs of peers"}, "cosine", log_y=False),
    Panel("Error by traffic", {"error": "peers"}, x="bytes_per_peer"),
    Panel("Error on own test rows", OWN),
    Panel("Log loss", {"log_loss": "peers"}, "nats"),
    Panel("The rarer class", {"recall": "recall", "precision": "precision"}, "share", log_y=False),
    Panel("Area under the ROC curve", {"auc": "peers"}, "AUC", log_y=False),
    Panel("The swarm's size, by gossip", SIZES, "the median peer's estimate"),
)
COLUMNS = (
    *("cycle", *ERRORS, "log_loss", "auc", "precision", "recall", *OWN, "similarity", *SIZES),
    *("datagrams_per_peer", "bytes_per_peer"),
)
HEADINGS = {key: key.replace("_", " ").capitalize() for key in COLUMNS}
HEADINGS |= {"auc": "AUC", "worst_tenth_error": "Worst tenth"}
TILES = {
    "baseline_error": "Central model",
    "boosting_error": "Central boosting",
    "central_error": "Same model, central",
    "trivial_error": "Trivial answer",
    "own_error": "On own test rows",
    "personal_error": "With personal predictions",
    "alone_error": "Learning alone",
    "peers": "Peers",
    "cycle": "Cycles",
    "learner": "Learner",
}


class Section(NamedTuple):
    """One that has only a title is left out."""

    title: str
    paragraphs: Sequence[str] = ()
    # SVG, by the name under which each is offered for saving.
    images: Mapping[str, bytes] = {}
    table: Table = ()
    code: str | None = None
    folded: bool = False
    # Shown large, above the rest. It has one row below its header.
    tiles: Table = ()


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    loader = jinja2.PackageLoader(__package__)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    shown, release = [each for each in sections if any(each[1:])], version("gossip-learning")
    page = template.render(title=title, sections=shown, version=release, base64=b64encode)
    path.write_text(page, encoding="utf-8", errors="replace")


def write_report(
    path: Path, task: Task, result: Result, command: str, notes: Sequence[str]
) -> None:
    curve, metric = [*map(numbers, result["curve"])], result["metric"]
    events = [
        (before.get("cycle") or 0, cycle, "; ".join(point["events"]))
        for before, point in pairwise([Point(), *result["curve"]])
        if (cycle := point["cycle"]) and point.get("events")
    ]
    spans, run = [event[:2] for event in events], Run("", curve, numbers(result))
    panels = [panel.of([run], metric)._replace(events=spans) for panel in PANELS]
    panels[2:] = [panel for panel in panels[2:] if panel.measures]
    image = draw(panels, columns=2 if len(panels) in (2, 4) else 3)

    variant = "" if learner_class(task.learner.name).is_model else task.learner.variant.upper()
    learner = ", ".join(filter(None, (task.learner.name, variant)))
    learner = result.get("settings", {}).get("baseline") or learner
    headings = {"error": f"Final {metric}", "estimated_error": f"Estimated {metric}", **TILES}
    tiles = tabulate(headings, [{**run.figures, **curve[-1], "learner": learner}])
    warnings = [f"Warning: {warning}" for warning in result.get("warnings", ())]
    audit = audit_lines(result["audit"]) if "audit" in result else ()
    story = "{}. Between cycles {} and {}: {}"
    step = len(curve) // MAX_TABLE_ROWS + 1
    sections = [
        Section("Result", warnings, {"curves.svg": image}, tiles=tiles),
        Section("Audit", [f"{line.capitalize()}." for line in audit]),
        Section("Events", [story.format(n, *event) for n, event in enumerate(events, 1)]),
        Section("Hosts", table=host_table(result.get("hosts", ()))),
        Section("To repeat it", notes, code=command),
        Section("Curve", table=tabulate(HEADINGS, curve[::-step][::-1])),
        Section("Task", code=task.to_toml(), folded=True),
        Section("Result as JSON", code=json.dumps(result, indent=1), folded=True),
    ]
    write_page(path, f"Gossip learning on {task.name}", sections)
