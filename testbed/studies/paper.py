"""The paper's Table I and Figures 1 to 3, as a study."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypedDict

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.console import Display, tabulate
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.experiment.documents import Result, numbers
from gossip_learning.testbed.experiment.options.commands import SIMULATE
from gossip_learning.testbed.experiment.options.values import Values
from gossip_learning.testbed.experiment.options.variation import Case, Design
from gossip_learning.testbed.studies.conduct import Study
from gossip_learning.testbed.studies.page import write_study
from gossip_learning.testbed.studies.reports import plots
from gossip_learning.testbed.studies.reports.page import Section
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
_SEQUENTIAL = {"baseline": "sequential", "cycles": TABLE_STEPS, "peers": None}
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
    "sequential": ("sequential", plots.GREY, _SEQUENTIAL),
}
_ERROR, _VOTED = {"error": ""}, {"error": "", "voted_error": "voted"}
_FAILING, _MERGING = ("rw-failures", "mu-failures"), ("mu", "um", "matching")
# Each figure's rows: a panel, and the runs in it. A column is a data set.
FIGURES = {
    "gossip against the baselines": (
        (plots.Panel("no failures", _ERROR), ("sequential", "rw", "mu", "wb1", "wb2")),
        (plots.Panel("all failures", _ERROR), _FAILING),
    ),
    "MU, UM and perfect matching": (
        (plots.Panel("error", _ERROR), _MERGING),
        (plots.Panel("similarity", {"similarity": ""}, "cosine similarity", log_y=False), _MERGING),
    ),
    "local voting": (
        (plots.Panel("no failures", _VOTED), ("rw", "mu")),
        (plots.Panel("all failures", _VOTED), _FAILING),
    ),
}
HEADINGS = {"data": "Data", "training_rows": "Training rows", "test_rows": "Test rows"}
HEADINGS |= {"error": "Ours", "paper_error": "The paper's"}


class PaperResult(TypedDict):
    # A row for each data set, with the keys of `HEADINGS`.
    table: list[dict[str, Any]]
    # By data set, and by the keys of `RUNS`.
    runs: dict[str, dict[str, Result]]


def repeat_paper(
    paths: Sequence[Path],
    common: Values,
    most_peers: int | None,
    out: Path,
    jobs: int | None,
    command: str,
    display: Display,
) -> PaperResult:
    """`common` has the cycles and the seed."""
    memo, cases, sizes = Memo(), [], {}
    for name, values, dataset in _sets(paths, SETTINGS | common, memo):
        if name in sizes:
            raise InputError(f"two data sets would both be called {name!r}; rename one file")
        sizes[name] = len(dataset.train), len(dataset.test)
        values |= {"peers": min(len(dataset.train), most_peers or MAX_PEERS)}
        for run, (*_, own) in RUNS.items():
            cases.append(Case({"data": name, "run": run}, SIMULATE.changed(values | own)))
    study = Study(Design(SIMULATE, cases, [common["seed"]], out, jobs), display, memo)
    study.perform()
    if study.failed:
        raise InputError(f"{len(study.failed)} of the runs failed, so nothing was drawn")
    results: dict[str, dict[str, Result]] = {name: {} for name in sizes}
    for place, case in enumerate(cases):
        [results[case.labels["data"]][case.labels["run"]]] = study.results(place).values()
    table = []
    for name, size in sizes.items():
        errors = results[name]["sequential"]["curve"][-1]["error"], PUBLISHED.get(size)
        table.append(dict(zip(HEADINGS, (name, *size, *errors), strict=True)))
    title = f"Table I: sequential Pegasos after {TABLE_STEPS:,} steps"
    sections = [Section(title, table=tabulate(HEADINGS, table))]
    for number, (title, rows) in enumerate(FIGURES.items(), 1):
        panels = [_filled(*row, name, runs) for row in rows for name, runs in results.items()]
        (out / f"figure{number}.png").write_bytes(plots.draw(panels, len(results), "png"))
        image = {f"figure{number}.svg": plots.draw(panels, len(results))}
        sections.append(Section(f"Figure {number}: {title}", images=image))
    study.notes["Failures are half the messages lost, delays of 1 to 10 periods, and churn."] = None
    write_study(study, command, "The paper's experiments", sections)
    return {"table": table, "runs": results}


def _sets(paths: Sequence[Path], base: Values, memo: Memo) -> Iterator[tuple[str, Values, Dataset]]:
    """A file with "train" in its name is tested on the one beside it that has "test" instead."""
    tests = {path: path.with_name(path.name.replace("train", "test")) for path in paths}
    tests = {path: test for path, test in tests.items() if test != path and test.is_file()}
    for path in (path for path in paths if path not in tests.values()):
        values = SIMULATE.changed(base | {"data": path, "test": tests.get(path)})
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
        yield name, values, dataset


def _filled(
    panel: plots.Panel, shown: Sequence[str], name: str, results: dict[str, Result]
) -> plots.Panel:
    last, runs = numbers(results["mu"]["curve"][-1])["cycle"], []
    for run in shown:
        curve = [point for point in map(numbers, results[run]["curve"]) if point["cycle"] <= last]
        runs.append(plots.Run(RUNS[run][0], curve, {}, RUNS[run][1]))
    return panel.of(runs, "0-1 error")._replace(title=f"{name}, {panel.title}")
