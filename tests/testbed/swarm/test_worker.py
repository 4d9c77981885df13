import asyncio
import functools
import random

from gossip_learning.peer.network.udp import now
from gossip_learning.testbed.swarm.worker import MAX_SLOT, Timers


async def test_every_timer_fires_once_and_not_before_its_slot():
    timers, rng, start = Timers(period=1.0), random.Random(0), now()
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
    timers, moment, done = Timers(period=1.0), now(), asyncio.Event()
    timers.call_at(moment, lambda: timers.call_at(moment, done.set))
    assert await asyncio.wait_for(done.wait(), 30)


async def test_a_failing_timer_is_reported_and_spares_the_others():
    timers, moment, done, reports = Timers(period=1.0), now(), asyncio.Event(), []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: reports.append(context))
    timers.call_at(moment, lambda: 1 / 0)
    timers.call_at(moment, done.set)
    await asyncio.wait_for(done.wait(), 30)
    assert [type(report["exception"]) for report in reports] == [ZeroDivisionError]
