"""What commands show in a terminal. Results go to standard output, the rest to standard error."""

import json
import shlex
import sys
from collections.abc import Iterable
from typing import Any

import pydantic_core

from gossip_learning.protocol.errors import printable

BAR_WIDTH = 28


def note(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


def warn(message: str) -> None:
    note([f"warning: {message}"])


def command_line(*more: str) -> str:
    """This command as it was given, for a report."""
    return printable(shlex.join(["gossip-testbed", *sys.argv[1:], *more]))


def to_json(document: Any) -> str:
    return pydantic_core.to_json(document, inf_nan_mode="null").decode()


def print_json(document: Any) -> None:
    """In ASCII: a locale that lacks a character would spell it in a way that JSON does not."""
    print(json.dumps(json.loads(to_json(document)), separators=(",", ":")), flush=True)


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}" if abs(value) < 100 else f"{value:.5g}"


class LiveCurve:
    """Prints each point as it comes: a bar for the error, with a mark for the baseline.

    Without test rows the bar is for the estimated error, and the swarm's size has their columns.
    """

    def __init__(self, baseline: float | None, as_json: bool, has_test: bool = True) -> None:
        self.baseline = baseline
        self._has_test = has_test
        self._stream = sys.stderr if as_json else sys.stdout
        self._full = 0.0
        self._started = False

    def __call__(self, point: dict[str, Any]) -> None:
        cells = self._cells(point)
        widths = [max(len(name), 7 * bool(n)) for n, name in enumerate(cells)]
        if not self._started:
            self._started = True
            legend = "" if self.baseline is None else "  (| is the baseline)"
            self._print("  ".join(map(str.rjust, cells, widths)) + legend)
        bar = self._bar(point["error" if self._has_test else "estimated_error"])
        row = "  ".join([*map(str.rjust, cells.values(), widths), bar])
        if "up" in point:
            row += f" {point['up']} up" + (f", {point['down']} down" if point["down"] else "")
        self._print(row.rstrip())

    def _cells(self, point: dict[str, Any]) -> dict[str, str]:
        def count(name: str) -> str:
            return "-" if point[name] is None else str(point[name])

        cells, estimated = {"cycle": count("cycle")}, figure(point.get("estimated_error"))
        if self._has_test:
            cells |= {"error": figure(point["error"]), "voted": figure(point["voted_error"])}
            cells |= {"baseline": figure(self.baseline), "estimated": estimated}
        else:
            cells["estimated error"] = estimated
            cells |= {what: count(f"estimated_{what}") for what in ("peers", "records")}
        sent = f"{point['datagrams_per_peer'] or 0:.1f}"
        return cells | {"similarity": figure(point["similarity"]), "datagrams": sent}

    def _bar(self, error: float | None) -> str:
        cells = [" "] * (BAR_WIDTH + 1)
        if error is not None:
            self._full = self._full or max(error, 1.5 * (self.baseline or 0), 1e-9)
            length = round(min(error / self._full, 1) * BAR_WIDTH)
            cells[:length] = "=" * length
            if self.baseline is not None:
                cells[round(self.baseline / self._full * BAR_WIDTH)] = "|"
        return "".join(cells)

    def _print(self, line: str) -> None:
        print(line, file=self._stream, flush=True)


def summarise(result: dict[str, Any]) -> None:
    print(
        f"{result['peers']} peers sent {result['sent']} datagrams of up to "
        f"{result['largest_datagram']} bytes and accepted {result['received']}, "
        f"in {result['cpu_seconds']:.1f} s of CPU"
    )
    if (boosting := result["boosting_error"]) is not None:
        print(f"central gradient boosting reaches {figure(boosting)}")
    if result["rejected"]:
        print("rejected: " + ", ".join(f"{n} {reason}" for reason, n in result["rejected"].items()))
