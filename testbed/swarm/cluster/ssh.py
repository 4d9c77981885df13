"""Starts `member.py` on a host through the user's own `ssh`, so all of their config applies.

Dask's `SSHCluster` is not used. It puts the TLS key on a command line, leaves its workers behind
when it is killed, and has the scheduler on the first host, which then must not die.
"""

import asyncio
import json
import shlex
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from subprocess import PIPE
from typing import Any, Self, TypeAlias

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.testbed.swarm.cluster import member
from gossip_learning.testbed.swarm.cluster.installation import (
    INSTALL,
    NO_PACKAGE,
    Installation,
    difference,
)
from gossip_learning.testbed.swarm.cluster.settings import SILENCE, Credentials

# From a host's name and a shell command to the words that run it there.
Launcher: TypeAlias = Callable[[str, str], Sequence[str]]

# Seconds. A small board takes long to import Dask.
ANSWER_TIMEOUT, EXIT_TIMEOUT = 90, 3
SSH_FAILED = 255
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
# The release is told first, as an older one has no such module.
_PROGRAM = (
    "import importlib.metadata as m, json, sys; "
    "found = json.dumps([m.version('gossip-learning'), sys.executable]); "
    f"print(); print({member.MARK!r} + found, flush=True); "
    f"import {member.__name__} as member; member.main()"
)
# Runs the program with the first Python that has the package. A command stands for its neighbour.
_SCRIPT = (
    'program=$1; shift; PATH=$PATH:$HOME/.local/bin; for python in "$@"; do case $python in '
    'gossip-testbed) python=$(readlink -f "$(command -v $python)"); python=${python%/*}/python3;; '
    '"~/"*) python=$HOME/${python#*/};; esac; '
    '"$python" -Pc "import gossip_learning" 2>/dev/null && exec "$python" -Pc "$program"; done'
)
_PYTHONS = (
    "~/.gossip-learning/bin/python",
    sys.executable,
    "gossip-testbed",
    "/opt/gossip-learning/bin/python",
    "python3",
)


def over_ssh(host: str, command: str) -> list[str]:
    has_port = host.count(":") == 1 or "[" in host
    options = [f"-o{option}" for option in _SSH_OPTIONS]
    return ["ssh", *options, "--", f"ssh://{host}" if has_port else host, command]


class Session:
    """Each step raises an `InputError` that says what is wrong with the host."""

    ip: str

    def __init__(self, name: str, python: str | None, launcher: Launcher) -> None:
        self.name, self._python = name, python
        pythons = [python] if python else _PYTHONS
        self._words = launcher(
            name, shlex.join(["exec", "sh", "-c", _SCRIPT, "sh", _PROGRAM, *pythons])
        )
        self._errors: deque[str] = deque(maxlen=2)
        self._show: Callable[[str], None] = self._errors.append

    async def __aenter__(self) -> Self:
        try:
            # In a session of its own, it misses Ctrl-C, and is closed in good order.
            self._process = await asyncio.create_subprocess_exec(
                *self._words, stdin=PIPE, stdout=PIPE, stderr=PIPE, start_new_session=True
            )
        except FileNotFoundError:
            raise InputError("--hosts needs the command ssh on this machine") from None
        self._reading = asyncio.create_task(self._read_errors())
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.hang_up()
        try:
            await asyncio.wait_for(self._process.wait(), EXIT_TIMEOUT)
        except TimeoutError:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()
        self._reading.cancel()

    def hang_up(self) -> None:
        assert self._process.stdin
        self._show = self._errors.append
        self._process.stdin.close()

    async def greet(self) -> None:
        if (first := await self._answer()) is None:
            if self._process.returncode == SSH_FAILED:
                cause = self._last_words(2)
                raise InputError(f"no SSH ({cause}); `ssh HOST true` must work without a question")
            where = f" for {quoted(self._python)}" if self._python else ""
            raise InputError(
                NO_PACKAGE + where, f"{INSTALL}, or name its Python with --remote-python"
            )
        (release, python), hello = first, await self._answer()
        found = Installation(*hello["installation"]) if hello else self._last_words(1)
        if problem := difference(release, found):
            raise InputError(f"{problem} (its Python is {python})")
        self.ip = hello["ip"]

    async def join(
        self, scheduler: str, credentials: Credentials, note: Callable[[list[str]], None]
    ) -> None:
        """From then on, `note` gets what the host prints, such as a plug-in's output."""
        assert self._process.stdin
        order = {"name": self.name, "ip": self.ip, "scheduler": scheduler}
        with suppress(RuntimeError):  # it has ended, as its answer will show
            self._process.stdin.write(
                json.dumps(order | {"credentials": credentials}).encode() + b"\n"
            )
        if (answer := await self._answer()) is None:
            raise InputError(f"its Dask worker did not start ({self._last_words(1)})")
        if answer["problem"]:
            raise InputError(
                f"it cannot join this machine's scheduler at {scheduler} ({answer['problem']}); "
                "let TCP from the hosts through this machine's firewall"
            )
        self._show = lambda line: note([f"{self.name}: {line}"])

    def _last_words(self, lines: int) -> str:
        return " ".join([*self._errors][-lines:]).rstrip(".") or "it gave no reason"

    async def _answer(self) -> Any:
        """None if the session has ended."""
        assert self._process.stdout
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                async for line in self._process.stdout:
                    if line.startswith(member.MARK.encode()):
                        return json.loads(line[len(member.MARK) :])
                await self._process.wait()
                await asyncio.wait([self._reading], timeout=1)
        except TimeoutError:
            raise InputError(f"it gave no answer over SSH in {ANSWER_TIMEOUT} s") from None
        return None

    async def _read_errors(self) -> None:
        assert self._process.stderr
        while not self._process.stderr.at_eof():
            with suppress(ValueError):  # a line was too long, and is left out
                if line := (await self._process.stderr.readline()).strip():
                    self._show(line.decode(errors="replace"))
