"""Federated averaging with server momentum, as a fair rival. Times are in periods.

It learns a user's `Model`, or else the central model: logistic or least-squares regression, on
columns that are scaled centrally. Unlike gossip, it gets the best of a grid of settings.

A round lasts a whole number of cycles. The server sends its model to every peer that is online,
and each takes some gradient steps on all its records. Nothing is sent twice. The server averages
the changes that are back in time, weighted by records, and applies that with Nesterov's momentum.
"""

import itertools
import math
from collections import Counter
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from gossip_learning.protocol.errors import LearnerError
from gossip_learning.protocol.learning.predictor import probabilities
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.optimiser.descent import mean_gradient
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.per_peer import Flags, Floats, Indices, Integers
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.spellings import MAX_VALUE
from gossip_learning.protocol.wire.frame import MIN_SIZE
from gossip_learning.testbed.data.central_model import as_central, log_loss
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.matrix import SPARSE_GAIN, Scaling, labels_of, rows_of
from gossip_learning.testbed.data.regression import loss_and_slopes
from gossip_learning.testbed.experiment.documents import OnPoint, Result
from gossip_learning.testbed.experiment.faults import Tally
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.results import Recorder
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment

# A step of 1 is the inverse of the loss's greatest curvature. That of the logistic loss falls as
# the model improves, so it bears longer steps. These are reached by doubling in each round.
STEPS_FOR_NUMBERS = (1 / 64, 1 / 16, 1 / 4, 1)
STEPS_FOR_CLASSES = (1 / 4, 1, 4, 16)
MOMENTA = (0.6, 0.9)
LOCAL_STEPS = (1, 5)
POWER_ITERATIONS = 20
# A user's model is costly, so each setting is tried for only so many rounds.
TRIAL_ROUNDS = 20
WEIGHTS_AT_ONCE = 1 << 22
# Bytes. In a change that leaves columns out, a column's number takes as many.
WEIGHT_SIZE = 4
# For a partition, the server is on the side of this peer.
SERVER = 0


class Choice(NamedTuple):
    step: float
    momentum: float
    local_steps: int
    cycles_per_round: int = 1


class Problem:
    """All peers' records as one matrix, with a last column of ones for the bias."""

    def __init__(self, dataset: Dataset) -> None:
        self.compiled = compiled = as_central(dataset.task)
        records = [record for share in dataset.shares for record in share]
        self.sizes = np.array([len(share) for share in dataset.shares])
        self.holders = np.repeat(np.arange(len(self.sizes)), self.sizes)
        rows, labels = rows_of(compiled, records), labels_of(compiled, records)
        self._scaling, ones = Scaling.of(rows.dense), np.ones((len(records), 1))
        x = self._scaling.matrix(rows, compiled.encoder.width)
        self.x = sparse.hstack([x, ones], "csr") if sparse.issparse(x) else np.hstack([x, ones])
        self.classes, self._penalty = len(compiled.classes), dataset.baseline.baseline_penalty
        # A number to predict is centered, like the columns.
        self._offset = 0.0 if self.classes else labels.mean()
        self.labels: Floats = labels - self._offset
        self.shape = self.x.shape[1], self.classes if self.classes > 2 else 1
        self.first = np.zeros(self.shape)

    @cached_property
    def curvature(self) -> float:
        vector, length = np.random.default_rng(0).normal(size=self.shape[0]), 1.0
        for _ in range(POWER_ITERATIONS):
            vector = self.x.T @ (self.x @ (vector / length)) / len(self.holders)
            length = float(np.linalg.norm(vector))
        return length * (1 / 2 if self.classes > 2 else 1 / 4 if self.classes else 1)

    @cached_property
    def by_peer(self) -> tuple[Any, Indices]:
        """The matrix with a copy of each column for every peer that uses it, and those peers."""
        entries = sparse.coo_array(self.x)
        pairs = self.holders[entries.row] * self.shape[0] + entries.col
        used, columns = np.unique(pairs, return_inverse=True)
        return sparse.csr_array((entries.data, (entries.row, columns))), used // self.shape[0]

    def slopes(self, scores: Floats, rows: slice = slice(None)) -> Floats:
        """The loss's derivative by each record's scores."""
        return loss_and_slopes(scores, self.labels[rows], self.classes)[1]

    def loss(self, weights: Floats) -> float:
        """The central model's objective, for one record."""
        total = loss_and_slopes(self.x @ weights, self.labels, self.classes)[0]
        return float(total + self._penalty * np.square(weights[:-1]).sum() / 2) / len(self.labels)

    def own_model(self, peer: int) -> Formula:
        """One step on its own records, which is also what a gossip peer starts with."""
        rows = slice(*self.holders.searchsorted([peer, peer + 1]))
        slopes = self.slopes(np.zeros((self.sizes[peer], self.shape[1])), rows) / self.sizes[peer]
        return self.formula(-(self.x[rows].T @ slopes) / self.curvature)

    def formula(self, weights: Floats) -> Formula:
        center, scale, _ = self._scaling
        gains = np.where(np.arange(len(weights) - 1) < len(center), 1, SPARSE_GAIN)
        return Formula(weights[:-1].T * gains, weights[-1] + self._offset, center, scale, MAX_VALUE)

    def change(self, weights: Floats, answered: Flags, step: float, local_steps: int) -> Floats:
        """The mean of these peers' changes, by their records."""
        counts, scores = answered[self.holders][:, None], self.x @ weights
        # A peer's change is a sum of its records, so their factors are all that needs keeping.
        factors = -step * self.slopes(scores)
        for _ in range(local_steps - 1):
            own, sizes = self.by_peer[0], self.sizes[self.holders][:, None]
            factors -= step * self.slopes(scores + own @ (own.T @ (factors / sizes)))
        change: Floats = self.x.T @ (factors * counts) / counts.sum()
        # The central model's penalty, in a form that no step can overshoot.
        penalty = self._penalty * step * local_steps / len(counts)
        change[:-1] -= weights[:-1] * penalty / (1 + penalty)
        return change


class OwnProblem:
    """What a server needs of a user's `Model`, as `Problem` is of a linear one."""

    def __init__(self, compiled: CompiledTask, dataset: Dataset, experiment: Experiment) -> None:
        layout = cast(FlatLayout, compiled.layout)
        shares = [[*map(compiled.encoder.example, share)] for share in dataset.shares]
        self._layout, self._records = layout, Records(layout, experiment.rng("batches"), shares)
        self._rows = rows_of(compiled, dataset.train)
        self._labels = labels_of(compiled, dataset.train)
        self.compiled, self.sizes, self.formula = compiled, self._records.held, layout.formula
        self.first, self.curvature = layout.first, layout.squared_slope / 4

    def loss(self, weights: Floats) -> float:
        try:
            scores = self.formula(weights).scores(self._rows)
        except LearnerError:  # it has diverged
            return np.inf
        if self.compiled.classes:
            return log_loss(probabilities(scores), self._labels)
        return float(np.mean((scores[:, 0] - self._labels) ** 2))

    def own_model(self, peer: int) -> Formula:
        return self.formula(self.first)

    def change(self, weights: Floats, answered: Flags, step: float, local_steps: int) -> Floats:
        layout, records, peers = self._layout, self._records, np.flatnonzero(answered * self.sizes)
        change, shares = 0 * weights, (self.sizes / self.sizes[peers].sum()).astype(np.float32)
        for some in np.array_split(peers, 1 + len(peers) * len(weights) // WEIGHTS_AT_ONCE):
            for (rows,) in records.by_group(some):
                points = np.tile(weights, (len(rows), 1))
                for _ in range(local_steps):
                    records.redraw(rows)
                    points -= step * mean_gradient(layout, points, records.blocks(rows))[0]
                change += shares[rows] @ (points - weights)
        pull = layout.penalty * (step * local_steps / int(self.sizes.sum()))
        change += (self.first - weights) * (pull / (1 + pull))
        return change


class Server:
    def __init__(self, problem: Problem | OwnProblem, choice: Choice) -> None:
        self.weights: Floats = problem.first
        self._problem, self._choice = problem, choice
        self._velocity, self._step = 0 * problem.first, 1.0

    def aggregate(self, answered: Flags) -> None:
        """End a round, in which these peers' changes arrived."""
        problem, choice = self._problem, self._choice
        if not problem.sizes[answered].any():
            return
        self._step = min(2 * self._step, choice.step)
        step = self._step / problem.curvature
        change = problem.change(self.weights, answered, step, choice.local_steps)
        self._velocity = choice.momentum * self._velocity + change
        self.weights = self.weights + choice.momentum * self._velocity + change


class Federation:
    """One run with one choice of settings. Every choice meets the same faults."""

    def __init__(
        self,
        dataset: Dataset,
        experiment: Experiment,
        problem: Problem | OwnProblem,
        choice: Choice,
    ) -> None:
        self._dataset, self._experiment, self._problem = dataset, experiment, problem
        self._choice, self._server = choice, Server(problem, choice)
        self._faults, self.tally = experiment.generator("faults"), Tally()
        self._totals: Counter[str] = Counter()
        self._room, self._largest_datagram = dataset.task.max_datagram - MIN_SIZE, 0
        count, self._panel = len(problem.sizes), experiment.generator("panel")
        self._online = experiment.attendance(range(count))
        # For each peer, the bytes of the model that it gets, and of the change that it sends.
        self._down = self._up = np.full(count, WEIGHT_SIZE * problem.first.size)
        if isinstance(problem, Problem) and problem.compiled.encoder.sparse_features:
            used = np.bincount(problem.by_peer[1], minlength=count)
            self._up = np.minimum(self._down, WEIGHT_SIZE * used * (problem.shape[1] + 1))
        # The round of the model that each peer holds, or 0, and those models.
        self._round, self._held = 0, np.zeros(count, np.intp)
        self._models: dict[int, Formula] = {}
        # When the round's model reaches each peer, and when its answer reaches the server.
        self._arrivals: Floats = np.zeros(count)
        self._answers: Floats = np.full(count, np.inf)

    def run_cycle(self, cycle: int) -> None:
        self._answer(cycle, online := self._online(cycle))
        if cycle % self._choice.cycles_per_round == 0:
            self._next_round(cycle, online)

    def score(self, cycles: int) -> float:
        """The lower the training loss at the later checkpoints, the less this is."""
        losses = []
        for cycle in range(1, cycles + 1):
            self.run_cycle(cycle)
            if self._experiment.is_checkpoint(cycle):
                losses.append(self._problem.loss(self._server.weights))
        return float(np.nan_to_num(np.log(losses[len(losses) // 2 :]).sum(), nan=np.inf))

    def _answer(self, cycle: int, online: Flags) -> None:
        due = self._arrivals <= cycle
        self._take(due & online)
        sent = self._transmit(due & online, self._up, np.minimum(self._arrivals, cycle))
        self._answers = np.minimum(self._answers, sent)
        self._arrivals[due] = np.inf

    def _next_round(self, cycle: int, online: Flags) -> None:
        answered = self._answers <= cycle
        self._totals["received"] += self._datagrams(self._up[answered])
        self._server.aggregate(answered)
        self._round += 1
        self._models = {n: self._models[n] for n in np.unique(self._held).tolist() if n}
        self._models[self._round] = self._problem.formula(self._server.weights)
        self._answers[:] = np.inf
        self._arrivals = self._transmit(online, self._down, np.full(len(online), cycle))
        self._take(self._arrivals <= cycle)

    def _take(self, peers: Flags) -> None:
        self._totals["received"] += self._datagrams(self._down[peers & (self._held != self._round)])
        self._held[peers] = self._round

    def _transmit(self, peers: Flags, sizes: Integers, times: Floats) -> Floats:
        """When each peer's message arrives, or infinity. Its datagrams are lost all or none."""
        experiment, count = self._experiment, len(peers)
        cut = peers & experiment.separates(SERVER, np.arange(count), times)
        intact = (1 - experiment.drop) * (1 - experiment.corrupt)
        dropped = peers & ~cut & (self._faults.random(count) >= intact)
        sent = self._datagrams(sizes[peers])
        self._totals.update(sent=sent, sent_bytes=int(sizes[peers].sum()) + MIN_SIZE * sent)
        largest = np.minimum(sizes[peers], self._room) + MIN_SIZE
        self._largest_datagram = int(largest.max(initial=self._largest_datagram))
        self.tally.offered += sent
        self.tally.partitioned += self._datagrams(sizes[cut])
        self.tally.dropped += self._datagrams(sizes[dropped])
        arrivals = times + self._faults.uniform(*experiment.delay, count)
        return np.where(peers & ~cut & ~dropped, arrivals, np.inf)

    def _datagrams(self, sizes: Integers) -> int:
        return int(np.ceil(sizes / self._room).sum())

    def sample(self, cycle: int) -> Sample:
        def cache(peer: int) -> list[Formula]:
            held = self._held[peer]
            return [self._models[held] if held else self._problem.own_model(peer)]

        online = self._online(cycle)
        chosen = self._panel.permutation(np.flatnonzero(online | ~online.any()))[:SAMPLED_PEERS]
        sample = Sample(cycle, [*map(cache, chosen)], largest_datagram=self._largest_datagram)
        sample.own = {peer: cache(peer) for peer in self._dataset.own_test_rows}
        sample.totals.update(self._totals, peers=len(online), online=int(online.sum()))
        return sample


def federate(dataset: Dataset, experiment: Experiment, on_point: OnPoint | None) -> Result:
    """The best run is the one with the least training loss, so the test rows choose nothing."""
    compiled, (low, high) = CompiledTask(dataset.task), experiment.delay
    is_own, cycles = compiled.has_users_model, experiment.cycles or 0
    problem = OwnProblem(compiled, dataset, experiment) if is_own else Problem(dataset)
    steps = STEPS_FOR_CLASSES if compiled.classes or is_own else STEPS_FOR_NUMBERS
    local_steps = LOCAL_STEPS if problem.sizes.max() > 1 else (1,)
    # Long enough for half of the answers, or for all of them.
    waits = sorted({max(math.ceil(time), 1) for time in (low + high, 2 * high)})
    grid = [Choice(*each) for each in itertools.product(steps, MOMENTA, local_steps, waits)]
    cycles = min(cycles, TRIAL_ROUNDS * waits[-1]) if is_own else cycles
    trial = partial(Federation, dataset, experiment, problem)
    with np.errstate(all="ignore"):  # some steps are too long
        choice = min(grid, key=lambda each: trial(each).score(cycles))
    recorder = Recorder(dataset, experiment, on_point, problem.compiled)
    best = trial(choice)
    for cycle in filter(experiment.is_checkpoint, recorder.timed(best.run_cycle)):
        recorder.record(best.sample(cycle))
    more: Result = {"engine": "arrays", "fedavg": choice._asdict() | {"tried": len(grid)}}
    return recorder.result(more | {"faults": asdict(best.tally)} if experiment.has_faults else more)
