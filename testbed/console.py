"""What commands show in a terminal. Results go to standard output, the rest to standard error."""

import itertools
import json
import logging
import math
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pydantic_core

from gossip_learning.protocol.errors import printable, quoted

BAR_WIDTH = 28

_log = logging.getLogger("gossip_learning.testbed")


def note(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


def warn(message: str) -> None:
    note([f"warning: {message}"])


def command_line() -> str:
    """This command as it was given, for a report."""
    return printable(shlex.join(["gossip-testbed", *sys.argv[1:]]))


def to_json(document: Any) -> str:
    return pydantic_core.to_json(document, inf_nan_mode="null").decode()


def print_json(document: Any) -> None:
    """In ASCII: a locale that lacks a character would spell it in a way that JSON does not."""
    print(json.dumps(json.loads(to_json(document)), separators=(",", ":")), flush=True)


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}" if abs(value) < 100 else f"{value:.5g}"


def host_table(result: dict[str, Any]) -> list[Sequence[object]]:
    """With its header. A run on one machine has no rows at all."""
    rows: list[Sequence[object]] = [
        (
            host["name"] + " (lost)" * host["lost"],
            *(host[key] for key in ("address", "peers", "sent", "received")),
            f"{host['cpu_seconds']:.1f}",
        )
        for host in result.get("hosts", ())
    ]
    return rows and [("host", "address", "peers", "sent", "received", "CPU seconds"), *rows]


def audit_lines(audit: dict[str, Any]) -> list[str]:
    def share(name: str) -> str:
        return "-" if audit[name] is None else f"{100 * audit[name]:.3g}%"

    if not audit["messages"]:
        return ["no peer sent a model, so there was nothing to audit"]
    return [
        f"{share('exposed')} of {audit['messages']:,} messages resemble their sender's record, "
        f"and {share('exposed_by_chance')} another peer's",
        f"one message picks its sender's record out of all in {share('picked')} of cases, and a "
        f"first message in {share('picked_at_start')}; a guess would in {share('chance')}",
        f"a member that sums all it hears picks {share('picked_by_listener')} of the records",
    ]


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
        for event in point.get("events") or ():
            self._print(f"* {printable(event)}")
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


class Display:
    """What a run or a study has to say. This one shows nothing."""

    def note(self, lines: Iterable[str]) -> None:
        pass

    def warn(self, message: str) -> None:
        pass

    def curve(self, baseline: float) -> Callable[[dict[str, Any]], None] | None:
        """What takes each point as it comes."""
        return None

    def result(self, result: dict[str, Any]) -> None:
        for warning in result["warnings"]:
            self.warn(warning)

    def table(self, rows: Sequence[Sequence[object]]) -> None:
        pass


class Logged(Display):
    """For Python programs. Unless they set up logging, they see the warnings only."""

    def note(self, lines: Iterable[str]) -> None:
        for line in lines:
            _log.info("%s", printable(line))

    def warn(self, message: str) -> None:
        _log.warning("%s", printable(message))


class Terminal(Display):
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def note(self, lines: Iterable[str]) -> None:
        note(lines)

    def warn(self, message: str) -> None:
        warn(message)

    def curve(self, baseline: float) -> LiveCurve:
        return LiveCurve(baseline, self._as_json)

    def result(self, result: dict[str, Any]) -> None:
        if self._as_json:
            print_json(result)
        else:
            _summarise(result)
            self.table(host_table(result))
        super().result(result)

    def table(self, rows: Sequence[Sequence[object]]) -> None:
        cells = [[*map(printable, row)] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells if cells[1:] and not self._as_json else ():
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


def _summarise(result: dict[str, Any]) -> None:
    last, has_server = result["curve"][-1], "fedavg" in result
    print(
        f"{result['peers']} peers{' and the server' * has_server} sent {result['sent']} datagrams "
        f"of up to {result['largest_datagram']} bytes and accepted {result['received']}, "
        f"in {result['cpu_seconds']:.1f} s of CPU"
    )
    if has_server:
        print(
            "the best of {tried} settings: step {step:g}, momentum {momentum:g}, {local_steps} "
            "local step(s), {cycles_per_round} cycle(s) a round".format(**result["fedavg"])
        )
    if (boosting := result["boosting_error"]) is not None:
        print(f"central gradient boosting reaches {figure(boosting)}")
    if last.get("recall") is not None:
        print(
            f"for the rarer class, {quoted(result['rare_class'])}: precision "
            f"{figure(last['precision'])} and recall {figure(last['recall'])}; "
            f"the central model has {figure(result['baseline_precision'])} "
            f"and {figure(result['baseline_recall'])}"
        )
    if "own_error" in last:
        print(
            f"error on the peers' own test rows: {figure(last['own_error'])}, and "
            f"{figure(last['worst_tenth_error'])} in the worst tenth of peers; "
            f"learning alone gives {figure(result['alone_error'])}"
        )
    if (personal := last.get("personal_error")) is not None:
        print(f"with personal predictions: {figure(personal)}")
    for line in audit_lines(result["audit"]) if "audit" in result else ():
        print(f"audit: {line}")
    if result["rejected"]:
        print("rejected: " + ", ".join(f"{n} {reason}" for reason, n in result["rejected"].items()))
