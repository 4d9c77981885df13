"""Helper processes. What they run is the standard library's, since they cannot import a test."""

import argparse
import asyncio
import functools
import os
from contextlib import closing

import psutil
import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.experiment.options.commands import host_names
from gossip_learning.testbed.swarm.machine import (
    EndedError,
    FailedError,
    Machine,
    Process,
    packed,
    unpacked,
)
from support.processes import eventually, is_gone

# It starts an answer of 100 bytes on the pipe that was standard output, and dies.
HALF_AN_ANSWER = "import os, pickle; os.write(4, pickle.dumps(bytes(100))[:50]); os._exit(0)"


async def test_a_helper_keeps_its_state_and_outlives_a_refusal(capfd):
    with closing(Machine()) as machine:
        call = functools.partial(machine.call_in, "one", asyncio.to_thread)
        await call(setattr, argparse.Namespace, "kept", large := os.urandom(1 << 20))
        with pytest.raises(InputError, match="--hosts takes names"):
            await call(host_names, ["a;b"])
        await call(os.write, 1, b"from a plug-in")
        assert await call(getattr, argparse.Namespace, "kept") == large
    assert capfd.readouterr() == ("", "from a plug-in")


async def test_an_unexpected_error_is_told_and_not_taken_for_a_lack_of_memory(capfd):
    with closing(Process()) as helper, pytest.raises(FailedError, match=r"^ZeroDivisionError: "):
        await helper.call(asyncio.to_thread, divmod, 1, 0)
    assert "Traceback" in capfd.readouterr().err


async def test_a_call_starts_while_another_waits_and_a_cancelled_one_keeps_the_order(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with closing(Process()) as helper:
        getting = asyncio.create_task(helper.call(asyncio.to_thread, pipe.read_text))
        unwanted = asyncio.create_task(helper.call(asyncio.sleep, 0, "unwanted"))
        await asyncio.sleep(0)
        unwanted.cancel()
        assert await helper.call(asyncio.to_thread, pipe.write_text, "wanted") == len("wanted")
        assert await getting == "wanted"


async def test_a_process_may_die_in_the_middle_of_an_answer():
    with closing(Process()) as helper:
        for _ in range(2):
            with pytest.raises(EndedError, match="ended early"):
                await helper.call(asyncio.to_thread, exec, HALF_AN_ANSWER, {})


async def test_a_helper_that_is_closed_at_work_is_reported_and_its_pipes_closed():
    files = psutil.Process().num_fds
    before, helper = files(), Process()
    process = psutil.Process(await helper.call(asyncio.to_thread, os.getpid))
    asyncio.get_running_loop().call_soon(helper.close)
    for _ in range(2):
        with pytest.raises(EndedError, match="ended early"):
            await helper.call(asyncio.sleep, 1000)
    assert is_gone(process)
    await eventually(lambda: files() <= before)


async def test_an_idle_process_is_used_again_and_a_dead_one_replaced():
    async def call(*words):
        return unpacked(await machine.answer_from_any(packed(asyncio.to_thread, *words)))

    with closing(Machine()) as machine:
        first = await call(os.getpid)
        assert await call(os.getpid) == first
        with pytest.raises(EndedError):
            await call(os._exit, 1)
        assert len({first, *await asyncio.gather(call(os.getpid), call(os.getpid))}) == 3
