"""The commands that take a data set: prepare, run, simulate, study and swarm."""

import asyncio
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.lifecycle import interrupt_on_signals, run_loop, until_stopped
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.peer.config import read_keys
from gossip_learning.peer.settings import Settings
from gossip_learning.protocol.errors import InputError, counted, printable
from gossip_learning.protocol.validation import validated
from gossip_learning.testbed import api, console
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.options import groups
from gossip_learning.testbed.experiment.options.commands import EITHER, RUN, SIMULATE, STUDY, Vary
from gossip_learning.testbed.experiment.options.values import Values
from gossip_learning.testbed.experiment.settings import CYCLES, Experiment

if TYPE_CHECKING:
    from gossip_learning.testbed.swarm.coordinator import Swarm


class EachOptionOnce(TyperCommand):
    """Refuses an option that is given twice, of which the last would silently win."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given: list[Any] = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            is_harmless = option.multiple or (
                getattr(option, "is_flag", 0) and not option.secondary_opts
            )
            if given.count(option) > 1 and not is_harmless:
                name = option.opts[0].lstrip("-")
                can_vary = option.name.rstrip("_") in EITHER.parameters
                advice = f"to compare values, use `gossip-testbed study DATA --vary {name}=A,B`"
                raise InputError(f"--{name} is given more than once", advice * can_vary)
        return super().parse_args(ctx, args)


@with_groups(data=groups.data_options, task=groups.task_options)
def prepare(
    data: DataOptions,
    task: dict[str, Any],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    period: groups.Period = None,
    ranges: Annotated[
        bool, typer.Option("--ranges", help="Put ranges and cuts in the task, for --epsilon.")
    ] = False,
    plugin: shared.Plugins = None,
    as_json: shared.Json = False,
) -> None:
    """Write a task file, a test set, and a file of records for each peer."""
    from gossip_learning.testbed.data.dataset import load
    from gossip_learning.testbed.data.folder import write_folder
    from gossip_learning.testbed.trial import warn_of_unused_plugins

    dataset = load(replace(data, ranges=ranges), task | ({"period": period} if period else {}))
    console.note(dataset.notes)
    warn_of_unused_plugins(plugin, [dataset.task.learner.name], console.Terminal(as_json))
    write_folder(dataset, out)
    peers = len(dataset.shares)
    if as_json:
        sizes = {"peers": peers, "test_rows": len(dataset.test)}
        task = dataset.task.to_dict()
        console.print_json(sizes | dataset.baseline._asdict() | {"task": task})
    else:
        files = f"task.toml, test.jsonl and records/0.jsonl to {peers - 1}.jsonl"
        print(f"wrote {files} in {printable(out)}")


@with_groups(options=RUN.as_group())
def run(options: Values, report: groups.Report = None, as_json: shared.Json = False) -> None:
    """Measure convergence with real UDP peers, on loopback or on several --hosts."""
    interrupt_on_signals()
    api.run(**options, report=report, _display=console.Terminal(as_json))


@with_groups(options=SIMULATE.as_group())
def simulate(options: Values, report: groups.Report = None, as_json: shared.Json = False) -> None:
    """Measure convergence on virtual time. The same seed gives the same curve."""
    api.simulate(**options, report=report, _display=console.Terminal(as_json))


@with_groups(own=STUDY.as_group(), options=EITHER.as_group(data=None))
def study(*, vary: Vary = None, own: Values, options: Values, as_json: shared.Json = False) -> None:
    """Compare settings over several seeds, and write a table, plots and a page."""
    interrupt_on_signals()
    summary = api.study(**options, **own, vary=vary, _display=console.Terminal(as_json))
    if as_json:
        console.print_json(summary)
    else:
        print(f"wrote {printable(summary['page'])}")
    if failed := summary["failed"]:
        raise InputError(f"{len(failed)} of {counted(summary['runs'], 'run')} failed")


@with_groups()
def swarm(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made by `prepare`.")],
    first: Annotated[int, typer.Option(min=0, help="The first peer to host.")] = 0,
    count: Annotated[int | None, typer.Option(min=1, help="How many; by default the rest.")] = None,
    skip: Annotated[
        list[int] | None, typer.Option(min=0, help="A peer to leave out; may be repeated.")
    ] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For the first peer; others get free ports.")
    ] = "127.0.0.1:0",
    join: shared.Join = None,
    via: shared.Via = None,
    key_file: shared.KeyFile = None,
    insecure: shared.Insecure = False,
    period: groups.Period = None,
    cycles: Annotated[
        int | None, typer.Option(min=1, help=f"Default: until stopped, or {CYCLES} with --json.")
    ] = None,
    bootstrap: groups.Bootstrap = "random",
    faulty: groups.FaultyShare = None,
    faulty_from: groups.FaultyFrom = None,
    epsilon: groups.Epsilon = None,
    workers: groups.Workers = None,
    plugin: shared.Plugins = None,
    as_json: shared.Json = False,
) -> None:
    """Host a range of a prepared folder's peers. Daemons and other swarms can join them."""
    from gossip_learning.peer.plugins import Plugin
    from gossip_learning.protocol.task.privacy import require_public_ranges
    from gossip_learning.testbed.data.folder import read_folder
    from gossip_learning.testbed.swarm.coordinator import Hosting
    from gossip_learning.testbed.trial import host

    network = validated(
        Settings,
        {
            "listen": listen,
            "join": join or (),
            "via": via,
            "key_file": key_file,
            "insecure": insecure,
        },
    )
    if network.listen.host in ("0.0.0.0", "::"):
        raise InputError(
            "hosted peers tell each other their address; give --listen this host's own"
        )
    keys = read_keys(key_file) if key_file else []
    dataset = read_folder(folder, first, count)
    if skip:
        shares = [share for peer, share in enumerate(dataset.shares, first) if peer not in skip]
        if not shares:
            raise InputError("--skip leaves no peer to host")
        dataset = replace(dataset, shares=shares, owners=None, names=None)
    if epsilon:
        require_public_ranges(dataset.task)
    cycles = cycles or (CYCLES if as_json else None)
    experiment = Experiment(
        cycles,
        period or dataset.task.period,
        bootstrap=bootstrap,
        faulty=groups.faulty_share(faulty, faulty_from, cycles),
        epsilon=epsilon,
        seed=None,
    )
    plugins = [*map(Plugin.read, plugin or ())]
    hosting = Hosting(network.listen, keys, network.join, network.via, workers, plugins)

    def announce(started: "Swarm") -> None:
        console.note([f"join with: --join {started.addresses[0]}"])
        if key_file and sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, started, key_file)

    display = console.Terminal(as_json)
    if result := run_loop(until_stopped(host(dataset, experiment, hosting, display, announce))):
        display.result(result)


def _reload(running: "Swarm", key_file: Path) -> None:
    try:
        running.use_keys(read_keys(key_file))
    except InputError as error:
        console.warn(f"kept the old keys: {error}")
    else:
        console.note(["reloaded the keys"])
