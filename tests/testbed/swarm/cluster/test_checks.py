import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.cluster.checks import (
    blocked_udp,
    installation,
    on_each,
    require_the_same,
)


async def test_one_error_names_every_host_at_fault():
    async def step(problem):
        if problem:
            raise InputError(problem)

    with pytest.raises(InputError, match=r"^a, d: no SSH\. c: too old$"):
        await on_each(
            dict(zip("abcd", map(step, ["no SSH", "", "too old", "no SSH"]), strict=True))
        )


def test_the_host_behind_the_firewall_is_named_first():
    pairs = [("a", "b"), *((sender, "x") for sender in "abcdefg"), ("x", "c")]
    assert blocked_udp(pairs).problem == (
        "UDP is blocked from a to x, from b to x, from c to x, from d to x, from e to x, "
        "from f to x, from g to x, from x to c and 1 more"
    )


async def test_another_release_or_source_or_dask_is_refused():
    same = await installation()
    await require_the_same(same._replace(numpy="1.0", python="another"))
    problems = {"release": "has version 1.0 of gossip-learning", "source": "also numbered"}
    for part, problem in (problems | {"dask": f"distributed=={same.dask}"}).items():
        with pytest.raises(InputError, match=problem):
            await require_the_same(same._replace(**{part: "1.0"}))
