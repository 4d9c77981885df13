"""Waits for a coroutine from plain code, even where an event loop is running, as in a notebook."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from gossip_learning.peer.cli.lifecycle import run_loop

T = TypeVar("T")


def run_in_own_loop(work: Coroutine[Any, Any, T]) -> T:
    """On another thread. Ctrl-C cancels the work, and is raised once that has cleaned up."""
    cancel: Future[Callable[[], object]] = Future()

    async def main() -> T:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)
        cancel.set_result(lambda: loop.call_soon_threadsafe(task.cancel))
        return await task

    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(run_loop, main())
        try:
            return outcome.result()
        except BaseException:
            if not outcome.done():
                with suppress(RuntimeError):  # it ended just now
                    cancel.result()()
            raise
