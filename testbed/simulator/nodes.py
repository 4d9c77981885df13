"""Drives the real node, datagrams and all, on virtual time. The same seed gives the same curve."""

import heapq
import itertools
import time
from dataclasses import asdict

from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import Address, from_ip
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.faults import Channel
from gossip_learning.testbed.experiment.population import Population
from gossip_learning.testbed.experiment.results import OnPoint, Recorder, Result
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment

_FIRST_HOST = 127 << 24


class Simulation:
    """With `matching`, each cycle's targets are a random permutation of the peers."""

    def __init__(self, dataset: Dataset, experiment: Experiment, matching: bool = False) -> None:
        count = len(dataset.shares)
        self.period = experiment.period or dataset.task.period
        self.population = Population(
            CompiledTask(dataset.task), experiment, range(count), dataset.shares
        )
        self.nodes = [self.population.create_node(0.0, self.period) for _ in range(count)]
        self.addresses = [from_ip((_FIRST_HOST + n + 1).to_bytes(4), 7470) for n in range(count)]
        self.channel = Channel(experiment.faults(self.period), experiment.rng("faults"))
        self.killed: set[int] = set()
        self._experiment = experiment
        self._places = {address: place for place, address in enumerate(self.addresses)}
        self._ticks = sorted((node.next_tick, place) for place, node in enumerate(self.nodes))
        self._in_flight: list[tuple[float, int, int, Address, bytes]] = []
        self._order = itertools.count()
        self._matching = matching and count > 1
        self._matchings: dict[int, list[int]] = {}
        self._faulty = experiment.has_faults
        self._churning = experiment.churn is not None
        for place, node in enumerate(self.nodes):
            if experiment.bootstrap == "random":
                view = [self.addresses[other] for other in experiment.first_view(place, count)]
                node.membership.introduce(view, 0)
            elif place:
                node.membership.contacts.seeds = self.addresses[:1]

    def run_until(self, cycle: int) -> None:
        """In the last cycle, run on until every peer has sent as often as the others."""
        ticks, in_flight, last = self._ticks, self._in_flight, self._experiment.cycles
        end = float("inf") if cycle == last else cycle * self.period
        while ticks:
            now, place = ticks[0]
            if now >= end:
                break
            while in_flight and in_flight[0][0] <= now:
                arrival, _, receiver, source, datagram = heapq.heappop(in_flight)
                self._deliver(arrival, receiver, source, datagram)
            node = self.nodes[place]
            if (self._churning or self.killed) and not self._is_online(place, now):
                node.skip_tick(now)
            else:
                target = self._match(place, node.counters.cycle) if self._matching else None
                self._send(now, place, node.tick(now, target))
            if node.counters.cycle == last:
                heapq.heappop(ticks)
            else:
                heapq.heapreplace(ticks, (node.next_tick, place))

    def _send(self, now: float, sender: int, outgoing: Outgoing) -> None:
        source = self.addresses[sender]
        for target, datagram in outgoing:
            place = self._places[target]
            if not self._faulty:
                self._deliver(now, place, source, datagram)
                continue
            for delay, copy in self.channel.transmit(datagram, self._is_cut(now, sender, place)):
                heapq.heappush(
                    self._in_flight, (now + delay, next(self._order), place, source, copy)
                )

    def _deliver(self, now: float, place: int, source: Address, datagram: bytes) -> None:
        if (self._churning or self.killed) and not self._is_online(place, now):
            return
        if reply := self.nodes[place].receive(now, datagram, source):
            self._send(now, place, reply)

    def _is_online(self, place: int, now: float) -> bool:
        return place not in self.killed and self.population.is_online(place, now / self.period)

    def _is_cut(self, now: float, a: int, b: int) -> bool:
        start, end = self._experiment.partition or (0, 0)
        return start <= now / self.period < end and a % 2 != b % 2

    def _match(self, place: int, cycle: int) -> Address:
        if cycle not in self._matchings:
            ring = list(range(len(self.nodes)))
            self._experiment.rng(f"matching {cycle}").shuffle(ring)
            following = dict(zip(ring, ring[1:] + ring[:1], strict=True))
            self._matchings[cycle] = [following[peer] for peer in range(len(ring))]
            self._matchings.pop(cycle - 50, None)
        return self.addresses[self._matchings[cycle][place]]


def simulate(
    dataset: Dataset,
    experiment: Experiment,
    on_point: OnPoint | None = None,
    matching: bool = False,
) -> Result:
    recorder = Recorder(dataset, experiment, on_point)
    simulation = Simulation(dataset, experiment, matching)
    cpu_seconds = 0.0
    for cycle in range(1, (experiment.cycles or 0) + 1):
        started = time.thread_time()
        simulation.run_until(cycle)
        cpu_seconds += time.thread_time() - started
        if experiment.is_checkpoint(cycle):
            sample = simulation.population.sample(cycle, SAMPLED_PEERS)
            sample.cpu_seconds = cpu_seconds
            recorder.record(sample)
        if cycle == experiment.flip_labels_at:
            simulation.population.flip_labels()
    faults = {"faults": asdict(simulation.channel.tally)} if experiment.has_faults else {}
    return recorder.result({"period": simulation.period, **faults})
