"""Starts a cluster for one command: a scheduler on this machine, and a worker on each host."""

import ipaddress
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.experiment.limits import raise_open_file_limit
from gossip_learning.testbed.experiment.options.cluster import ClusterChoice
from gossip_learning.testbed.swarm.cluster import scheduler
from gossip_learning.testbed.swarm.cluster.checks import on_each
from gossip_learning.testbed.swarm.cluster.settings import Credentials
from gossip_learning.testbed.swarm.cluster.ssh import Launcher, Session
from gossip_learning.testbed.swarm.helper_process import HelperProcess


@asynccontextmanager
async def launched(
    choice: ClusterChoice, launcher: Launcher, display: Display
) -> AsyncIterator[tuple[str, Credentials]]:
    """Yields the scheduler's address, and what lets a client in."""
    raise_open_file_limit()  # each host takes several pipes and sockets
    async with AsyncExitStack() as stack:
        helper = HelperProcess(scheduler.serve_for_parent)
        stack.callback(helper.stop)
        sessions = []
        for name in choice.hosts:
            sessions.append(await stack.enter_async_context(Session(name, choice.python, launcher)))
        for session in sessions:  # all at once, before any is waited for
            stack.callback(session.hang_up)
        await on_each({session.name: session.greet() for session in sessions})
        _give_localhost_an_address(sessions)
        ours = {session: _own_ip_towards(session) for session in sessions}
        credentials, ips = Credentials.new(), sorted(set(ours.values()))
        helper.send((credentials, ips))
        urls = dict(zip(ips, await helper.receive(), strict=True))
        await on_each({s.name: s.join(urls[ours[s]], credentials, display.note) for s in sessions})
        yield urls[ips[0]], credentials


def _give_localhost_an_address(sessions: Sequence[Session]) -> None:
    """If this machine is one of the hosts, the others cannot reach it on loopback."""
    others = [session for session in sessions if not ipaddress.ip_address(session.ip).is_loopback]
    for session in sessions:
        if others and session not in others:
            session.ip = _own_ip_towards(others[0])


def _own_ip_towards(session: Session) -> str:
    family = socket.AF_INET6 if ":" in session.ip else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((session.ip, 9))  # this sends nothing
        except OSError as error:
            problem = f"this machine has no route to its address {session.ip} ({error.strerror})"
            raise InputError(f"{session.name}: {problem}") from None
        return str(probe.getsockname()[0])
