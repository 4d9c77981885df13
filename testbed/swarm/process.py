"""A process that runs the calls it is sent, one at a time, and ends as soon as its parent does.

A call is a coroutine function and its arguments. Calls and answers are pickles, so that Dask can
pass them on unread.

The libraries' pools do not serve here. `multiprocessing`, and so Dask's `LocalCluster`, runs the
user's script again in each process. loky replaces a process that has grown, with its peers, and
cannot start in a Dask worker.
"""

import asyncio
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from subprocess import PIPE, Popen
from typing import IO, Any, TypeVar, cast

from gossip_learning.peer.cli.lifecycle import ONE_THREAD, run_loop
from gossip_learning.protocol.errors import InputError

T = TypeVar("T")

# What a call enters on this stack stays open until its process ends.
FOR_LIFE = AsyncExitStack()

# Ctrl-C is the parent's to handle.
PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"import {__name__} as process; process.serve()"
)
# The answers follow this line. Over SSH, a login script may print others before it.
_READY = b"gossip-testbed is ready\n"
# What a pipe raises once its other end has gone, perhaps in the middle of a message.
_GONE = (OSError, EOFError, pickle.UnpicklingError)


class EndedError(InputError):
    """A process, or the machine that it ran on, is gone."""


def packed(function: Callable[..., Awaitable[object]], *arguments: object) -> bytes:
    return pickle.dumps((function, arguments))


def unpacked(answer: bytes) -> Any:
    """What the call returned. What it raised is raised here."""
    if not answer:
        raise EndedError("a worker process ended early; did memory run out?")
    if isinstance(result := pickle.loads(answer), InputError):
        raise result
    return result


class Process:
    def __init__(self, words: Sequence[str] = (), **options: Any) -> None:
        """`words` are a command that runs `PROGRAM` elsewhere, and `options` are for `Popen`."""
        if not words:
            words, path = [sys.executable, "-Pc", PROGRAM], map(os.path.abspath, sys.path)
            options["env"] = dict(os.environ, PYTHONPATH=os.pathsep.join(path))
        self.child = Popen(words, stdin=PIPE, stdout=PIPE, **options)
        assert self.child.stdin
        assert self.child.stdout
        self._calls, self._answers = self.child.stdin, self.child.stdout
        self._is_closed = False
        # Only this thread touches the pipes, so calls take turns.
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(lambda: _READY in self._answers)  # reads up to that line

    async def call(self, function: Callable[..., Awaitable[T]], *arguments: object) -> T:
        return cast(T, unpacked(await self.answer(packed(function, *arguments))))

    async def answer(self, call: bytes) -> bytes:
        """Empty if the process has ended."""
        if self._is_closed:
            return b""
        return await asyncio.wrap_future(self._thread.submit(self._exchange, call))

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self.child.kill()
            self.child.wait()
            for pipe in (self._calls, self._answers):
                self._thread.submit(pipe.close)
            self._thread.shutdown(wait=False)

    def _exchange(self, call: bytes) -> bytes:
        with suppress(*_GONE):
            _write(call, self._calls)
            return bytes(pickle.load(self._answers))
        return b""


def _write(message: bytes, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """The process's own side."""
    os.environ.update(ONE_THREAD | dict(os.environ))
    os.write(1, b"\n" + _READY)
    # What a plug-in prints goes to standard error, and so stays out of the answers.
    calls, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    waiting: asyncio.Queue[bytes] = asyncio.Queue()

    def read(loop: asyncio.AbstractEventLoop) -> None:
        """On a thread, which sees the parent go even while a call is at work."""
        with suppress(*_GONE):
            while True:
                loop.call_soon_threadsafe(waiting.put_nowait, pickle.load(calls))
        os._exit(0)

    async def work() -> None:
        threading.Thread(target=read, args=[asyncio.get_running_loop()], daemon=True).start()
        while True:
            answer = await _performed(await waiting.get())
            with suppress(*_GONE):
                _write(answer, answers)

    try:
        run_loop(work())
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)  # a usual exit would wait for the reading thread's pipe


async def _performed(call: bytes) -> bytes:
    function, arguments = pickle.loads(call)
    try:
        return pickle.dumps(await function(*arguments))
    except InputError as error:
        return pickle.dumps(error)
