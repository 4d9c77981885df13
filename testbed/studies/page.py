"""What a study writes beside its runs: results.csv, the plots as SVG, and the page."""

from collections.abc import Iterator, Sequence

from matplotlib import colormaps, colors

from gossip_learning.protocol.errors import counted, printable
from gossip_learning.testbed.console import Row, tabulate, to_csv
from gossip_learning.testbed.experiment.documents import numbers
from gossip_learning.testbed.studies.atomic_write import write_atomically
from gossip_learning.testbed.studies.conduct import PAGE, PLOTS, RUNS, TABLE, Study, file_name
from gossip_learning.testbed.studies.reports.page import Section, write_page
from gossip_learning.testbed.studies.reports.plots import COLORS, MARK, STYLES, Panel, Run, draw
from gossip_learning.testbed.studies.summary import ABOUT_LEVELS, LEVELS, Summary, table_of

ABOUT_SEEDS = (
    "Figures are means over the seeds, ± their standard deviation. In the plots, a band reaches "
    "from the lowest seed to the highest. Cycles and bytes are those of the median run."
)
ABOUT_FILES = f"Beside this page, {TABLE} has every point, and {RUNS}/ each run with its settings."
# Errors under different values of these are not comparable, so each value gets plots of its own.
APART = ("data", "test", "label", "kind")
MAX_LABEL = 40
# By the names of their files.
PANELS = {
    "error": Panel("Error by cycle", {"error": ""}),
    "error_by_bytes": Panel("Error by traffic", {"error": ""}, x="bytes_per_peer"),
    "own_error": Panel("Error on each peer's own test rows", {"own_error": ""}),
    "personal_error": Panel("Error of personal predictions", {"personal_error": ""}),
    "worst_tenth_error": Panel("The tenth of peers that do worst", {"worst_tenth_error": ""}),
    "precision": Panel("Precision of the rarer class", {"precision": ""}, "precision", log_y=False),
    "recall": Panel("Recall of the rarer class", {"recall": ""}, "recall", log_y=False),
}


def write_study(
    study: Study,
    command: str,
    title: str = "A study of gossip learning",
    own: Sequence[Section] = (),
) -> None:
    """`own` sections come first, and take the place of the usual plots."""
    out, summaries, seeds = study.design.out, study.summaries, len(study.design.seeds)
    names = [*study.design.cases[0].labels, "seed"]
    keys = {key: None for _, point in _points(study) for key in point}
    columns = dict.fromkeys([*names, "cycle", *keys, *LEVELS, "file"])
    rows = ({**run, **point} for run, point in _points(study))
    write_atomically(out / TABLE, to_csv(columns, rows))
    failed = tabulate({name: name for name in (*names, "problem")}, study.failed)
    about = [ABOUT_LEVELS] * bool(summaries) + [ABOUT_SEEDS] * bool(summaries and seeds > 1)
    sections = [
        *own,
        Section("Runs that failed", table=failed),
        Section(f"Results over {counted(seeds, 'seed')}", about, table=table_of(summaries)),
        *(() if own else _plots(summaries)),
        Section("Warnings", [line for summary in summaries for line in summary.warnings]),
        Section("Notes", [*study.notes]),
        Section("To repeat it", [ABOUT_FILES], code=command),
    ]
    (out / PLOTS).mkdir(exist_ok=True)
    # Those of an earlier study in this folder would pass for this one's.
    for earlier in (out / PLOTS).glob("*.svg"):
        if MARK.encode() in earlier.read_bytes():
            earlier.unlink()
    for name, svg in (image for section in sections for image in section.images.items()):
        (out / PLOTS / name).write_bytes(svg)
    write_page(out / PAGE, title, sections)


def groups_of(summaries: Sequence[Summary]) -> dict[str, dict[str, Panel]]:
    """One option gets the colours, and one other the kinds of line.

    Each combination of any further options gets a group of panels, under a title that names it.
    """
    cases = [summary.case.labels for summary in summaries]
    values = {name: [*{case[name]: None for case in cases}] for one in cases[:1] for name in one}
    # Only colours can tell central lines apart, so an option that moves those comes first.
    moving = [name for name in values if _moves_levels(name, summaries)]
    ranked = sorted(values, key=lambda name: (name not in moving, -len(values[name])))
    drawn = [name for name in ranked if name not in APART]
    drawn[1:] = [n for n in drawn[1:] if len(values[n]) <= len(STYLES) and n not in moving][:1]
    palette = _palette(len(values[drawn[0]]) if drawn else 1)
    runs: dict[str, list[Run]] = {}
    metrics: dict[str, str] = {}
    for labels, (_, metric, curve, figures, _) in zip(cases, summaries, strict=True):
        color, style, *_ = (*(values[name].index(labels[name]) for name in drawn), 0, 0)
        label = ", ".join(_short(name, labels[name]) for name in values if name in drawn)
        title = ", ".join(f"{name}={labels[name]}" for name in values if name not in drawn)
        run = Run(label or "peers", curve, numbers(figures), palette[color], STYLES[style])
        runs.setdefault(title, []).append(run)
        metrics.setdefault(title, metric)
    return {
        title or "Curves": {name: panel.of(some, metrics[title]) for name, panel in PANELS.items()}
        for title, some in runs.items()
    }


def _plots(summaries: Sequence[Summary]) -> Iterator[Section]:
    groups = groups_of(summaries)
    for number, title in enumerate(groups, 1):
        images = {}
        for name, panel in groups[title].items():
            if panel.measures:
                stem = f"{number}_{file_name(title, name)}" if len(groups) > 1 else name
                images[f"{stem}.svg"] = draw([panel], columns=1)
        yield Section(title, images=images)


def _moves_levels(name: str, summaries: Sequence[Summary]) -> bool:
    """Whether cases that differ only in this option have different level lines, as with --peers."""
    others = [repr(summary.case.labels | {name: ""}) for summary in summaries]
    levels = [tuple(map(summary.figures.get, LEVELS)) for summary in summaries]
    return len({*zip(others, levels, strict=True)}) > len({*others})


def _palette(count: int) -> Sequence[str]:
    """Beyond a few colours, a scale, on which the order can still be read."""
    scale = [colors.to_hex(colormaps["viridis"](0.9 * n / count)) for n in range(count)]
    return COLORS if count <= len(COLORS) else scale


def _short(name: str, value: str) -> str:
    label = printable(value)
    if (name, label) == ("baseline", "none"):
        return "gossip"
    return f"{name}={label if len(label) <= MAX_LABEL else '…' + label[-MAX_LABEL:]}"


def _points(study: Study) -> Iterator[tuple[Row, Row]]:
    """Every point of every run, after what the CSV file says of that run."""
    for place, case in enumerate(study.design.cases):
        for name, result in study.results(place).items():
            run = {**case.labels, "seed": result["settings"]["seed"], "file": f"{RUNS}/{name}"}
            run |= {key: result.get(key) for key in LEVELS}
            yield from ((run, point) for point in result["curve"])
