"""Draws the paper's Table I and Figures 1 to 3 from finished runs."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from gossip_learning.testbed.console import figure
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.results import Result
from gossip_learning.testbed.paper.runs import TABLE_STEPS
from gossip_learning.testbed.reports import plots
from gossip_learning.testbed.reports.page import Section, write_page
from gossip_learning.testbed.reports.plots import Line, Panel

Runs: TypeAlias = dict[str, Result]

# Table I of the paper, by the numbers of training and test rows that identify each set.
PUBLISHED = {(2000, 600): 0.025, (4140, 461): 0.111, (2_155_622, 240_508): 0.080}
LOOKS = {
    "rw": ("RW", plots.ORANGE),
    "mu": ("MU", plots.BLUE),
    "um": ("UM", plots.RED),
    "matching": ("MU, perfect matching", plots.GREEN),
    "wb1": ("WB1", plots.GREEN),
    "wb2": ("WB2", plots.PINK),
    "sequential": ("sequential", plots.GREY),
}
SHOWN_CYCLES = (10, 30, 100, 300, 1000)


def table_one(sets: dict[str, Dataset], results: dict[str, Runs]) -> list[Result]:
    return [
        {
            "data": name,
            "training_rows": len(dataset.train),
            "test_rows": len(dataset.test),
            "error": results[name]["sequential"]["curve"][-1]["error"],
            "paper_error": PUBLISHED.get((len(dataset.train), len(dataset.test))),
        }
        for name, dataset in sets.items()
    ]


def write_paper_report(
    out: Path, table: list[Result], results: dict[str, Runs], command: str
) -> None:
    first: list[Sequence[object]] = [("Data", "Training rows", "Test rows", "Ours", "The paper's")]
    for row in table:
        sizes = (row["data"], row["training_rows"], row["test_rows"])
        first.append((*sizes, figure(row["error"]), figure(row["paper_error"])))
    sections = [Section(f"Table I: sequential Pegasos after {TABLE_STEPS:,} steps", table=first)]
    for number, (title, rows) in enumerate(_FIGURES.items(), 1):
        panels = [[row(name, runs) for name, runs in results.items()] for row in rows]
        (out / f"figure{number}.png").write_bytes(plots.draw(panels, "png"))
        sections.append(Section(f"Figure {number}: {title}", image=plots.data_url(panels)))
    sections.append(Section("Error by cycle", table=_errors(results)))
    failures = "All failures: half the messages lost, delays of 1 to 10 periods, and churn."
    sections.append(Section("To repeat it", [failures], code=command))
    write_page(out / "index.html", "The paper's experiments", sections)


def _errors(results: dict[str, Runs]) -> list[Sequence[object]]:
    last = max(runs["mu"]["curve"][-1]["cycle"] for runs in results.values())
    cycles = [*(cycle for cycle in SHOWN_CYCLES if cycle < last), last]
    table: list[Sequence[object]] = [("Run", *cycles)]
    for name, runs in results.items():
        for run, result in runs.items():
            errors = {point["cycle"]: point["error"] for point in result["curve"]}
            table.append((f"{name}: {run}", *(figure(errors.get(cycle)) for cycle in cycles)))
    return table


def _row(
    caption: str, names: Sequence[str], measure: str = "error", voted: bool = False
) -> Callable[[str, Runs], Panel]:
    def panel(set_name: str, runs: Runs) -> Panel:
        last = runs["mu"]["curve"][-1]["cycle"]
        lines = []
        for name in names:
            label, color = LOOKS[name.removesuffix("-failures")]
            curve = [point for point in runs[name]["curve"] if point["cycle"] <= last]
            lines.append(Line(label, curve, measure, color=color))
            if voted:
                lines.append(Line(f"{label}, voted", curve, "voted_error", color=color, style="--"))
        y_label = "0-1 error" if measure == "error" else "cosine similarity"
        return Panel(f"{set_name}, {caption}", lines, y_label, log_y=measure == "error")

    return panel


_FAILING = ("rw-failures", "mu-failures")
_FIGURES = {
    "gossip against the baselines": (
        _row("no failures", ("sequential", "rw", "mu", "wb1", "wb2")),
        _row("all failures", _FAILING),
    ),
    "MU, UM and perfect matching": (
        _row("error", ("mu", "um", "matching")),
        _row("similarity", ("mu", "um", "matching"), "similarity"),
    ),
    "local voting": (
        _row("no failures", ("rw", "mu"), voted=True),
        _row("all failures", _FAILING, voted=True),
    ),
}
