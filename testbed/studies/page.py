"""What a study writes beside its runs: results.csv, the plots as SVG, and the page."""

import csv
from collections.abc import Iterator, Sequence
from typing import Any

from gossip_learning.protocol.errors import counted, printable
from gossip_learning.testbed.experiment.spreadsheet import as_text
from gossip_learning.testbed.studies.atomic_write import replacing
from gossip_learning.testbed.studies.conduct import Outcome
from gossip_learning.testbed.studies.figures import Group, groups_of
from gossip_learning.testbed.studies.folder import PAGE, PLOTS, RUNS, TABLE, file_name
from gossip_learning.testbed.studies.reports import plots
from gossip_learning.testbed.studies.reports.page import Section, write_page
from gossip_learning.testbed.studies.summary import (
    LEVELS,
    NEAR_FOR_CLASSES,
    NEAR_FOR_NUMBERS,
    table_of,
)

ABOUT_SEEDS = (
    "Figures are means over the seeds, ± their standard deviation. In the plots, a band reaches "
    "from the lowest seed to the highest. Cycles and bytes are those of the median run."
)
ABOUT_LEVELS = (
    "The central model is linear and has every record. The trivial one always answers the "
    "commonest class, or the mean. A run is near the central model once its error stays at most "
    f"{NEAR_FOR_CLASSES} above it, and not above the trivial one. For an RMSE, that margin is "
    f"{NEAR_FOR_NUMBERS:.0%} of the trivial RMSE. Bytes are for each peer."
)


def write_study(
    outcome: Outcome,
    command: str,
    title: str = "A study of gossip learning",
    first: Sequence[Section] = (),
    groups: Sequence[Group] | None = None,
) -> None:
    """`first` comes before the table, and `groups` take the place of the usual plots."""
    out, summaries = outcome.folder.out, outcome.summaries
    _write_csv(outcome)
    sections = list(first)
    if outcome.failed:
        rows = [[*map(printable, run.values())] for run in outcome.failed]
        sections.append(Section("Runs that failed", table=[[*outcome.failed[0]], *rows]))
    seeds = len(outcome.design.seeds)
    if summaries:
        about = [ABOUT_LEVELS, ABOUT_SEEDS] if seeds > 1 else [ABOUT_LEVELS]
        sections.append(
            Section(f"Results over {counted(seeds, 'seed')}", about, table=table_of(summaries))
        )
    sections += _plots(outcome, groups_of(summaries) if groups is None else groups)
    if warnings := [line for summary in summaries for line in summary.warnings]:
        sections.append(Section("Warnings", warnings))
    files = (
        f"Beside this page, {TABLE} has every point, and {RUNS}/ each run with all its settings."
    )
    sections += [Section("Notes", outcome.notes), Section("To repeat it", [files], code=command)]
    write_page(out / PAGE, title, sections)


def _plots(outcome: Outcome, groups: Sequence[Group]) -> Iterator[Section]:
    folder = outcome.folder.out / PLOTS
    folder.mkdir(exist_ok=True)
    # Those of an earlier study in this folder would pass for this one's.
    for earlier in folder.glob("*.svg"):
        if plots.MARK.encode() in earlier.read_bytes():
            earlier.unlink()
    for number, group in enumerate(groups, 1):
        images = {}
        for name, panels in group.images.items():
            is_shared = sum(name in other.images for other in groups) > 1
            name = f"{number}_{file_name(group.title, name)}.svg" if is_shared else f"{name}.svg"
            (folder / name).write_bytes(svg := plots.draw(panels, "svg"))
            images[name] = svg
        yield Section(group.title, images=images)


def _write_csv(outcome: Outcome) -> None:
    cases = outcome.design.cases
    columns = dict.fromkeys([*cases[0].labels, "seed", "cycle"])
    for summary in outcome.summaries:
        columns |= dict.fromkeys(summary.keys)
    with replacing(outcome.folder.out / TABLE) as file:
        writer = csv.DictWriter(file, [*columns, *LEVELS, "file"], lineterminator="\n")
        writer.writeheader()
        for place, case in enumerate(cases):
            row: dict[str, Any] = {name: as_text(label) for name, label in case.labels.items()}
            for name, result in outcome.results(place):
                row |= {key: result[key] for key in LEVELS}
                row |= {"seed": result["settings"]["seed"], "file": f"{RUNS}/{name}"}
                writer.writerows(row | point for point in result["curve"])
