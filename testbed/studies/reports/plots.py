"""Curves over a logarithmic cycle axis, as the paper draws them."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

from matplotlib import colormaps, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
    "#555555",
)
# The creator that an SVG file names.
MARK = "gossip-learning"
# Inches.
PANEL_SIZE, LONE_PANEL_SIZE, LEGEND_ROW = (4.3, 3.3), (5.8, 3.6), 0.2
# An event's number is left out if it would be nearer to the last than this share of the axis.
LABEL_GAP = 0.04
_STYLE: Any = {"font.size": 9.5, "text.parse_math": False, "svg.hashsalt": "gossip"}


@dataclass(frozen=True)
class Line:
    """Where the points also have `y` with `_low` and `_high`, a band is drawn between those."""

    label: str
    curve: Sequence[dict[str, Any]]
    y: str = "error"
    x: str = "cycle"
    color: str = BLUE
    style: Any = "-"

    @property
    def points(self) -> list[dict[str, Any]]:
        """Those that a logarithmic x axis can show."""
        return [p for p in self.curve if p.get(self.x) and p.get(self.y) is not None]


class Level(NamedTuple):
    """A horizontal line. One without a value is not drawn."""

    label: str
    value: float | None
    style: Any = ":"
    color: str = GREY


@dataclass(frozen=True)
class Panel:
    title: str
    lines: Sequence[Line]
    y_label: str
    levels: Sequence[Level] = ()
    log_y: bool = True
    # For a panel that is an image by itself, and may have many lines.
    legend_below: bool = False
    # For each event, the two cycles between which it happened. They are numbered from 1.
    events: Sequence[tuple[float, float]] = ()


def draw(rows: Sequence[Sequence[Panel]], image_format: str) -> bytes:
    (width, height), first = PANEL_SIZE, rows[0][0]
    if first.legend_below:
        width, height = LONE_PANEL_SIZE
        height += LEGEND_ROW * ((len(first.lines) + 3) // 2)
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width * len(rows[0]), height * len(rows)), layout="constrained")
        grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
        for axes, panel in zip_longest(grid.flat, (panel for row in rows for panel in row)):
            if panel:
                _draw_panel(axes, panel)
            else:
                axes.remove()
        image = io.BytesIO()
        no_stamp = {"Date": None, "Creator": MARK} if image_format == "svg" else {"Software": None}
        figure.savefig(image, format=image_format, dpi=100, metadata=no_stamp)
    return image.getvalue()


def palette(count: int) -> list[str]:
    """Beyond a few colours, a scale, on which the order can still be read."""
    few = [BLUE, ORANGE, GREEN, RED, PINK, SKY]
    scale = colormaps["viridis"]
    return few if count <= len(few) else [to_hex(scale(0.9 * n / count)) for n in range(count)]


def _draw_panel(axes: Axes, panel: Panel) -> None:
    values = []
    for line in panel.lines:
        points = line.points
        xs = [p[line.x] for p in points]
        look: Any = {
            "color": line.color,
            "marker": "." if len(points) < 40 else "",
            "markersize": 4,
        }
        # A point without a value breaks the line.
        placed = [p for p in line.curve if p.get(line.x)]
        ys: Any = [p.get(line.y) for p in placed]
        axes.plot([p[line.x] for p in placed], ys, linestyle=line.style, label=line.label, **look)
        low, high = ([p.get(line.y + end, p[line.y]) for p in points] for end in ("_low", "_high"))
        if low != high:
            axes.fill_between(xs, low, high, color=line.color, alpha=0.16, linewidth=0)
        values += low
    for label, level, style, color in panel.levels:
        if level is not None:
            axes.axhline(level, color=color, linestyle=style, linewidth=1.2, label=label)
            values.append(level)
    if any(line.points for line in panel.lines):
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis, *axes.get_xlim())
        _mark(axes, panel.events if panel.lines[0].x == "cycle" else ())
    # An error of zero has no place on a logarithmic axis.
    if panel.log_y and values and min(values) > 0:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, *axes.get_ylim())
    x_label = "cycle" if panel.lines[0].x == "cycle" else "bytes sent, for each peer"
    axes.set(title=panel.title, xlabel=x_label, ylabel=panel.y_label)
    axes.grid(color="#e3e3e3")
    axes.spines[["top", "right"]].set_visible(False)
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 2, "handlelength": 3}
    place: Any = below if panel.legend_below else {}
    axes.legend(entries.values(), entries, edgecolor="none", framealpha=0.9, fontsize=8.5, **place)


def _mark(axes: Axes, events: Sequence[tuple[float, float]]) -> None:
    left, right = axes.get_xlim()
    last_label = 0.0
    for number, (after, by) in enumerate(events, 1):
        by = max(by, left)
        axes.axvspan(max(after, left), by, facecolor=RED, edgecolor=RED, alpha=0.14)
        if by > last_label * (right / left) ** LABEL_GAP:
            look: Any = {"color": RED, "ha": "right", "va": "top", "fontsize": 8.5}
            axes.text(by, 0.99, str(number), transform=axes.get_xaxis_transform(), **look)
            last_label = by
    axes.set_xlim(left, right)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    spread = high / low
    steps = (1,) if spread > 300 else (1, 2, 5) if spread > 15 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if spread > 3 else ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.FuncFormatter(_short))
    axis.set_minor_formatter(ticker.NullFormatter())


def _short(value: float, _position: int) -> str:
    unit, suffix = (1e6, "M") if value >= 1e6 else (1e3, "k") if value >= 1e4 else (1, "")
    return f"{value / unit:.12g}{suffix}"
