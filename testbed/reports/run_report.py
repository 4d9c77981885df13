"""The report of one run, simulation or watch."""

import json
from collections.abc import Sequence
from pathlib import Path

from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.console import figure
from gossip_learning.testbed.experiment.results import Result
from gossip_learning.testbed.reports.page import Section, write_page
from gossip_learning.testbed.reports.plots import GREEN, ORANGE, Line, Panel, data_url

MAX_TABLE_ROWS = 40


def write_report(
    path: Path, task: Task, result: Result, command: str, notes: Sequence[str]
) -> None:
    curve, metric, baseline = result["curve"], result["metric"], result["baseline_error"]
    errors = [Line("peers", curve), Line("voted", curve, "voted_error", color=ORANGE, style="--")]
    alike = [Line("mean over pairs of peers", curve, "similarity", color=GREEN)]
    by_bytes = [Line("peers", curve, x="bytes_per_peer")]
    panels = [
        Panel("Error by cycle", errors, metric, baseline=baseline),
        Panel("Model similarity", alike, "cosine", log_y=False),
    ]
    if curve[-1]["bytes_per_peer"]:
        panels.append(
            Panel("Error by traffic", by_bytes, metric, "bytes sent by each peer", baseline)
        )
    tiles = {
        f"Final {metric}": figure(curve[-1]["error"]),
        "Central baseline": figure(baseline),
        "Peers": result["peers"],
        "Cycles": curve[-1]["cycle"],
        "Learner": f"{task.learner.name}, {task.learner.variant.upper()}",
    }
    table: list[Sequence[object]] = [
        ("Cycle", "Error", "Voted error", "Similarity", "Datagrams per peer", "Bytes per peer")
    ]
    for point in curve[:: -(len(curve) // MAX_TABLE_ROWS + 1)][::-1]:
        measures = (figure(point[key]) for key in ("error", "voted_error", "similarity"))
        traffic = (f"{point[key] or 0:,.0f}" for key in ("datagrams_per_peer", "bytes_per_peer"))
        table.append((point["cycle"], *measures, *traffic))
    warnings = [f"Warning: {warning}" for warning in result.get("warnings", ())]
    sections = [
        Section("Result", warnings, data_url([panels]), tiles=tiles),
        Section("To repeat it", notes, code=command),
        Section("Curve", table=table),
        Section("Task", code=task.to_toml(), folded=True),
        Section("Result as JSON", code=json.dumps(result, indent=1), folded=True),
    ]
    write_page(path, f"Gossip learning on {task.name}", sections)
