"""A helper process that talks over pipes, and ends as soon as its parent does.

It is a fresh interpreter. `multiprocessing` would run the user's script again in each helper.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import threading
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import IO, Any, TypeAlias

from gossip_learning.peer.cli.lifecycle import ONE_THREAD, run_loop
from gossip_learning.protocol.errors import InputError

LENGTH_BYTES = 8
# Ctrl-C is the parent's to handle.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"import {__name__} as helper; helper.serve()"
)


class EndedError(InputError):
    """A helper process, or the machine that it ran on, is gone."""


def unpacked(packed: bytes) -> Any:
    """The message. An empty one marks the end, and an exception is raised."""
    if not packed:
        raise EndedError("a worker process ended early; did memory run out?")
    if isinstance(message := pickle.loads(packed), Exception):
        raise message
    return message


class Link(ABC):
    """One end of a conversation. Messages travel as pickles, which can be passed on unread."""

    def __init__(self) -> None:
        self.inbox: asyncio.Queue[bytes] = asyncio.Queue()

    @abstractmethod
    def forward(self, packed: bytes) -> None: ...

    def send(self, message: Any) -> None:
        self.forward(pickle.dumps(message))

    async def receive(self) -> Any:
        return unpacked(await self.inbox.get())


class Helper(Link):
    """The parent's end."""

    # For one on another machine that has ended: when it was last heard of, by `now` here.
    ended_at: float | None = None

    @abstractmethod
    def stop(self) -> None: ...


class Pipes(Link):
    """A thread reads, so that the other end never waits long to write."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        super().__init__()
        self._incoming, self._outgoing = incoming, outgoing
        self._loop = asyncio.get_running_loop()
        threading.Thread(target=self._read, daemon=True).start()

    def forward(self, packed: bytes) -> None:
        with suppress(OSError, ValueError):  # the other end is gone, which `receive` reports
            self._outgoing.writelines([len(packed).to_bytes(LENGTH_BYTES), packed])
            self._outgoing.flush()

    def _read(self) -> None:
        with self._incoming as pipe, suppress(RuntimeError):  # the loop has closed
            while size := int.from_bytes(pipe.read(LENGTH_BYTES)):
                if len(packed := pipe.read(size)) == size:
                    self._loop.call_soon_threadsafe(self.inbox.put_nowait, packed)
            self._on_end()

    def _on_end(self) -> None:
        self._loop.call_soon_threadsafe(self.inbox.put_nowait, b"")


Main: TypeAlias = Callable[[Link], Coroutine[Any, Any, None]]


class HelperProcess(Pipes, Helper):
    def __init__(self, main: Main | None = None) -> None:
        """Without a `main`, the first message must be one."""
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ONE_THREAD | dict(os.environ) | path,
        )
        assert self._process.stdin
        assert self._process.stdout
        super().__init__(self._process.stdout, self._process.stdin)
        if main:
            self.send(main)

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):  # a message was still on its way
            self._outgoing.close()


class _LinkToParent(Pipes):
    def _on_end(self) -> None:
        os._exit(0)


def serve() -> None:
    # What a plug-in prints goes to standard error, and so stays out of the messages.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = sys.stderr

    async def work() -> None:
        link = _LinkToParent(incoming, outgoing)
        try:
            main = await link.receive()
            await main(link)
        except InputError as error:
            link.send(error)

    try:
        run_loop(work())
    except Exception:
        traceback.print_exc()
    os._exit(0)  # a usual exit would wait for the reading thread's pipe
