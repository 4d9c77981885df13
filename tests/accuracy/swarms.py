"""The swarms on which `ablation` measures a mechanism. They are small, to keep it to an hour."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.settings import Experiment, Faulty, Growth
from support import tables
from support.public_data import SETS, data, public_tables
from support.tasks import crowd, make_task

GROUPS = ["One record", "16 peers", "Uneven", "Growing", "Faulty", "Awkward"]
PEERS = 300
TEST_ROWS = 1000
FAULTS = [
    Faulty(0.2, "noise"),
    Faulty(0.2, "scaling"),
    Faulty(0.15, "negated"),
    Faulty(0.2, "boosted"),
    Faulty(0.2, "frozen"),
    Faulty(0.05, "colluding"),
    Faulty(0.001, "boasting"),
]


class Swarm(NamedTuple):
    group: str
    name: str
    dataset: Dataset
    experiment: Experiment = Experiment()
    after_cycle: Callable = lambda simulation, cycle: None
    # In place of the data's own trivial loss, where a broken value spoils that.
    trivial: float | None = None

    @property
    def traits(self):
        compiled = CompiledTask(self.dataset.task)
        traits = {self.dataset.task.learner.name, "classes" if compiled.classes else "numbers"}
        traits |= {"sparse" for span in compiled.layout.spans if span.sparse}
        traits |= set() if self.group in GROUPS[:2] else {"hard"}
        return traits | ({"noisy"} if self.experiment.epsilon else set())


def public(name, learner="auto", **options):
    train, *test = data(*SETS[name])
    held_out = {"test": test[1]} if test else {"test_rows": TEST_ROWS if "/" in str(train) else 100}
    return load(DataOptions(str(train), **held_out, **options), {"learner": {"name": learner}})


def swarms():
    for swarm in (*_tables(), *_uneven(), *_faulty(), *_awkward(), *_hidden()):
        assert swarm.dataset.baseline  # fitted once, before the processes part
        yield swarm


def _tables():
    for name, rows, options in public_tables():
        single = replace(options, peers=min(rows - options.test_rows, PEERS))
        yield Swarm("One record", name, load(single))
        each = min((rows - options.test_rows) // 16, 64)
        yield Swarm(
            "16 peers", f"{name} on 16", load(replace(options, peers=16, records_per_peer=each))
        )


def _uneven():
    for poor, rich in ((20, 3), (60, 1)):
        # Sixty records say one thing and sixty the other, so the right answer is an even chance.
        small, large = ({"features": [1, 1], "label": label} for label in ("small", "large"))
        shares = [[dict(small) for _ in range(60 // rich)] for _ in range(rich)]
        shares += [[dict(large) for _ in range(60 // poor)] for _ in range(poor)]
        dataset = Dataset(make_task(), shares, [small, large])
        yield Swarm("Uneven", f"{rich} rich against {poor}", dataset)
    for name in ("spambase", "pendigits", "diabetes"):
        for deal in ("by-label", "zipf", "one-rich"):
            yield Swarm("Uneven", f"{name} {deal}", public(name, peers=16, deal=deal))
        growth = Experiment(250, grow=Growth(16, 150))
        yield Swarm("Growing", f"{name} growing", public(name, peers=PEERS), growth)
        growth = Experiment(200, grow=Growth(PEERS * 2 // 3, 125))
        yield Swarm("Growing", f"{name} with newcomers", public(name, peers=PEERS), growth)


def _faulty():
    for name in ("phishing", "diabetes"):
        dataset = public(name, peers=PEERS)
        for faulty in FAULTS:
            yield Swarm("Faulty", f"{name} {faulty.kind}", dataset, Experiment(faulty=faulty))


def _awkward():
    def diverge(simulation, cycle):
        if cycle == 10:
            tables.diverge(simulation.population, np.random.default_rng(0))

    for kind in tables.AWKWARD:
        for peers in (10, PEERS):
            dataset, trivial = tables.awkward(kind, peers), 1.5 if "broken" in kind else None
            yield Swarm("Awkward", f"{kind} on {peers}", dataset, Experiment(170), trivial=trivial)
    yield Swarm("Awkward", "diverged", public("diabetes"), Experiment(170), diverge)
    for name in ("spambase", "diabetes"):
        dataset = public(name, peers=PEERS)
        yield Swarm("Awkward", f"{name} delayed", dataset, Experiment(200, drop=0.5, delay=(1, 10)))
        yield Swarm("Awkward", f"{name} flipped", dataset, Experiment(250, flip_labels_at=120))
    for name, epsilon, peers in (
        ("phishing", 4, 2000),
        ("spambase", 8, 2000),
        ("diabetes", 1, PEERS),
    ):
        dataset = public(name, peers=peers, ranges=True)
        yield Swarm("Awkward", f"{name} at ε = {epsilon}", dataset, Experiment(epsilon=epsilon))
    yield Swarm("Awkward", "two columns at ε = 4", crowd(1000), Experiment(epsilon=4))
    yield Swarm("Awkward", "reuters", public("reuters", peers=100, records_per_peer=4))
    for classes in (2, 4):
        dataset = tables.generated(4, 80, PEERS, classes)
        yield Swarm("Awkward", f"80 columns, {classes} classes", dataset)


def _hidden():
    for name in ("pendigits", "phishing", "diabetes"):
        dataset = public(name, "mlp", peers=PEERS)
        yield Swarm("One record", f"{name} mlp", dataset, Experiment(200))
        yield Swarm("Growing", f"{name} mlp growing", dataset, Experiment(300, grow=Growth(3, 200)))
        yield Swarm("Faulty", f"{name} mlp negated", dataset, Experiment(faulty=FAULTS[2]))
        yield Swarm(
            "Uneven", f"{name} mlp by-label", public(name, "mlp", peers=16, deal="by-label")
        )
