"""A helper process that talks over a pipe, and ends when its parent's end closes."""

import asyncio
import multiprocessing
import signal
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeAlias

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.protocol.errors import InputError

EXIT_TIMEOUT = 3.0


class Link:
    """One end of the pipe. A thread reads it, so that the other end never waits long to write."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._inbox: asyncio.Queue[Any] = asyncio.Queue()
        self._loop = asyncio.get_running_loop()
        threading.Thread(target=self._read, daemon=True).start()

    def send(self, message: Any) -> None:
        with suppress(OSError):  # the other end is gone, which `receive` reports
            self._connection.send(message)

    async def receive(self) -> Any:
        message = await self._inbox.get()
        if isinstance(message, Exception):
            raise message
        return message

    def _read(self) -> None:
        message = None
        with suppress(RuntimeError):  # the loop has closed
            while not isinstance(message, EOFError):
                try:
                    message = self._connection.recv()
                except (EOFError, OSError):
                    message = EOFError()
                self._loop.call_soon_threadsafe(self._inbox.put_nowait, message)
            # On the loop's thread, which may be in the middle of a `send` just now.
            self._loop.call_soon_threadsafe(self._connection.close)


Main: TypeAlias = Callable[[Link], Coroutine[Any, Any, None]]


class HelperProcess(Link):
    def __init__(self, main: Main) -> None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        self._process = context.Process(target=_run, args=(main, theirs), daemon=True)
        self._process.start()
        theirs.close()
        super().__init__(ours)

    async def receive(self) -> Any:
        try:
            return await super().receive()
        except EOFError:
            raise InputError("a worker process ended early; did memory run out?") from None

    def stop(self) -> None:
        self._process.terminate()
        self._process.join(EXIT_TIMEOUT)


def _run(main: Main, connection: Connection) -> None:
    async def serve() -> None:
        link = Link(connection)
        try:
            await main(link)
        except InputError as error:
            link.send(error)
        except EOFError:
            pass

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    run_loop(serve())
