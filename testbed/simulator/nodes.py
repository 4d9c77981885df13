"""The reference engine: drives the real node, datagrams and all, on virtual time."""

import heapq
import itertools

import numpy as np

from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.per_peer import stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import Address, from_ip
from gossip_learning.protocol.wire.message import VIEW, unpack
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.audit import Audit
from gossip_learning.testbed.experiment.bootstrap import Bootstrap, Matchings
from gossip_learning.testbed.experiment.faults import Channel
from gossip_learning.testbed.experiment.population import Population, Sample
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.limits import collector_paused

_FIRST_HOST = 127 << 24


class NodeSimulation:
    def __init__(self, dataset: Dataset, experiment: Experiment, matching: bool = False) -> None:
        count = len(dataset.shares)
        self.period = experiment.period or dataset.task.period
        compiled, owners = CompiledTask(dataset.task), dataset.own_test_rows
        self.population = Population(
            compiled, experiment, range(count), dataset.shares, count, owners=owners
        )
        self.nodes = [self.population.create_node(n, self.period) for n in range(count)]
        self.addresses = [from_ip((_FIRST_HOST + n + 1).to_bytes(4), 7470) for n in range(count)]
        self._channel = Channel(experiment.faults(self.period), experiment.rng("faults"))
        self.tally = self._channel.tally
        self.audit = Audit(compiled, dataset, experiment) if experiment.audit else None
        self._experiment = experiment
        self._places = {address: place for place, address in enumerate(self.addresses)}
        self._ticks = sorted((node.next_tick, place) for place, node in enumerate(self.nodes))
        self._in_flight: list[tuple[float, int, int, Address, bytes]] = []
        self._order = itertools.count()
        self._matchings = Matchings(experiment, count) if matching and count > 1 else None
        self._faulty = experiment.has_faults
        self._absences = experiment.has_absences
        bootstrap = Bootstrap(experiment, count, experiment.generator("membership"))
        for place, node in enumerate(self.nodes):
            bootstrap.connect(node, place, self.addresses, 0)

    @collector_paused()
    def run_until(self, cycle: int) -> None:
        """In the last cycle, run on until every peer has sent as often as the others."""
        ticks, in_flight, last = self._ticks, self._in_flight, self._experiment.cycles
        end = float("inf") if cycle == last else cycle * self.period
        while ticks and ticks[0][0] < end:
            now, place = ticks[0]
            while in_flight and in_flight[0][0] <= now:
                arrival, _, receiver, source, datagram = heapq.heappop(in_flight)
                self._deliver(arrival, receiver, source, datagram)
            node = self.nodes[place]
            if self._is_away(place, now):
                node.schedule_next_tick(now)
            else:
                self._send(now, place, node.tick(now, self._match(place, node.counters.cycle)))
            if node.counters.cycle == last:
                heapq.heappop(ticks)
            else:
                heapq.heapreplace(ticks, (node.next_tick, place))
        self.population.host.learn()

    def sample(self, cycle: int) -> Sample:
        return self.population.sample_nodes(cycle, SAMPLED_PEERS, self.nodes)

    def _send(self, now: float, sender: int, outgoing: Outgoing) -> None:
        source, carried = self.addresses[sender], []
        for target, datagram in outgoing:
            place = self._places[target]
            if not self._faulty:
                carried.append(True)
                self._deliver(now, place, source, datagram)
                continue
            cut = self._experiment.separates(sender, place, now / self.period)
            carried.append(bool(copies := self._channel.transmit(datagram, cut)))
            for delay, copy in copies:
                heapq.heappush(
                    self._in_flight, (now + delay, next(self._order), place, source, copy)
                )
        if self.audit:
            self._read(self.audit, sender, outgoing, carried)

    def _read(self, audit: Audit, sender: int, outgoing: Outgoing, carried: list[bool]) -> None:
        """Gives the audit each message as it is in its datagrams."""
        framer, layout = self.nodes[sender].framer, self.population.compiled.layout
        parts = [unpack(framer.unwrap(datagram), layout.codecs) for _, datagram in outgoing]
        for _, group in itertools.groupby(zip(parts, carried, strict=True), lambda p: p[0].serial):
            slices, flags = list(layout.initial), np.full((2, len(layout.initial), 1), False)
            for part, is_carried in group:
                for index, model in part.slices.items():
                    slices[index], flags[:, index, 0] = model, (True, is_carried)
            ends = np.array([[sender], [self._places[part.destination]]])
            audit.count_quiet(ends[0, : bool(part.quiet) and part.kind != VIEW])
            rows = [stacked([model]) for model in slices]
            audit.read(ends[0], ends[1], rows, flags[0], flags[1], part.kind == VIEW)

    def _deliver(self, now: float, place: int, source: Address, datagram: bytes) -> None:
        if self._is_away(place, now):
            return
        if reply := self.nodes[place].receive(now, datagram, source):
            self._send(now, place, reply)

    def _is_away(self, place: int, now: float) -> bool:
        return self._absences and not self.population.online(now / self.period)[place]

    def _match(self, place: int, cycle: int) -> Address | None:
        return self.addresses[self._matchings.successors(cycle)[place]] if self._matchings else None
