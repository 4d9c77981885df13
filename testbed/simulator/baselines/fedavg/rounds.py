"""A server's rounds on a faulty network, and the choice of its best settings.

A round lasts a whole number of cycles. The server sends its model to every peer that is online, and
at the round's end uses the answers that are back. Nothing is sent twice. Times are in periods.
"""

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.per_peer import Flags, Floats, Integers
from gossip_learning.protocol.wire.frame import MIN_SIZE
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.faults import Tally
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.results import OnPoint, Recorder, Result
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.simulator.baselines.fedavg.server import Choice, Problem, Server

# Bytes. In a change that leaves columns out, a column's number takes as many.
WEIGHT_SIZE = 4
# For a partition, the server is on the side of this peer.
SERVER = 0


class Links:
    """Between the server and each peer. A message of several datagrams is lost as one."""

    def __init__(self, experiment: Experiment, max_datagram: int) -> None:
        self.totals: Counter[str] = Counter()
        self.tally, self.largest_datagram = Tally(), 0
        self._experiment, self._room = experiment, max_datagram - MIN_SIZE
        self._generator = experiment.generator("faults")

    def datagrams(self, sizes: Integers) -> Integers:
        return -(-sizes // self._room)

    def transmit(self, peers: Flags, sizes: Integers, times: Floats) -> Floats:
        """For every peer, when its message arrives. That is infinite if none does."""
        experiment, count = self._experiment, len(peers)
        cut = peers & experiment.separates(SERVER, np.arange(count), times)
        intact = (1 - experiment.drop) * (1 - experiment.corrupt)
        dropped = peers & ~cut & (self._generator.random(count) >= intact)
        datagrams = self.datagrams(sizes)
        sent = int(datagrams[peers].sum())
        self.totals.update(sent=sent, sent_bytes=int(sizes[peers].sum()) + MIN_SIZE * sent)
        largest = np.minimum(sizes[peers], self._room) + MIN_SIZE
        self.largest_datagram = int(largest.max(initial=self.largest_datagram))
        self.tally.offered += sent
        self.tally.partitioned += int(datagrams[cut].sum())
        self.tally.dropped += int(datagrams[dropped].sum())
        arrivals = times + self._generator.uniform(*experiment.delay, count)
        return np.where(peers & ~cut & ~dropped, arrivals, np.inf)


class Federation:
    """One run with one choice of settings. Every choice meets the same faults."""

    def __init__(
        self, dataset: Dataset, experiment: Experiment, problem: Problem, choice: Choice, wait: int
    ) -> None:
        """The server gives each round `wait` cycles."""
        self._dataset, self._experiment, self._problem = dataset, experiment, problem
        self._wait, self._server = wait, Server(problem, choice)
        self.links = Links(experiment, dataset.task.max_datagram)
        count = len(problem.sizes)
        self._online = experiment.attendance(range(count))
        self._down = np.full(count, WEIGHT_SIZE * math.prod(problem.shape))
        self._up = self._down
        if problem.compiled.encoder.sparse_features:
            used = np.bincount(problem.by_peer[1], minlength=count)
            self._up = np.minimum(self._down, WEIGHT_SIZE * used * (problem.shape[1] + 1))
        # The round of the model that each peer holds, or 0, and those models.
        self._round, self._held = 0, np.zeros(count, np.intp)
        self._models: dict[int, Formula] = {}
        # When the round's model reaches each peer, and when its answer reaches the server.
        self._arrivals: Floats = np.zeros(count)
        self._answers: Floats = np.full(count, np.inf)

    def checkpoints(self) -> Iterator[tuple[Sample, float]]:
        """Each with the loss of the server's model on the training rows."""
        experiment, generator = self._experiment, self._experiment.generator("panel")
        started = time.thread_time()
        for cycle in range(1, (experiment.cycles or 0) + 1):
            online = self._online(cycle)
            self._answer(cycle, online)
            if cycle % self._wait == 0:
                self._next_round(cycle, online)
            if experiment.is_checkpoint(cycle):
                sample = self._sample(cycle, online, generator)
                sample.cpu_seconds = time.thread_time() - started
                yield sample, self._problem.loss(self._server.weights)

    def _answer(self, cycle: int, online: Flags) -> None:
        due = self._arrivals <= cycle
        self._take(due & online)
        sent = self.links.transmit(due & online, self._up, np.minimum(self._arrivals, cycle))
        self._answers = np.minimum(self._answers, sent)
        self._arrivals[due] = np.inf

    def _next_round(self, cycle: int, online: Flags) -> None:
        answered = self._answers <= cycle
        self._count_received(self._up[answered])
        self._server.aggregate(answered)
        self._round += 1
        self._models = {n: self._models[n] for n in np.unique(self._held).tolist() if n}
        self._models[self._round] = self._problem.formula(self._server.weights)
        self._answers[:] = np.inf
        self._arrivals = self.links.transmit(online, self._down, np.full(len(online), cycle))
        self._take(self._arrivals <= cycle)

    def _take(self, peers: Flags) -> None:
        self._count_received(self._down[peers & (self._held != self._round)])
        self._held[peers] = self._round

    def _count_received(self, sizes: Integers) -> None:
        self.links.totals["received"] += int(self.links.datagrams(sizes).sum())

    def _sample(self, cycle: int, online: Flags, generator: np.random.Generator) -> Sample:
        def cache(peer: int) -> list[Formula]:
            held = self._held[peer]
            return [self._models[held] if held else self._problem.own_model(peer)]

        chosen = generator.permutation(np.flatnonzero(online | ~online.any()))[:SAMPLED_PEERS]
        sample = Sample(cycle, [*map(cache, chosen.tolist())])
        sample.own = {peer: cache(peer) for peer in self._dataset.own_test_rows}
        sample.totals.update(self.links.totals, peers=len(online), online=int(online.sum()))
        sample.largest_datagram = self.links.largest_datagram
        return sample


def federate(dataset: Dataset, experiment: Experiment, on_point: OnPoint | None) -> Result:
    """The best run is the one with the least training loss, so the test rows choose nothing."""
    problem, (low, high) = Problem(dataset), experiment.delay
    # Long enough for half of the answers, or for all of them.
    waits = sorted({max(math.ceil(time), 1) for time in (low + high, 2 * high)})
    grid = [(choice, wait) for choice in problem.grid() for wait in waits]

    def score(settings: tuple[Choice, int]) -> float:
        with np.errstate(all="ignore"):  # some steps are too long
            run = Federation(dataset, experiment, problem, *settings)
            losses = np.array([loss for _, loss in run.checkpoints()])
            return float(np.nan_to_num(np.log(losses[len(losses) // 2 :]).sum(), nan=np.inf))

    choice, wait = min(grid, key=score)
    recorder = Recorder(dataset, experiment, on_point, formulas_for=problem.compiled)
    best = Federation(dataset, experiment, problem, choice, wait)
    for sample, _ in best.checkpoints():
        recorder.record(sample)
    chosen = choice._asdict() | {"cycles_per_round": wait, "tried": len(grid)}
    faults = {"faults": asdict(best.links.tally)} if experiment.has_faults else {}
    return recorder.result({"engine": "arrays", "fedavg": chosen, **faults})
