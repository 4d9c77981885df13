"""The command that measures live peers."""

from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from gossip_learning.peer.cli.lifecycle import run_loop, until_stopped
from gossip_learning.peer.http.client import base_url
from gossip_learning.peer.options import (
    NO_HINTS,
    Json,
    Plugins,
    Reading,
    TokenFile,
    flag,
    number,
    positional,
    setting,
    switch,
    token_in,
)
from gossip_learning.peer.settings import Local, PublicTo
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records
from gossip_learning.testbed import console
from gossip_learning.testbed.cli.experiments import Report
from gossip_learning.testbed.experiment.documents import Point
from gossip_learning.testbed.studies.atomic_write import write_atomically

if TYPE_CHECKING:
    from gossip_learning.testbed.watch.watcher import TestLoader, Watcher

DEFAULT_JSON_DURATION = 10.0


def _test_loader(test: Path, train: Path | None, hints: Hints) -> "TestLoader":
    from gossip_learning.testbed.data.central_model import fit_baseline
    from gossip_learning.testbed.data.folder import stored_baseline

    for path in filter(None, (test, train)):
        path.open("rb").close()  # they are read once a peer has told the task

    def load(compiled: CompiledTask) -> tuple[Sequence[Record], float | None]:
        records, notes = read_records(test, compiled, hints)
        console.note(f"{test}: {note}" for note in notes)
        if train is None:
            return records, stored_baseline(test.parent) if test.name == "test.jsonl" else None
        known = read_records(train, compiled, hints)[0]
        return records, fit_baseline(compiled.task, known, records).baseline_error

    return load


def watch(
    *urls: Annotated[str, positional("Peers' HTTP addresses.")],
    urls_file: Annotated[Path | None, flag("More of them, one a line.", "FILE")] = None,
    dns: Annotated[tuple[str, ...], flag("Every address of it is a peer.", "NAME[:PORT]")] = (),
    discover: Annotated[bool, switch("Find the peers on the LAN by mDNS.")] = False,
    swarm: Annotated[str, flag("Of several on the LAN: its fingerprint or a key's id.", "ID")] = "",
    follow: Annotated[
        tuple[str, ...], flag("Also watch the peers in their views, within this only.", "NETWORK")
    ] = (),
    test: Annotated[Path | None, flag("Labelled rows to measure the error on.", "FILE")] = None,
    train: Annotated[Path | None, flag("Rows for the central model.", "FILE")] = None,
    interval: Annotated[float, *number("Seconds between samples; less at first.", 0.05)] = 1.0,
    duration: Annotated[
        float | None, *number("Seconds; default endless, or 10 with --json.", 0)
    ] = None,
    dashboard: Annotated[Local | None, flag("Serve the live page here.", "HOST:PORT")] = None,
    dashboard_url: Annotated[
        str, setting("Its URL for the log, if its port is mapped.", "URL")
    ] = "",
    open_dashboard: Annotated[bool, switch("Beyond loopback, ask visitors for no token.")] = False,
    public_to: PublicTo = (),
    proxy: Annotated[str, flag("Its control URL, to mark and change its faults.", "URL")] = "",
    token_file: TokenFile = None,
    plugin: Plugins = (),
    out: Annotated[Path | None, flag("Write the result.", "FILE.json")] = None,
    csv: Annotated[Path | None, flag("Write the curve.", "FILE.csv")] = None,
    report: Report = None,
    as_json: Json = False,
    hints: Reading = NO_HINTS,
) -> None:
    """Measure live peers' convergence and health."""
    from gossip_learning.testbed.watch import peers
    from gossip_learning.testbed.watch.dashboard import dashboard as serve_dashboard
    from gossip_learning.testbed.watch.views import parse_network
    from gossip_learning.testbed.watch.watcher import Watcher, keep_sampling

    if train and not test:
        raise InputError("the central model of --train is measured on --test; give that too")
    load_test = _test_loader(test, train, hints) if test else None
    listed = [*map(base_url, urls), *(peers.urls_in(urls_file) if urls_file else ())]
    names = [*map(peers.Sources.parse_name, dns)]
    networks = [*map(parse_network, follow)]
    control = base_url(proxy) if proxy else None
    if swarm and not discover:
        raise InputError("--swarm goes with --discover")
    if not (listed or names or discover):
        raise InputError("name some peers: URLs, --urls-file, --dns or --discover")
    for output in (out, csv, report):
        console.require_writable(output, urls_file, test, train)
    token = token_in(token_file)
    if public_to and not (open_dashboard and token):
        raise InputError("--public-to goes with --open-dashboard and --token-file")
    guarded = bool(public_to or (dashboard and not dashboard.is_loopback and not open_dashboard))
    if guarded and not token:
        raise InputError(f"a dashboard on {dashboard} is beyond loopback and needs --token-file")
    duration = DEFAULT_JSON_DURATION if as_json and duration is None else duration
    show = console.LiveCurve(None, as_json, has_test=load_test is not None)

    async def observe() -> Watcher:
        async with AsyncExitStack() as stack:
            found: Callable[[], dict[str, str | None]] = dict
            if discover:
                from gossip_learning.testbed.watch.lan import Lan

                lan = Lan(token, swarm or None)
                await stack.enter_async_context(lan.listening())
                found = lan.current
            caller = await stack.enter_async_context(aclosing(peers.Caller(token)))
            sources = peers.Sources(listed, names, found)
            watcher = Watcher(sources, caller, load_test, control, networks)
            if dashboard:
                page = serve_dashboard(watcher, dashboard, token if guarded else None, public_to)
                served = await stack.enter_async_context(page)
                console.note([f"dashboard on {dashboard_url or served}"])

            def on_point(point: Point) -> None:
                show.baseline = watcher.baseline_error
                show(point)
                _write_curve(watcher, out, csv)

            await until_stopped(keep_sampling(watcher, interval, duration, on_point))
            return watcher

    _conclude(run_loop(observe()), report, as_json)


def _write_curve(watcher: "Watcher", out: Path | None, csv: Path | None) -> None:
    """After every sample, and whole or not at all, so that a crash loses nothing."""
    if out:
        write_atomically(out, console.to_json(watcher.result()))
    if csv:
        write_atomically(csv, watcher.to_csv())


def _conclude(watcher: "Watcher", report: Path | None, as_json: bool) -> None:
    result = watcher.result()
    down = [
        f"{peer['url']} is down: {peer['problem']}" for peer in result["peers"] if not peer["up"]
    ]
    console.note(down)
    if as_json:
        console.print_json(result)
    if watcher.compiled is None:
        raise InputError("no peer answered")
    if report:
        # Matplotlib takes seconds to load, and a container that is told to stop has few.
        from gossip_learning.testbed.studies.reports.page import write_report

        write_report(report, watcher.compiled.task, watcher.as_run(), console.command_line(), down)
