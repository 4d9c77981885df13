"""Which plots a study gets, and how its cases are told apart in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gossip_learning.protocol.errors import printable
from gossip_learning.testbed.studies.reports import plots
from gossip_learning.testbed.studies.reports.plots import Level, Line, Panel
from gossip_learning.testbed.studies.summary import LEVELS, Summary

# Errors under different values of these are not comparable, so each value gets plots of its own.
APART = ("data", "test", "label", "kind")
STYLES = ("-", "--", "-.", (0, (1, 1)))
MAX_LABEL = 40
_CENTRAL = ("central", "baseline_error", ":")
_TRIVIAL = ("trivial", "trivial_error", (0, (6, 3)))
_ALONE = ("alone", "alone_error", ":")
# For each plot: its title, the keys of its axes, and its level lines.
PLOTS = (
    ("Error by cycle", "cycle", "error", (_CENTRAL, _TRIVIAL)),
    ("Error by traffic", "bytes_per_peer", "error", (_CENTRAL, _TRIVIAL)),
    ("Error on each peer's own test rows", "cycle", "own_error", (_ALONE,)),
    ("Error of personal predictions", "cycle", "personal_error", (_ALONE,)),
    ("The tenth of peers that do worst", "cycle", "worst_tenth_error", ()),
    (
        "Precision of the rarer class",
        "cycle",
        "precision",
        (("central", "baseline_precision", ":"),),
    ),
    ("Recall of the rarer class", "cycle", "recall", (("central", "baseline_recall", ":"),)),
)


@dataclass(frozen=True)
class Group:
    """Plots under one heading. Each is one image, of rows of panels, under the name of its file."""

    title: str
    images: dict[str, Sequence[Sequence[Panel]]]


def groups_of(summaries: Sequence[Summary]) -> list[Group]:
    """One option gets the colours, and one other the kinds of line.

    Each combination of any further options gets a group of its own.
    """
    values: dict[str, dict[str, None]] = {}
    for summary in summaries:
        for name, label in summary.case.labels.items():
            values.setdefault(name, {})[label] = None
    # Only colours can tell central lines apart, so an option that moves those comes first.
    moving = [name for name in values if _moves_levels(name, summaries)]
    ranked = sorted(values, key=lambda name: (name not in moving, -len(values[name])))
    drawn = [name for name in ranked if name not in APART]
    drawn[1:] = [n for n in drawn[1:] if len(values[n]) <= len(STYLES) and n not in moving][:1]
    colors = plots.palette(len(values[drawn[0]]) if drawn else 1)
    grouped: dict[str, list[tuple[Summary, Line]]] = {}
    for summary in summaries:
        labels = summary.case.labels
        color, style, *_ = (*([*values[name]].index(labels[name]) for name in drawn), 0, 0)
        label = ", ".join(_short(name, labels) for name in values if name in drawn) or "peers"
        title = ", ".join(f"{name}={labels[name]}" for name in values if name not in drawn)
        line = Line(label, summary.curve, color=colors[color], style=STYLES[style])
        grouped.setdefault(title, []).append((summary, line))
    return [Group(title or "Curves", _images(members)) for title, members in grouped.items()]


def _moves_levels(name: str, summaries: Sequence[Summary]) -> bool:
    """Whether cases that differ only in this option have different level lines, as with --peers."""
    seen: dict[str, list[object]] = {}
    for summary in summaries:
        levels = [summary.figures.get(key) for key in LEVELS]
        if seen.setdefault(repr(summary.case.labels | {name: ""}), levels) != levels:
            return True
    return False


def _images(members: list[tuple[Summary, Line]]) -> dict[str, Sequence[Sequence[Panel]]]:
    images: dict[str, Sequence[Sequence[Panel]]] = {}
    for title, x, y, kinds in PLOTS:
        lines = [line for _, each in members if (line := replace(each, x=x, y=y)).points]
        if lines:
            is_error = y.endswith("error")
            levels = [level for kind in kinds for level in _levels(members, *kind)]
            y_label = members[0][0].metric if is_error else y
            panel = Panel(title, lines, y_label, levels, log_y=is_error, legend_below=True)
            images[y if x == "cycle" else f"{y}_by_bytes"] = [[panel]]
    return images


def _levels(members: list[tuple[Summary, Line]], name: str, key: str, style: object) -> list[Level]:
    """One grey line; or if the cases differ in it, one in each colour."""
    colors = {s.figures[key]: line.color for s, line in members[::-1] if key in s.figures}
    return [
        Level(name, value, style, color if len(colors) > 1 else plots.GREY)
        for value, color in colors.items()
    ]


def _short(name: str, labels: dict[str, str]) -> str:
    label = printable(labels[name])
    if (name, label) == ("baseline", "none"):
        return "gossip"
    return f"{name}={label if len(label) <= MAX_LABEL else '…' + label[-MAX_LABEL:]}"
