"""Helper processes, which run the calls they are sent, and the machine that keeps them.

A call is a coroutine function and its arguments. Each starts as it comes, and the answers return in
the same order. Both are pickles, so that Dask can pass them on unread. A process ends as soon as
its parent does. On a cluster, each Dask worker has a `Machine` as an actor.

The libraries' pools do not serve here. `multiprocessing`, and so Dask's `LocalCluster`, runs the
user's script again in each process. loky replaces a process that has grown, with its peers, and
cannot start in a Dask worker.
"""

import asyncio
import os
import pickle
import socket
import sys
import threading
import traceback
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE, Popen
from typing import IO, Any, NamedTuple, TypeVar, cast

from gossip_learning.peer.cli.lifecycle import limit_threads, run_loop
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.limits import cores, raise_open_file_limit

T = TypeVar("T")

# Ctrl-C is the parent's to handle.
PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"import {__name__} as process; process.serve()"
)
# The answers follow this line. Over SSH, a login script may print others before it.
_READY = b"gossip-testbed is ready\n"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class EndedError(InputError):
    """A process, or the machine that it ran on, is gone."""


class FailedError(InputError):
    """A call met an error that nobody expected. For a bug, its process prints the traceback."""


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
        self._writer, self._reader = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._reader.submit(lambda: _READY in self._answers)  # reads up to that line

    async def call(self, function: Callable[..., Awaitable[T]], *arguments: object) -> T:
        return cast(T, unpacked(await self.answer(packed(function, *arguments))))

    async def answer(self, call: bytes) -> bytes:
        """Empty if the process has ended."""
        if self._is_closed:
            return b""
        self._writer.submit(_write, call, self._calls)
        answer: Future[bytes] = Future()
        answer.set_running_or_notify_cancel()  # it is read even if nobody waits, to keep the order
        self._reader.submit(lambda: answer.set_result(_read(self._answers)))
        return await asyncio.wrap_future(answer)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self.child.kill()
            self.child.wait()
            for thread, pipe in ((self._writer, self._calls), (self._reader, self._answers)):
                thread.submit(pipe.close)
                thread.shutdown(wait=False)


def _write(message: bytes, pipe: IO[bytes]) -> None:
    with suppress(OSError):  # the other end is gone, as reading will show
        pickle.dump(message, pipe)
        pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    """Empty if the other end is gone, even in the middle of a message."""
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        return bytes(pickle.load(pipe))
    return b""


def serve() -> None:
    """The process's own side."""
    limit_threads()
    # What a plug-in prints goes to standard error, and so stays out of the answers.
    calls, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    started: asyncio.Queue[Future[bytes]] = asyncio.Queue()

    def start_calls(loop: asyncio.AbstractEventLoop) -> None:
        """On a thread, which sees the parent go even while a call is at work."""
        while call := _read(calls):
            running = asyncio.run_coroutine_threadsafe(_performed(call), loop)
            loop.call_soon_threadsafe(started.put_nowait, running)
        os._exit(0)

    async def answer_calls() -> None:
        threading.Thread(target=start_calls, args=[asyncio.get_running_loop()], daemon=True).start()
        answers.write(b"\n" + _READY)
        while True:
            _write(await asyncio.wrap_future(await started.get()), answers)

    try:
        run_loop(answer_calls())
    finally:
        os._exit(1)  # a usual exit would wait for the reading thread's pipe


async def _performed(call: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(call)
        return pickle.dumps(await function(*arguments))
    except InputError as error:
        return pickle.dumps(error)
    except Exception as error:
        if not isinstance(error, OSError | MemoryError):
            traceback.print_exc()
        return pickle.dumps(FailedError(f"{type(error).__name__}: {error}"))


class Capacity(NamedTuple):
    # For each process.
    open_files: int
    cores: int
    # Machines with the same `hardware` share its cores, as containers on one host do.
    hardware: str
    hardware_cores: int

    @classmethod
    def here(cls, most_cores: int | None = None) -> "Capacity":
        hardware = socket.gethostname()
        if sys.platform == "linux" and _BOOT_ID.exists():
            hardware = f"{_BOOT_ID.read_text()} {sorted(os.sched_getaffinity(0))}"
        return cls(raise_open_file_limit(), min(most_cores or cores(), cores()), hardware, cores())


class Machine:
    name = "this machine"
    # The address at which the other machines reach it. One that is alone needs none.
    ip: str | None = None

    def __init__(self, capacity: Capacity | None = None) -> None:
        self.capacity = capacity or Capacity.here()
        self._processes: defaultdict[str, Process] = defaultdict(Process)
        self._idle: list[str] = []

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        """For a short look at the machine. This one needs no new process for that."""
        return await asyncio.to_thread(function, *arguments)

    async def call_in(self, key: str, function: Callable[..., Awaitable[T]], *given: object) -> T:
        """In the process of that name, which its first call starts."""
        return await self._processes[key].call(function, *given)

    async def answer_from_any(self, call: bytes) -> bytes:
        """From an idle process, or else a new one, which is then kept for later calls."""
        key = self._idle.pop() if self._idle else uuid.uuid4().hex
        if answer := await self._processes[key].answer(call):
            self._idle.append(key)
        else:
            self.stop(key)
        return answer

    def stop(self, key: str) -> None:
        if key in self._processes:
            self._processes[key].close()

    def close(self) -> None:
        for key in list(self._processes):
            self.stop(key)
