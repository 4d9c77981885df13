"""Reuters over real UDP, where a model takes 20 datagrams. The test prints its figures."""

import pytest

from support.processes import testbed_json
from support.public_data import SETS, data
from support.tasks import errors

pytestmark = pytest.mark.timeout(1200)


@pytest.mark.parametrize(
    ("peers", "drop", "cycles", "target"),
    [
        pytest.param(100, 0.5, 50, 0.05, marks=pytest.mark.accuracy),
        pytest.param(2000, 0, 30, 0.04, marks=pytest.mark.slow),
        pytest.param(2000, 0.5, 50, 0.05, marks=pytest.mark.slow),
    ],
)
def test_udp_reuters(peers, drop, cycles, target):
    options = ["--peers", peers, "--deal", "even", "--drop", drop, "--cycles", cycles]
    result = testbed_json("run", *data(*SETS["reuters"]), *options)
    print("\n", errors(result), result["memory_bytes"] >> 20, "MiB", result["largest_datagram"])
    assert errors(result)[cycles] <= target
    assert result["largest_datagram"] <= 1200
    assert result["memory_bytes"] < 2 << 30
