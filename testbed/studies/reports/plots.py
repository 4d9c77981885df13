"""Curves over a logarithmic axis, as the paper draws them."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from gossip_learning.testbed.experiment.documents import Numbers

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
BLUE, ORANGE, GREEN, RED, PINK = COLORS[:5]
GREY = "#555555"
STYLES = ("-", "--", "-.", ":")
# A measure's horizontal lines: their keys among a run's figures, their labels and their styles.
LEVELS = (
    ("error", "baseline_error", "central", ":"),
    ("error", "boosting_error", "central boosting", "-."),
    ("error", "central_error", "same model, central", "-."),
    ("error", "trivial_error", "trivial", "--"),
    ("own_error", "alone_error", "alone", ":"),
    ("personal_error", "alone_error", "alone", ":"),
    ("log_loss", "baseline_log_loss", "central", ":"),
    ("precision", "baseline_precision", "central precision", ":"),
    ("recall", "baseline_recall", "central recall", "-."),
)
# The creator that an SVG file names.
MARK = "gossip-learning"
# Inches.
PANEL_SIZE, LONE_PANEL_SIZE, LEGEND_ROW = (4.3, 3.3), (5.8, 3.6), 0.2
# An event's number is left out if it would be nearer to the last than this share of the axis.
LABEL_GAP = 0.04
_STYLE: Any = {"font.size": 9.5, "text.parse_math": False, "svg.hashsalt": "gossip"}


class Run(NamedTuple):
    """Or the mean of several. Between a key with `_low` and with `_high`, a band is drawn."""

    label: str
    curve: Sequence[Numbers]
    figures: Numbers
    # Without these, a panel's measures differ in them.
    color: str | None = None
    style: str | None = None


class Panel(NamedTuple):
    """A line for each run and measure."""

    title: str
    # Each key of the curves, with what the legend calls it.
    measures: Mapping[str, str]
    # Of the y axis. By default, the task's metric.
    unit: str | None = None
    log_y: bool = True
    x: str = "cycle"
    runs: Sequence[Run] = ()
    # For each event, the two cycles between which it happened. They are numbered from 1.
    events: Sequence[tuple[float, float]] = ()

    def of(self, runs: Sequence[Run], metric: str | None) -> "Panel":
        """With the measures that these runs have. A logarithmic x axis cannot show a zero."""
        runs = [run._replace(curve=[p for p in run.curve if p.get(self.x)]) for run in runs]
        known = {key for run in runs for point in run.curve for key in point}
        measures = {key: name for key, name in self.measures.items() if key in known}
        return self._replace(measures=measures, unit=self.unit or metric, runs=runs)

    def levels(self) -> Iterator[tuple[str, float, str, str]]:
        """Label, height, style and colour: grey, or if the runs differ in it, each one's own."""
        for key, label, style in {row[1:]: None for row in LEVELS if row[0] in self.measures}:
            colors = {run.figures[key]: run.color for run in self.runs[::-1] if key in run.figures}
            for height, color in colors.items():
                yield label, height, style, color if color and len(colors) > 1 else GREY


def draw(panels: Sequence[Panel], columns: int, image_format: str = "svg") -> bytes:
    """A panel that is an image by itself may have many lines, so its legend is below it."""
    (width, height), rows, legend = PANEL_SIZE, math.ceil(len(panels) / columns), {}
    if len(panels) == 1:
        width, height = LONE_PANEL_SIZE
        height += LEGEND_ROW * ((len(panels[0].runs) + 3) // 2)
        legend = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 2}
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
        for place, panel in enumerate(panels, 1):
            _draw_panel(axes := figure.add_subplot(rows, columns, place), panel)
            handles, labels = axes.get_legend_handles_labels()
            if once := dict(zip(labels, handles, strict=True)):
                look: Any = {"edgecolor": "none", "fontsize": 8.5, "handlelength": 3, **legend}
                axes.legend(once.values(), once, **look)
        no_stamp = {"Date": None, "Creator": MARK} if image_format == "svg" else {"Software": None}
        figure.savefig(image := io.BytesIO(), format=image_format, dpi=100, metadata=no_stamp)
    return image.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for run in panel.runs:
        xs = [point[panel.x] for point in run.curve]
        for n, (key, name) in enumerate(panel.measures.items()):
            # A point without a value breaks the line.
            ys, low, high = (
                [point.get(key + end, math.nan) for point in run.curve]
                for end in ("", "_low", "_high")
            )
            label, color = ", ".join(filter(None, (run.label, name))), run.color or COLORS[n]
            style, marker = run.style or STYLES[n], "." * (len(xs) < 40)
            axes.plot(xs, ys, color=color, ls=style, marker=marker, markersize=4, label=label)
            axes.fill_between(xs, low, high, color=color, alpha=0.16, linewidth=0)
    for label, height, style, color in panel.levels():
        axes.axhline(height, color=color, linestyle=style, linewidth=1.2, label=label)
    if panel.measures:
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis)
        _mark(axes, panel.events if panel.x == "cycle" else ())
        # An error of zero has no place on a logarithmic axis.
        if panel.log_y and axes.dataLim.ymin > 0:
            axes.set_yscale("log")
            _plain_ticks(axes.yaxis)
    x_label = "cycle" if panel.x == "cycle" else "bytes sent, for each peer"
    axes.set(title=panel.title, xlabel=x_label, ylabel=panel.unit)
    axes.grid(color="#e3e3e3")
    axes.spines[["top", "right"]].set_visible(False)


def _mark(axes: Axes, events: Sequence[tuple[float, float]]) -> None:
    (left, right), last_label = axes.get_xlim(), 0.0
    for number, (after, by) in enumerate(events, 1):
        by = max(by, left)
        axes.axvspan(max(after, left), by, facecolor=RED, edgecolor=RED, alpha=0.14)
        if by > last_label * (right / left) ** LABEL_GAP:
            look: Any = {"color": RED, "ha": "right", "va": "top", "fontsize": 8.5}
            axes.text(by, 0.99, str(number), transform=axes.get_xaxis_transform(), **look)
            last_label = by
    axes.set_xlim(left, right)


def _plain_ticks(axis: Axis) -> None:
    def short(value: float, _position: float) -> str:
        unit, suffix = (1e6, "M") if value >= 1e6 else (1e3, "k") if value >= 1e4 else (1, "")
        return f"{value / unit:.12g}{suffix}"

    low, high = axis.get_view_interval()
    spread = high / low
    steps = (1,) if spread > 300 else (1, 2, 5) if spread > 15 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if spread > 3 else ticker.MaxNLocator(6))
    axis.set_major_formatter(short)
    axis.set_minor_formatter("")
