"""Waiting for a coroutine from plain code."""

import asyncio
import threading
from concurrent.futures import Future

import pytest

from gossip_learning.peer.cli.lifecycle import run_in_own_loop


def test_ctrl_c_cancels_the_work_and_is_raised_once_that_has_cleaned_up(monkeypatch):
    begun, cleaned = threading.Event(), []

    async def work():
        try:
            begun.set()
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            cleaned.append(True)

    def interrupted(future, result=Future.result):
        if threading.current_thread() is not threading.main_thread():
            return result(future)
        begun.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "result", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_in_own_loop(work())
    assert cleaned
