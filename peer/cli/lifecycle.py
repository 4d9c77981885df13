"""What every long-running command needs: a loop, and a way to be stopped."""

import asyncio
import os
import signal
import sys
from collections.abc import Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    if sys.platform == "win32":
        # The default loop there stops reading a UDP socket after one ICMP error.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(work)
    import uvloop

    return uvloop.run(work)


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM or Ctrl-C sets."""
    stop = asyncio.Event()
    if sys.platform != "win32":  # there, Ctrl-C cancels the main task instead
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def interrupt_on_signals() -> None:
    """For a command without a loop in its main thread: SIGTERM then acts as Ctrl-C does."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


async def until_stopped(work: Coroutine[Any, Any, T]) -> T | None:
    """The work's result, or None if a signal came first and the work was cancelled."""
    stopping, working = asyncio.create_task(stop_signal().wait()), asyncio.create_task(work)
    await asyncio.wait([stopping, working], return_when=asyncio.FIRST_COMPLETED)
    stopping.cancel()
    working.cancel()
    await asyncio.wait([working])
    return None if working.cancelled() else working.result()


def limit_threads() -> None:
    """Before numpy is imported. A model is too small to gain from them, and idle ones spin."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def prepare_for_daemon() -> None:
    """Before the daemon's libraries are imported."""
    limit_threads()
    # The daemon makes no TLS connection, but importing aiohttp would load every certificate twice.
    os.environ["SSL_CERT_FILE"] = os.devnull


def run_in_own_loop(work: Coroutine[Any, Any, T]) -> T:
    """Waits for a coroutine from plain code, even where an event loop is running, as in a notebook.

    On another thread. Ctrl-C cancels the work, and is raised once that has cleaned up.
    """
    over: Future[None] = Future()

    async def main() -> T:
        task = asyncio.create_task(work)
        asyncio.wrap_future(over).add_done_callback(lambda _: task.cancel())
        return await task

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(run_loop, main()).result()
        finally:
            over.set_result(None)
