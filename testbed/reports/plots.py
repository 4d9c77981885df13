"""Curves over a logarithmic cycle axis, as the paper draws them."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, GREY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#555555",
)
_STYLE: Any = {"font.size": 9.5, "text.parse_math": False, "svg.hashsalt": "gossip"}


@dataclass(frozen=True)
class Line:
    label: str
    curve: Sequence[dict[str, Any]]
    y: str = "error"
    x: str = "cycle"
    color: str = BLUE
    style: str = "-"

    @property
    def points(self) -> list[tuple[float, float]]:
        """Those that a logarithmic x axis can show."""
        return [
            (p[self.x], p[self.y]) for p in self.curve if p[self.x] and p.get(self.y) is not None
        ]


@dataclass(frozen=True)
class Panel:
    title: str
    lines: Sequence[Line]
    y_label: str
    x_label: str = "cycle"
    baseline: float | None = None
    log_y: bool = True
    boosting: float | None = None


def draw(rows: Sequence[Sequence[Panel]], image_format: str) -> bytes:
    with rc_context(_STYLE):
        figure = Figure(figsize=(4.3 * len(rows[0]), 3.3 * len(rows)), layout="constrained")
        grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
        for axes, panel in zip_longest(grid.flat, (panel for row in rows for panel in row)):
            if panel:
                _draw_panel(axes, panel)
            else:
                axes.remove()
        image = io.BytesIO()
        no_stamp = {"Date": None, "Creator": None} if image_format == "svg" else {"Software": None}
        figure.savefig(image, format=image_format, dpi=100, metadata=no_stamp)
    return image.getvalue()


def data_url(rows: Sequence[Sequence[Panel]]) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(draw(rows, "svg")).decode()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    values = []
    for line in panel.lines:
        points = line.points
        xs, ys = [x for x, _ in points], [y for _, y in points]
        marker = "." if len(points) < 40 else ""
        axes.plot(
            xs, ys, line.style, color=line.color, label=line.label, marker=marker, markersize=4
        )
        values += ys
    for name, level, style in ("baseline", panel.baseline, ":"), ("boosting", panel.boosting, "-."):
        if level is not None:
            axes.axhline(level, color=GREY, linestyle=style, label=f"central {name}")
            values.append(level)
    if any(line.points for line in panel.lines):
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis, *axes.get_xlim())
    # An error of zero has no place on a logarithmic axis.
    if panel.log_y and values and min(values) > 0:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, *axes.get_ylim())
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    axes.grid(color="#e3e3e3")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(edgecolor="none", framealpha=0.9, fontsize=8.5)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    spread = high / low
    steps = (1,) if spread > 300 else (1, 2, 5) if spread > 15 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if spread > 3 else ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.FuncFormatter(_short))
    axis.set_minor_formatter(ticker.NullFormatter())


def _short(value: float, _position: int) -> str:
    unit, suffix = (1e6, "M") if value >= 1e6 else (1e3, "k") if value >= 1e4 else (1, "")
    return f"{value / unit:.12g}{suffix}"
