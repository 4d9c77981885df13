from importlib.metadata import version

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.cluster.checks import blocked_udp, on_each
from gossip_learning.testbed.swarm.cluster.installation import difference, installation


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
        "UDP is blocked to x from a, b, c, d, e and 2 more, and from x to c, "
        "and in 1 more of the directions between hosts"
    )


def test_the_same_release_with_other_source_or_another_dask_is_refused():
    release, same = version("gossip-learning"), installation()
    assert difference(release, same) is None
    assert "also numbered" in difference(release, same._replace(source="other"))
    assert f"distributed=={same.dask}" in difference(release, same._replace(dask="1.0"))
    assert "No module named 'x'" in difference(release, "No module named 'x'")
