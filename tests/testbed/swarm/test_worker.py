import asyncio
import functools
import random

import pytest

from gossip_learning.peer.network.udp import now
from gossip_learning.testbed.swarm.worker import MAX_SLOT, Timers
from support.processes import ROOT, command

BROKEN_TIMER = """
from gossip_learning.testbed.experiment.hosted import HostedNode

HostedNode.tick = lambda node, now: 1 / 0
"""


async def test_every_timer_fires_once_and_not_before_its_slot():
    timers, rng, start = Timers(1.0, pytest.fail), random.Random(0), now()
    moments = [start + rng.uniform(-0.05, 0.2) for _ in range(500)]
    fired = asyncio.Queue()
    for moment in moments:
        timers.call_at(
            moment, functools.partial(lambda due: fired.put_nowait((due, now())), moment)
        )
    results = [await fired.get() for _ in moments]
    assert sorted(due for due, _ in results) == sorted(moments)
    assert all(actual > due - MAX_SLOT for due, actual in results)
    assert fired.empty()


async def test_a_timer_can_be_set_for_the_slot_that_is_firing():
    timers, moment, done = Timers(1.0, pytest.fail), now(), asyncio.Event()
    timers.call_at(moment, lambda: timers.call_at(moment, done.set))
    assert await asyncio.wait_for(done.wait(), 30)


async def test_a_failing_timer_is_reported_and_spares_the_others():
    moment, done, reports = now(), asyncio.Event(), []
    timers = Timers(1.0, reports.append)
    timers.call_at(moment, lambda: 1 / 0)
    timers.call_at(moment, done.set)
    await asyncio.wait_for(done.wait(), 30)
    assert [*map(type, reports)] == [ZeroDivisionError]


@pytest.mark.system
def test_a_failing_timer_ends_the_run_with_its_cause(tmp_path):
    plugin = tmp_path / "broken.py"
    plugin.write_text((ROOT / "examples/perceptron.py").read_text() + BROKEN_TIMER)
    options = ["--peers=6", "--period=0.05", "--workers=2", "--plugin", plugin]
    done = command("gossip-testbed", "run", "iris", *options)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == "error: ZeroDivisionError: division by zero"
