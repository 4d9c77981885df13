"""Performs trials in helper processes. One that fails, or kills its process, ends no other."""

import asyncio
import gc
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

from gossip_learning.peer.plugins import load_plugin
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.experiment.results import Result
from gossip_learning.testbed.system.helper_process import HelperProcess, Link
from gossip_learning.testbed.trial import Trial

# What makes a trial; and what takes its result, or the reason why there is none, and its seconds.
Job: TypeAlias = tuple[Callable[[], Trial], Callable[[Result | str, float], None]]


async def perform_all(jobs: Iterator[Job], at_once: int) -> None:
    """A trial is made only when a process is free for it."""
    await asyncio.gather(*(_work_through(jobs) for _ in range(at_once)))


async def _work_through(jobs: Iterator[Job]) -> None:
    helper = None
    try:
        for make, take in jobs:
            helper = helper or HelperProcess(serve_for_parent)
            try:
                helper.send(make())
                outcome, seconds = await helper.receive()
            except InputError as error:
                helper.stop()
                helper, outcome, seconds = None, str(error), 0.0
            take(outcome, seconds)
    finally:
        if helper:
            helper.stop()


async def serve_for_parent(link: Link) -> None:
    memo = Memo()
    gc.freeze()
    while True:
        trial, started = await link.receive(), time.monotonic()
        link.send((_attempt(trial, memo), time.monotonic() - started))
        gc.collect()  # or the next run would start beside all of this one's peers


def _attempt(trial: Trial, memo: Memo) -> Result | str:
    try:
        for path in trial.plugins:
            memo.read(load_plugin, path)
        return trial.perform(Display())
    except InputError as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
