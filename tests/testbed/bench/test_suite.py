import pytest

from support.processes import testbed_json


@pytest.mark.swarms
def test_the_benchmark_measures_everything_beside_its_floor():
    figures = testbed_json("bench", "iris", "--quick", "--peers", 50)
    for key in (
        "floor_us_per_datagram",
        "udp_us_per_datagram_auto",
        "simulated_us_per_datagram_auto",
        "nodes_us_per_datagram_auto",
        "daemon_us_per_datagram_auto",
        "predictions_per_second",
        "daemon_resident_mib",
    ):
        assert figures[key] > 0
