"""The commands that run and steer the fault proxy."""

from typing import Annotated, Any

import typer

from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.lifecycle import run_loop, stop_signal
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.peer.http.client import Client
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.testbed import console
from gossip_learning.testbed.experiment.options import groups


def fault_options(
    drop: Annotated[float | None, typer.Option(help="The share of datagrams lost.")] = None,
    delay: Annotated[str | None, typer.Option(metavar="LOW:HIGH", help="In periods.")] = None,
    period: Annotated[float, typer.Option(min=0, help="The seconds in a period of --delay.")] = 1.0,
    duplicate: Annotated[float | None, typer.Option(help="The share sent twice.")] = None,
    corrupt: Annotated[float | None, typer.Option(help="The share with a flipped bit.")] = None,
    partition: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,...", help="Cut off this group of IPs, IP:PORTs or networks."),
    ] = None,
    split: Annotated[int | None, typer.Option(help="Cut the swarm into this many groups.")] = None,
) -> dict[str, Any]:
    changes: dict[str, Any] = {
        "drop": drop,
        "duplicate": duplicate,
        "corrupt": corrupt,
        "split": split,
    }
    if delay:
        changes["delay"] = [period * end for end in groups.interval("--delay", delay)]
    if partition:
        changes["partition"] = [group.replace(",", " ").split() for group in partition]
    return {name: value for name, value in changes.items() if value is not None}


@with_groups(changes=fault_options)
def proxy(
    changes: dict[str, Any],
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="For --via.")] = "127.0.0.1:7472",
    control: Annotated[str, typer.Option(metavar="HOST:PORT", help="HTTP.")] = "127.0.0.1:7473",
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="NETWORK", help="Relay within these; default loopback."),
    ] = None,
    seed: int = 0,
    token_file: shared.TokenFile = None,
) -> None:
    """Relay peers' datagrams, and drop, delay, duplicate, corrupt or partition them."""
    from gossip_learning.testbed.proxy import relay, service

    settings = service.ProxySettings(
        HostPort.parse(listen),
        HostPort.parse(control),
        service.changed(relay.ProxyFaults(), changes),
        allow or relay.LOOPBACK,
        shared.token_in(token_file),
        seed,
    )

    async def serve() -> None:
        stop = stop_signal()
        async with service.running(settings) as (running, url):
            where, within = hosts.bound_to(running.sock), ", ".join(settings.allow)
            console.note([f"relaying on {where} within {within}; control on {url}"])
            await stop.wait()
            _show_faults(service.state(running))

    run_loop(serve())


@with_groups(changes=fault_options)
def faults(
    changes: dict[str, Any],
    clear: Annotated[
        bool, typer.Option("--clear", help="Lift every fault not given here.")
    ] = False,
    url: Annotated[
        str, typer.Option(help="The proxy's control address.")
    ] = "http://127.0.0.1:7473",
    token_file: shared.TokenFile = None,
    as_json: shared.Json = False,
) -> None:
    """Change a running proxy's faults, or show them and its counts."""
    method = "PUT" if clear else "PATCH" if changes else "GET"
    client = Client(url, shared.token_in(token_file))
    state = client.call(method, "/v1/faults", None if method == "GET" else changes)
    (console.print_json if as_json else _show_faults)(state)


def _show_faults(state: dict[str, Any]) -> None:
    for part in ("faults", "counts"):
        print(f"{part}: " + ", ".join(f"{name} {value}" for name, value in state[part].items()))
