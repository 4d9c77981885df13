"""Results as text, and what commands show in a terminal.

Results go to standard output, and the rest to standard error.
"""

import csv
import io
import itertools
import json
import logging
import math
import os
import shlex
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pydantic_core

from gossip_learning.protocol.errors import InputError, printable, quoted
from gossip_learning.protocol.learners import BUILT_IN
from gossip_learning.protocol.task.spellings import as_number
from gossip_learning.testbed.experiment.documents import Findings, Point, Result, numbers

Row: TypeAlias = Mapping[str, object]
# Printable text, whose first row is the header.
Table: TypeAlias = Sequence[Sequence[str]]

BAR_WIDTH = 28
# The live curve's middle columns, with test rows and without.
TESTED = {"error": "error", "voted_error": "voted", "baseline": "baseline"}
TESTED |= {"estimated_error": "estimated"}
UNTESTED = {"estimated_error": "estimated error"}
UNTESTED |= {"estimated_peers": "peers", "estimated_records": "records"}
# The figures that are neither errors nor shares.
FORMATS = dict.fromkeys(("bytes_per_peer", "bytes_to_near", "cycles_to_near"), ",.0f")
FORMATS |= dict.fromkeys(("datagrams_per_peer", "cpu_seconds"), ".1f")

_SILENT = logging.Logger("silent", logging.CRITICAL)


def note(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


def warn(message: str) -> None:
    note([f"warning: {message}"])


def command_line() -> str:
    """This command as it was given, for a report."""
    return printable(shlex.join(["gossip-testbed", *sys.argv[1:]]))


def require_writable(output: Path | None, *inputs: object) -> None:
    """Before the work, so that no result is lost to a mistyped path and no input overwritten."""
    if output is None:
        return
    special = output.exists() and not output.is_file()
    if special or not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise InputError(
            f"cannot write {output}: it must be a file in a folder that you can write to"
        )
    if any(
        isinstance(path, Path | str) and Path(path).resolve() == output.resolve() for path in inputs
    ):
        raise InputError(f"{output} is an input and would be overwritten")


def to_json(document: object) -> str:
    return pydantic_core.to_json(document, inf_nan_mode="null").decode()


def print_json(document: object) -> None:
    """In ASCII: a locale that lacks a character would spell it in a way that JSON does not."""
    print(json.dumps(json.loads(to_json(document)), separators=(",", ":")), flush=True)


def to_csv(keys: Collection[str], rows: Iterable[Row]) -> str:
    def as_text(cell: object) -> object:
        """A spreadsheet would run a cell that starts like a formula."""
        if not isinstance(cell, str | list):
            return cell
        text = printable(cell if isinstance(cell, str) else "; ".join(cell))
        is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and as_number(text) is None
        return f"'{text}" if is_formula else text

    writer = csv.writer(file := io.StringIO(), lineterminator="\n")
    writer.writerow(keys)
    writer.writerows([as_text(row.get(key)) for key in keys] for row in rows)
    return file.getvalue()


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}" if abs(value) < 100 else f"{value:.5g}"


def cell(row: Row, key: str) -> str:
    """With its standard deviation, if the row has that under the key with `_sd`."""
    value, spread = row.get(key), row.get(f"{key}_sd")
    if isinstance(value, int | float) and key in FORMATS:
        return format(value, FORMATS[key])
    text = figure(value) if isinstance(value, float | None) else printable(value)
    return f"{text} ± {figure(spread)}" if isinstance(spread, float) else text


def tabulate(headings: Mapping[str, str], rows: Sequence[Row]) -> Table:
    """A column for each of the keys that some row has. Without rows there is no header."""
    keys = [key for key in headings if any(key in row for row in rows)]
    body = [[cell(row, key) for key in keys] for row in rows]
    return body and [[headings[key] for key in keys], *body]


def host_table(hosts: Sequence[Row]) -> Table:
    headings = {key: key for key in ("host", "address", "peers", "sent", "received")}
    rows = [
        {**host, "host": f"{host['name']}{' (lost)' if host['lost'] else ''}"} for host in hosts
    ]
    return tabulate(headings | {"cpu_seconds": "CPU seconds"}, rows)


def audit_lines(audit: Findings) -> list[str]:
    if not audit["messages"]:
        return ["no peer sent a model, so there was nothing to audit"]
    shares = {key: f"{100 * share:.3g}%" for key, share in numbers(audit).items()}
    shown = dict.fromkeys(audit, "-") | shares
    return [
        f"{shown['exposed']} of {audit['messages']:,} messages resemble their sender's record, "
        f"and {shown['exposed_by_chance']} another peer's",
        f"one message picks its sender's record out of all in {shown['picked']} of cases, and a "
        f"first message in {shown['picked_at_start']}; a guess would in {shown['chance']}",
        f"a member that sums all it hears picks {shown['picked_by_listener']} of the records",
    ]


class LiveCurve:
    """Prints each point as it comes: a bar for the error, with a mark for the baseline.

    Without test rows the bar is for the estimated error, and the swarm's size has their columns.
    """

    def __init__(self, baseline: float | None, as_json: bool, has_test: bool = True) -> None:
        self.baseline = baseline
        self._columns = {"cycle": "cycle", **(TESTED if has_test else UNTESTED)}
        self._columns |= {"similarity": "similarity", "datagrams_per_peer": "datagrams"}
        self._stream = sys.stderr if as_json else sys.stdout
        self._full = 0.0
        self._started = False

    def __call__(self, point: Point) -> None:
        lines = [f"* {printable(event)}" for event in point.get("events", ())]
        if not self._started:
            self._started = True
            legend = "" if self.baseline is None else "  (| is the baseline)"
            lines.insert(0, self._aligned(self._columns.values()) + legend)
        row = self._aligned(cell({**point, "baseline": self.baseline}, k) for k in self._columns)
        row += "  " + self._bar(point["error" if "error" in self._columns else "estimated_error"])
        if "up" in point:
            row += f" {point['up']} up" + (f", {point['down']} down" if point["down"] else "")
        print(*lines, row.rstrip(), sep="\n", file=self._stream, flush=True)

    def _aligned(self, cells: Iterable[str]) -> str:
        widths = (max(len(name), 7 * bool(n)) for n, name in enumerate(self._columns.values()))
        return "  ".join(map(str.rjust, cells, widths))

    def _bar(self, error: float | None) -> str:
        cells = [" "] * (BAR_WIDTH + 1)
        if error is not None and math.isfinite(error):
            self._full = self._full or max(error, 1.5 * (self.baseline or 0), 1e-9)
            length = round(min(error / self._full, 1) * BAR_WIDTH)
            cells[:length] = "=" * length
            if self.baseline is not None:
                cells[round(self.baseline / self._full * BAR_WIDTH)] = "|"
        return "".join(cells)


class Display:
    """What a run or a study has to say. This one only logs the notes and the warnings."""

    def __init__(self, log: logging.Logger = _SILENT) -> None:
        self._log = log

    def note(self, lines: Iterable[str]) -> None:
        for line in lines:
            self._log.info("%s", printable(line))

    def warn(self, message: str) -> None:
        self._log.warning("%s", printable(message))

    def warn_of_unused(self, plugins: Collection[object], learners: Collection[str]) -> None:
        if plugins and set(learners) <= set(BUILT_IN):
            names = " or ".join(sorted(learners))
            self.warn(
                f"the learner is {names}; to use one of the plug-in's, name it with --learner"
            )

    def curve(self, baseline: float) -> Callable[[Point], None] | None:
        """What takes each point as it comes."""
        return None

    def result(self, result: Result) -> None:
        for warning in result["warnings"]:
            self.warn(warning)

    def table(self, rows: Table) -> None:
        pass


class Terminal(Display):
    note, warn = staticmethod(note), staticmethod(warn)

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def curve(self, baseline: float) -> LiveCurve:
        return LiveCurve(baseline, self._as_json)

    def result(self, result: Result) -> None:
        if self._as_json:
            print_json(result)
        else:
            print(*_in_words(result), sep="\n")
        self.table(host_table(result.get("hosts", ())))
        super().result(result)

    def table(self, rows: Table) -> None:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in () if self._as_json else rows:
            print("  ".join(map(str.rjust, row, widths)))


@contextmanager
def progress(total: int) -> Iterator[Callable[[str], None]]:
    """Gives a function to call as each run ends. A terminal gets a bar, and a log gets lines."""
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), "runs,", bars.TimeElapsedColumn())
    has_bar = bool(total) and sys.stderr.isatty()
    with bars.Progress(
        *(*columns, "so far,", bars.TimeRemainingColumn(), "left"),
        console=Console(stderr=True, force_jupyter=False),
        disable=not has_bar,
        refresh_per_second=2,
        speed_estimate_period=math.inf,
    ) as bar:
        task, count = bar.add_task("", total=total), itertools.count(1)

        def advance(line: str) -> None:
            bar.advance(task)
            note([] if has_bar else [f"[{next(count)}/{total}] {line}"])

        yield advance


def _in_words(result: Result) -> Iterator[str]:
    known = numbers(result) | numbers(result["curve"][-1])
    shown, server = partial(cell, known), " and the server" if "fedavg" in result else ""
    yield (
        f"{result['peers']} peers{server} sent {result['sent']} "
        f"datagrams of up to {result['largest_datagram']} bytes and accepted {result['received']}, "
        f"in {shown('cpu_seconds')} s of CPU"
    )
    if "fedavg" in result:
        yield (
            "the best of {tried} settings: step {step:g}, momentum {momentum:g}, {local_steps} "
            "local step(s), {cycles_per_round} cycle(s) a round".format_map(result["fedavg"])
        )
    if "boosting_error" in known:
        yield f"central gradient boosting reaches {shown('boosting_error')}"
    if "central_error" in known:
        yield f"the same model, trained centrally, reaches {shown('central_error')}"
    if "recall" in known:
        yield (
            f"for the rarer class, {quoted(result['rare_class'])}: precision {shown('precision')} "
            f"and recall {shown('recall')}; the central model has {shown('baseline_precision')} "
            f"and {shown('baseline_recall')}"
        )
    if "own_error" in known:
        yield (
            f"error on the peers' own test rows: {shown('own_error')}, and "
            f"{shown('worst_tenth_error')} in the worst tenth of peers; "
            f"learning alone gives {shown('alone_error')}"
        )
    if "personal_error" in known:
        yield f"with personal predictions: {shown('personal_error')}"
    if "audit" in result:
        yield from (f"audit: {line}" for line in audit_lines(result["audit"]))
    if result["rejected"]:
        yield "rejected: " + ", ".join(f"{n} {reason}" for reason, n in result["rejected"].items())
