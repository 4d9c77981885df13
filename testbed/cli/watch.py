"""The command that measures live peers."""

from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.lifecycle import run_loop, until_stopped
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.peer.http.client import base_url
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.settings import Settings
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.validation import validated
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records
from gossip_learning.testbed import console
from gossip_learning.testbed.experiment.documents import Point
from gossip_learning.testbed.experiment.options import groups
from gossip_learning.testbed.studies.atomic_write import write_atomically

if TYPE_CHECKING:
    from gossip_learning.testbed.watch.watcher import TestLoader, Watcher

DEFAULT_JSON_DURATION = 10.0


@with_groups(hints=shared.reading_options)
def yardstick_options(
    test: Annotated[
        Path | None, typer.Option(help="Labelled rows to measure the error on.")
    ] = None,
    train: Annotated[Path | None, typer.Option(help="Rows for the central baseline.")] = None,
    *,
    hints: Hints,
) -> tuple["TestLoader | None", Sequence[Path]]:
    if test is None:
        if train:
            raise InputError("the baseline of --train is measured on --test; give that too")
        return None, ()
    from gossip_learning.testbed.data.central_model import fit_baseline
    from gossip_learning.testbed.data.folder import stored_baseline

    paths = [path for path in (test, train) if path]
    for path in paths:
        path.open("rb").close()  # they are read once a peer has told the task

    def load(compiled: CompiledTask) -> tuple[Sequence[Record], float | None]:
        records, notes = read_records(test, compiled, hints)
        console.note(f"{test}: {note}" for note in notes)
        if train is None:
            return records, stored_baseline(test.parent) if test.name == "test.jsonl" else None
        known = read_records(train, compiled, hints)[0]
        return records, fit_baseline(compiled.task, known, records).baseline_error

    return load, paths


@with_groups(tests=yardstick_options)
def watch(
    tests: "tuple[TestLoader | None, Sequence[Path]]",
    urls: Annotated[list[str] | None, typer.Argument(help="Peers' HTTP addresses.")] = None,
    urls_file: Annotated[Path | None, typer.Option(help="More of them, one a line.")] = None,
    dns: Annotated[
        list[str] | None, typer.Option(metavar="NAME[:PORT]", help="Every address of it is a peer.")
    ] = None,
    discover: Annotated[
        bool, typer.Option("--discover", help="Find the peers on the LAN by mDNS.")
    ] = False,
    swarm: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Of several on the LAN: its fingerprint or a key's id."),
    ] = None,
    follow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NETWORK", help="Also watch the peers in their views, within this network only."
        ),
    ] = None,
    interval: Annotated[
        float, typer.Option(min=0.05, help="Seconds between samples; less in a young swarm.")
    ] = 1.0,
    duration: Annotated[
        float | None, typer.Option(min=0, help="Seconds; default until stopped, or 10 with --json.")
    ] = None,
    dashboard: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the live page here.")
    ] = None,
    dashboard_url: Annotated[
        str | None,
        typer.Option(
            envvar="GOSSIP_DASHBOARD_URL", help="The page's URL for the log, if its port is mapped."
        ),
    ] = None,
    open_dashboard: Annotated[
        bool, typer.Option("--open-dashboard", help="Beyond loopback, ask visitors for no token.")
    ] = False,
    public_to: shared.PublicTo = None,
    proxy_url: Annotated[
        str | None, typer.Option("--proxy", help="Its control URL, to mark and change its faults.")
    ] = None,
    token_file: shared.TokenFile = None,
    plugin: shared.Plugins = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.json", help="Write the result.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the curve.")] = None,
    report: groups.Report = None,
    as_json: shared.Json = False,
) -> None:
    """Measure live peers' convergence and health."""
    from gossip_learning.testbed.watch import peers, sampling
    from gossip_learning.testbed.watch.dashboard import dashboard as serve_dashboard
    from gossip_learning.testbed.watch.views import parse_network
    from gossip_learning.testbed.watch.watcher import Watcher

    load_test, inputs = tests
    listed = [*map(base_url, urls or ()), *(peers.urls_in(urls_file) if urls_file else ())]
    names = [*map(peers.Sources.parse_name, dns or ())]
    networks = [*map(parse_network, follow or ())]
    control = base_url(proxy_url) if proxy_url else None
    if swarm and not discover:
        raise InputError("--swarm goes with --discover")
    if not (listed or names or discover):
        raise InputError("name some peers: URLs, --urls-file, --dns or --discover")
    for output in (out, csv, report):
        groups.require_writable(output, urls_file, *inputs)
    token = shared.token_in(token_file)
    where = HostPort.parse(dashboard) if dashboard else None
    # Read as a peer reads its option of that name.
    public = validated(Settings, {"public_predict": True, "public_to": public_to or ()}).public_to
    if public and not (open_dashboard and token):
        raise InputError("--public-to goes with --open-dashboard and --token-file")
    guarded = bool(public or (where and not where.is_loopback and not open_dashboard))
    if guarded and not token:
        raise InputError(f"a dashboard on {where} is beyond loopback and needs --token-file")
    duration = DEFAULT_JSON_DURATION if as_json and duration is None else duration
    show = console.LiveCurve(None, as_json, has_test=load_test is not None)

    async def observe() -> Watcher:
        async with AsyncExitStack() as stack:
            found = await _discovering(stack, token, swarm) if discover else dict
            caller = await stack.enter_async_context(aclosing(peers.Caller(token)))
            sources = peers.Sources(listed, names, found)
            watcher = Watcher(sources, caller, load_test, control, networks)
            if where:
                page = serve_dashboard(watcher, where, token if guarded else None, public)
                served = await stack.enter_async_context(page)
                console.note([f"dashboard on {dashboard_url or served}"])

            def on_point(point: Point) -> None:
                show.baseline = watcher.baseline_error
                show(point)
                _write_curve(watcher, out, csv)

            await until_stopped(sampling.keep_sampling(watcher, interval, duration, on_point))
            return watcher

    _conclude(run_loop(observe()), report, as_json)


async def _discovering(
    stack: AsyncExitStack, token: str | None, swarm: str | None
) -> Callable[[], dict[str, str | None]]:
    from gossip_learning.testbed.watch.lan import Lan

    lan = Lan(token, swarm)
    await stack.enter_async_context(lan.listening())
    return lan.current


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
        from gossip_learning.testbed.studies.reports.run_report import write_report

        write_report(report, watcher.compiled.task, watcher.as_run(), console.command_line(), down)
