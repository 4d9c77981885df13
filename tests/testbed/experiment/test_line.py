import random

import pytest

from gossip_learning.testbed.experiment.faults import Faults, Line, added_up
from support.processes import eventually


async def test_several_lines_add_up_to_one():
    settings = [Faults(), Faults(delay=(0.02, 0.02)), Faults(drop=1)]
    lines, arrived = [Line(faults, random.Random(0)) for faults in settings], []
    for line, count in zip(lines, (3, 1, 5), strict=True):
        for _ in range(count):
            line.carry(b"model", False, lambda *each: arrived.append(each), "sender")
    await eventually(lambda: arrived == [(b"model", "sender")] * 4)
    total = added_up([line.statistics() for line in lines])
    assert (total["offered"], total["dropped"], total["forwarded"]) == (9, 5, 4)
    longest = total["measured_delay"]["max"]
    assert longest >= 0.02
    assert total["measured_delay"] == pytest.approx({"min": 0, "mean": longest / 4, "max": longest})
    assert added_up([lines[2].statistics()])["measured_delay"] is None
