import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.swarm import host
from gossip_learning.testbed.swarm.host import place
from gossip_learning.testbed.swarm.machine import Capacity, Machine
from gossip_learning.testbed.swarm.worker import Hosting
from support.tasks import crowd


class Timed(Machine):
    def __init__(self, hardware, seconds_a_peer=0.0):
        super().__init__(Capacity(open_files=1024, cores=4, hardware=hardware, hardware_cores=4))
        self.name, self.ip, self._seconds = hardware, "127.0.0.1", seconds_a_peer

    async def call(self, function, *arguments):
        return self._seconds, 0


@given(st.integers(1, 9), st.integers(1, 900), st.none() | st.integers(1, 5))
def test_every_peer_has_one_place_and_the_machines_have_equal_parts(count, peers, workers):
    hosts = place([Timed(str(n)) for n in range(count)], peers, 1, workers)
    parts = [part for host in hosts for part in host.workers.values()]
    assert all(parts)
    assert [number for part in parts for number in part] == [*range(peers)]
    assert {len(each.numbers) for each in hosts} <= {peers // count, peers // count + 1}


def test_a_host_has_only_so_many_ports():
    with pytest.raises(InputError, match="pi1 would host 25000 peers"):
        place([Timed("pi1"), Timed("pi2")], 50_000, 1, None)


async def test_the_period_suits_the_slowest_machine_and_shared_cores():
    async def period(*machines):
        hosts = place(machines, 16, 1, workers=4)
        return await host.choose_period(crowd(16), Experiment(), hosts, Hosting())

    assert await period(Timed("a", 0.1), Timed("b", 0.1)) == 0.4
    assert await period(Timed("a", 0.1), Timed("b", 0.5)) == 2.0
    assert await period(Timed("a", 0.1), Timed("a", 0.1)) == 0.8
