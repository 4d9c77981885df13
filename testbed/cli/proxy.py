"""The commands that run and steer the fault proxy."""

from dataclasses import dataclass
from typing import Annotated, Any

from gossip_learning.peer.cli.lifecycle import run_loop, stop_signal
from gossip_learning.peer.http.client import Client
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.options import Json, TokenFile, flag, flags, number, switch, token_in
from gossip_learning.peer.settings import Local
from gossip_learning.testbed import console
from gossip_learning.testbed.experiment.faults import Corrupt, Drop, Duplicate
from gossip_learning.testbed.experiment.settings import Delay

LISTEN, CONTROL = HostPort("127.0.0.1", 7472), HostPort("127.0.0.1", 7473)


@flags()
@dataclass(frozen=True)
class Changes:
    """A fault that is not given stays as it is."""

    drop: Drop | None = None
    delay: Delay | None = None
    period: Annotated[float, *number("The seconds in a period of --delay.", 0)] = 1.0
    duplicate: Duplicate | None = None
    corrupt: Corrupt | None = None
    partition: Annotated[
        tuple[str, ...], flag("Cut off this group of IPs, IP:PORTs or networks.", "A,B,...")
    ] = ()
    split: Annotated[int | None, flag("Cut the swarm into this many groups.")] = None

    def to_json(self) -> dict[str, Any]:
        changes = vars(self) | {
            "period": None,
            "delay": self.delay and [self.period * end for end in self.delay],
            "partition": [group.replace(",", " ").split() for group in self.partition] or None,
        }
        return {name: value for name, value in changes.items() if value is not None}


def proxy(
    *,
    changes: Changes = Changes(),
    listen: Annotated[Local, flag("For --via.", "HOST:PORT")] = LISTEN,
    control: Annotated[Local, flag("HTTP.", "HOST:PORT")] = CONTROL,
    allow: Annotated[
        tuple[str, ...], flag("Relay within these; default loopback.", "NETWORK")
    ] = (),
    seed: Annotated[int, flag("Fixes which datagrams are hit.")] = 0,
    token_file: TokenFile = None,
) -> None:
    """Relay peers' datagrams, and drop, delay, duplicate, corrupt or partition them."""
    from gossip_learning.testbed.proxy import relay, service

    faults, token = service.changed(relay.ProxyFaults(), changes.to_json()), token_in(token_file)
    allow = allow or relay.LOOPBACK

    async def serve() -> None:
        stop = stop_signal()
        async with service.running(faults, listen, control, allow, token, seed) as (running, url):
            where, within = hosts.bound_to(running.sock), ", ".join(allow)
            console.note([f"relaying on {where} within {within}; control on {url}"])
            await stop.wait()
            _show_faults(service.state(running))

    run_loop(serve())


def faults(
    *,
    changes: Changes = Changes(),
    clear: Annotated[bool, switch("Lift every fault not given here.")] = False,
    url: Annotated[str, flag("The proxy's control address.", "URL")] = f"http://{CONTROL}",
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Change a running proxy's faults, or show them and its counts."""
    body = changes.to_json()
    method = "PUT" if clear else "PATCH" if body else "GET"
    client = Client(url, token_in(token_file))
    state = client.call(method, "/v1/faults", None if method == "GET" else body)
    (console.print_json if as_json else _show_faults)(state)


def _show_faults(state: dict[str, Any]) -> None:
    for part in ("faults", "counts"):
        print(f"{part}: " + ", ".join(f"{name} {value}" for name, value in state[part].items()))
