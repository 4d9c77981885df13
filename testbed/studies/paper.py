"""The paper's Table I and Figures 1 to 3, as a study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.console import Display, figure
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.experiment.options.commands import SIMULATE
from gossip_learning.testbed.experiment.options.values import Values
from gossip_learning.testbed.experiment.options.variation import Case, Design
from gossip_learning.testbed.studies.conduct import conduct
from gossip_learning.testbed.studies.figures import Group
from gossip_learning.testbed.studies.page import write_study
from gossip_learning.testbed.studies.reports import plots
from gossip_learning.testbed.studies.reports.page import Section
from gossip_learning.testbed.studies.reports.plots import Line, Panel
from gossip_learning.testbed.trial import plan

TABLE_STEPS = 20_000
MAX_PEERS = 10_000
# The paper cuts a set this wide down to its ten best features.
MAX_FEATURES = 1_000_000
TOP_FEATURES = 10
# The paper's messages hold whole models.
SETTINGS = {"learner": "pegasos", "max_datagram": 65_000}
# Table I of the paper, by the numbers of training and test rows that identify each set.
PUBLISHED = {(2000, 600): 0.025, (4140, 461): 0.111, (2_155_622, 240_508): 0.080}

_FAILURES = {"drop": 0.5, "delay": "1:10", "churn": True}
# Each run's name in the figures, its colour, and its options.
RUNS: dict[str, tuple[str, str, Values]] = {
    "mu": ("MU", plots.BLUE, {}),
    "um": ("UM", plots.RED, {"variant": "um"}),
    "rw": ("RW", plots.ORANGE, {"variant": "rw"}),
    "matching": ("MU, perfect matching", plots.GREEN, {"baseline": "matching"}),
    "mu-failures": ("MU", plots.BLUE, _FAILURES),
    "rw-failures": ("RW", plots.ORANGE, _FAILURES | {"variant": "rw"}),
    "wb1": ("WB1", plots.GREEN, {"baseline": "wb1"}),
    "wb2": ("WB2", plots.PINK, {"baseline": "wb2"}),
    "sequential": (
        "sequential",
        plots.GREY,
        {"baseline": "sequential", "cycles": TABLE_STEPS, "peers": None},
    ),
}
_FAILING, _VOTED = ("rw-failures", "mu-failures"), ("error", "voted_error")
# Each figure's rows: a caption, the runs and the keys of their curves. A column is a data set.
FIGURES = {
    "gossip against the baselines": (
        ("no failures", ("sequential", "rw", "mu", "wb1", "wb2"), ("error",)),
        ("all failures", _FAILING, ("error",)),
    ),
    "MU, UM and perfect matching": (
        ("error", ("mu", "um", "matching"), ("error",)),
        ("similarity", ("mu", "um", "matching"), ("similarity",)),
    ),
    "local voting": (("no failures", ("rw", "mu"), _VOTED), ("all failures", _FAILING, _VOTED)),
}


def repeat_paper(
    paths: Sequence[Path],
    common: Values,
    most_peers: int | None,
    out: Path,
    jobs: int | None,
    command: str,
    display: Display,
) -> dict[str, Any]:
    """`common` has the cycles and the seed."""
    memo, cases = Memo(), []
    table: list[dict[str, Any]] = []
    for name, values, dataset in _sets(paths, SETTINGS | common, memo):
        sizes = len(dataset.train), len(dataset.test)
        table.append({"data": name, "training_rows": sizes[0], "test_rows": sizes[1]})
        table[-1] |= {"error": None, "paper_error": PUBLISHED.get(sizes)}
        values |= {"peers": min(sizes[0], most_peers or MAX_PEERS)}
        for run, (*_, own) in RUNS.items():
            cases.append(Case({"data": name, "run": run}, SIMULATE.changed(values | own)))
    outcome = conduct(Design(SIMULATE, cases, [common["seed"]], out, jobs), display, memo)
    if outcome.failed:
        raise InputError(f"{len(outcome.failed)} of the runs failed, so nothing was drawn")
    results: dict[str, dict[str, Any]] = {}
    for place, case in enumerate(cases):
        [(_, result)] = outcome.results(place)
        results.setdefault(case.labels["data"], {})[case.labels["run"]] = result
    shown: list[Sequence[object]] = [("Data", "Training rows", "Test rows", "Ours", "The paper's")]
    for row in table:
        row["error"] = results[row["data"]]["sequential"]["curve"][-1]["error"]
        shown.append([cell if n < 3 else figure(cell) for n, cell in enumerate(row.values())])
    groups = []
    for number, (title, rows) in enumerate(FIGURES.items(), 1):
        panels = [[_panel(name, runs, *row) for name, runs in results.items()] for row in rows]
        (out / f"figure{number}.png").write_bytes(plots.draw(panels, "png"))
        groups.append(Group(f"Figure {number}: {title}", {f"figure{number}": panels}))
    failures = "Failures are half the messages lost, delays of 1 to 10 periods, and churn."
    first = Section(f"Table I: sequential Pegasos after {TABLE_STEPS:,} steps", table=shown)
    outcome.notes.append(failures)
    write_study(outcome, command, "The paper's experiments", [first], groups)
    return {"table": table, "runs": results}


def _sets(paths: Sequence[Path], common: Values, memo: Memo) -> list[tuple[str, Values, Dataset]]:
    """A file with "train" in its name is tested on the one beside it that has "test" instead."""
    tests = {path: path.with_name(path.name.replace("train", "test")) for path in paths}
    tests = {path: test for path, test in tests.items() if test != path and test.is_file()}
    sets: list[tuple[str, Values, Dataset]] = []
    for path in (path for path in paths if path not in tests.values()):
        values = SIMULATE.changed(common | {"data": path, "test": tests.get(path)})
        dataset = plan(SIMULATE, values, memo).dataset
        indices = (
            int(key)
            for record in dataset.train[:1000]
            for cell in record["features"].values()
            if isinstance(cell, dict)
            for key in cell
            if key.isdecimal()
        )
        if max(indices, default=0) > MAX_FEATURES:
            values["top_features"] = TOP_FEATURES
        name = dataset.task.name.replace("train", "").strip("_- ")
        if name in ("", "sample", "data"):
            name = path.resolve().parent.name
        if any(name == other for other, *_ in sets):
            raise InputError(f"two data sets would both be called {name!r}; rename one file")
        sets.append((name, values, dataset))
    return sets


def _panel(
    name: str, results: dict[str, Any], caption: str, runs: Sequence[str], keys: Sequence[str]
) -> Panel:
    last, lines = results["mu"]["curve"][-1]["cycle"], []
    for run in runs:
        label, color, _ = RUNS[run]
        curve = [point for point in results[run]["curve"] if point["cycle"] <= last]
        for key, end, style in zip(keys, ("", ", voted"), ("-", "--"), strict=False):
            lines.append(Line(label + end, curve, key, color=color, style=style))
    is_error = keys[0] == "error"
    y_label = "0-1 error" if is_error else "cosine similarity"
    return Panel(f"{name}, {caption}", lines, y_label, log_y=is_error)
