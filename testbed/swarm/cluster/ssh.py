"""Starts a cluster for one command: a scheduler on this machine, and a worker on each host.

It logs in by the user's own `ssh`, so all of their config applies. Dask's `SSHCluster` is not
used. It puts the TLS key on a command line, leaves its workers behind when it is killed, and has
the scheduler on the first host, which then must not die.
"""

import asyncio
import ipaddress
import shlex
import socket
import sys
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from subprocess import PIPE
from typing import TypeAlias, TypeVar

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.experiment.options.commands import ClusterChoice
from gossip_learning.testbed.limits import raise_open_file_limit
from gossip_learning.testbed.swarm.cluster import checks, member
from gossip_learning.testbed.swarm.cluster.member import SILENCE, Credentials
from gossip_learning.testbed.swarm.machine import PROGRAM, EndedError, FailedError, Process

T = TypeVar("T")

# From a host's name and a shell command to the words that run it there.
Launcher: TypeAlias = Callable[[str, str], Sequence[str]]

# Seconds. A small board takes long to import Dask.
ANSWER_TIMEOUT = 90
# Exit statuses.
SSH_FAILED, NOT_INSTALLED = 255, 99
MAX_LINE_BYTES = 1 << 16
_SSH_OPTIONS = (
    "BatchMode=yes",
    "StrictHostKeyChecking=yes",
    "ConnectTimeout=10",
    f"ServerAliveInterval={SILENCE}",
    "ClearAllForwardings=yes",
    "ForwardAgent=no",
    "ForwardX11=no",
    "RemoteCommand=none",
    "RequestTTY=no",
)
# Runs the program with the first Python that has the package. A command stands for its neighbour.
_SCRIPT = (
    'program=$1; shift; PATH=$PATH:$HOME/.local/bin; for python in "$@"; do case $python in '
    'gossip-testbed) python=$(readlink -f "$(command -v $python)"); python=${python%/*}/python3;; '
    '"~/"*) python=$HOME/${python#*/};; esac; '
    '"$python" -Pc "import gossip_learning" 2>/dev/null && exec "$python" -Pc "$program"; '
    f"done; exit {NOT_INSTALLED}"
)
_PYTHONS = (
    "~/.gossip-learning/bin/python",
    sys.executable,
    "gossip-testbed",
    "/opt/gossip-learning/bin/python",
    "python3",
)


def over_ssh(host: str, command: str) -> list[str]:
    """The port goes in an option, since OpenSSH refuses an IPv6 address in an ssh:// URL."""
    options = [f"-o{option}" for option in _SSH_OPTIONS]
    if host.count(":") == 1 or "]:" in host:
        host, port = host.rsplit(":", 1)
        options += ["-p", port]
    return ["ssh", *options, "--", host.replace("[", "").replace("]", ""), command]


@asynccontextmanager
async def launched(
    choice: ClusterChoice, launcher: Launcher, display: Display
) -> AsyncIterator[tuple[str, Credentials]]:
    """Yields the scheduler's address, and what lets a client in."""
    if sys.platform == "win32":
        raise InputError(
            "--hosts does not work from Windows",
            "run the command on one of the hosts, or start Dask on them and give --cluster",
        )
    raise_open_file_limit()  # each host takes several pipes and sockets
    with ExitStack() as stack:
        # In a process of its own, the scheduler answers while the command is busy.
        here = stack.enter_context(closing(Process()))
        sessions = [
            stack.enter_context(closing(Session(name, choice.python, launcher)))
            for name in choice.hosts
        ]
        greeting = checks.on_each({session.name: session.greet() for session in sessions})
        # That process loads Dask while the hosts do.
        credentials, _ = await asyncio.gather(here.call(member.new_credentials), greeting)
        _give_localhost_an_address(sessions)
        ours = {session: _own_ip_towards(session) for session in sessions}
        urls = await here.call(member.start_scheduler, credentials, sorted({*ours.values()}))
        joins = {s.name: s.join(urls[ours[s]], credentials, display) for s in sessions}
        await checks.on_each(joins)
        yield urls[min(urls)], credentials


class Session(Process):
    """A process on a host. Each step raises an `InputError` that says what is wrong there."""

    def __init__(self, name: str, python: str | None, launcher: Launcher) -> None:
        self.name, self._python = name, python
        pythons = [python] if python else _PYTHONS
        command = shlex.join(["exec", "sh", "-c", _SCRIPT, "sh", PROGRAM, *pythons])
        try:
            # In a session of its own, it misses Ctrl-C, and is closed in good order.
            super().__init__(launcher(name, command), stderr=PIPE, start_new_session=True)
        except FileNotFoundError:
            raise InputError("--hosts needs the command ssh on this machine") from None
        self._last_lines: deque[str] = deque(maxlen=2)
        self._show: Callable[[str], None] = self._last_lines.append
        self._reading = threading.Thread(target=self._read_errors, daemon=True)
        self._reading.start()

    async def greet(self) -> None:
        await checks.require_the_same(await self._ask(checks.installation))
        self.ip = await self._ask(member.own_ip)

    async def join(self, scheduler: str, credentials: Credentials, display: Display) -> None:
        """From then on, what the host prints is shown, such as a plug-in's output."""
        await self._ask(member.start_worker, credentials, self.ip, self.name, scheduler)
        self._show = lambda line: display.note([f"{self.name}: {line}"])

    async def _ask(self, function: Callable[..., Awaitable[T]], *arguments: object) -> T:
        try:
            return await asyncio.wait_for(self.call(function, *arguments), ANSWER_TIMEOUT)
        except TimeoutError:
            raise InputError(f"it gave no answer over SSH in {ANSWER_TIMEOUT} s") from None
        except FailedError as error:
            raise checks.unusable(error) from None
        except EndedError:
            raise await asyncio.to_thread(self._why_it_ended) from None

    def _why_it_ended(self) -> InputError:
        status = self.child.wait()
        self._reading.join(timeout=1)
        lines = [*self._last_lines] or ["it gave no reason"]
        if status == SSH_FAILED:
            cause = " ".join(lines).rstrip(".")
            return InputError(f"no SSH ({cause})", "`ssh HOST true` must work without a question")
        if status == NOT_INSTALLED:
            where = f" for {quoted(self._python)}" if self._python else ""
            advice = f"{checks.INSTALL}, or name its Python with --remote-python"
            return InputError(f"gossip-learning is not installed{where}", advice)
        return checks.unusable(lines[-1])

    def _read_errors(self) -> None:
        assert self.child.stderr
        with self.child.stderr as pipe:
            while line := pipe.readline(MAX_LINE_BYTES):
                if text := line.decode(errors="replace").strip():
                    self._show(text)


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
