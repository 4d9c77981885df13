"""The swarms on which `ablation` measures a mechanism. They are small, to keep it short."""

from dataclasses import replace
from typing import NamedTuple

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.settings import Experiment, Faulty, Growth
from support import tables
from support.public_data import SETS, data, public_tables
from support.tasks import crowd, make_task

GROUPS = ["One record", "16 peers", "Uneven", "Growing", "Faulty", "Awkward"]
PEERS = 300
CYCLES = 200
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
    experiment: Experiment = Experiment(CYCLES)
    # In place of the data's own trivial loss, where a broken value spoils that.
    trivial: float | None = None

    @property
    def traits(self):
        compiled = CompiledTask(self.dataset.task)
        kind = "noisy" if self.experiment.epsilon else self.dataset.task.learner.name
        kind = "sparse" if compiled.layout.spans[-1].sparse else kind
        traits = {kind, "classes" if compiled.classes else "numbers"}
        return traits | (set() if self.group in GROUPS[:2] else {"hard"})


def public(name, learner="auto", **options):
    train, *test = data(*SETS[name])
    held_out = {"test": test[1]} if test else {"test_rows": TEST_ROWS if "/" in str(train) else 100}
    return load(DataOptions(str(train), **held_out, **options), {"learner": {"name": learner}})


def swarms():
    for swarm in (*_tables(), *_uneven(), *_faulty(), *_awkward(), *_hidden()):
        assert swarm.dataset.baseline  # fitted once, before the processes part
        yield swarm


def _tables():
    """The tables take the two shapes in turn. The one with 32 classes would take as long as ten."""
    for number, (name, rows, options) in enumerate(public_tables()):
        records = rows - options.test_rows
        if name == "leaf_id_flavia":
            continue
        if number % 2 == 0:
            options = replace(options, peers=16, records_per_peer=min(records // 16, 64))
            yield Swarm("16 peers", f"{name} on 16", load(options))
        else:
            yield Swarm("One record", name, load(replace(options, peers=min(records, PEERS))))


def _uneven():
    for poor, rich in ((20, 3), (60, 1)):
        # Sixty records say one thing and sixty the other, so the right answer is an even chance.
        small, large = ({"features": [1, 1], "label": label} for label in ("small", "large"))
        shares = [[dict(small) for _ in range(60 // rich)] for _ in range(rich)]
        shares += [[dict(large) for _ in range(60 // poor)] for _ in range(poor)]
        dataset = Dataset(make_task(), shares, [small, large])
        yield Swarm("Uneven", f"{rich} rich against {poor}", dataset)
    for name in ("pendigits", "diabetes"):
        for deal in ("by-label", "zipf", "one-rich"):
            yield Swarm("Uneven", f"{name} {deal}", public(name, peers=16, deal=deal))
        growth = Experiment(200, grow=Growth(16, 100))
        yield Swarm("Growing", f"{name} growing", public(name, peers=PEERS), growth)
    growth = Experiment(200, grow=Growth(PEERS * 2 // 3, 125))
    yield Swarm("Growing", "spambase with newcomers", public("spambase", peers=PEERS), growth)


def _faulty():
    for name, faults in (("phishing", FAULTS), ("diabetes", FAULTS[:3])):
        dataset = public(name, peers=PEERS)
        for faulty in faults:
            experiment = Experiment(CYCLES, faulty=faulty)
            yield Swarm("Faulty", f"{name} {faulty.kind}", dataset, experiment)


def _awkward():
    for kind, peers in zip(tables.AWKWARD, [PEERS, PEERS, 10, 10, PEERS], strict=True):
        dataset, trivial = tables.awkward(kind, peers), 1.5 if "broken" in kind else None
        yield Swarm("Awkward", f"{kind} on {peers}", dataset, trivial=trivial)
    dataset = public("diabetes", peers=PEERS)
    yield Swarm("Awkward", "diabetes delayed", dataset, Experiment(200, drop=0.5, delay=(1, 10)))
    for name, epsilon, peers in (
        ("phishing", 4, 2000),
        ("spambase", 8, 2000),
        ("diabetes", 1, PEERS),
    ):
        dataset = public(name, peers=peers, ranges=True)
        yield Swarm("Awkward", f"{name} at ε = {epsilon}", dataset, Experiment(epsilon=epsilon))
    yield Swarm("Awkward", "two columns at ε = 4", crowd(1000), Experiment(epsilon=4))
    yield Swarm("Awkward", "reuters", public("reuters", peers=100, records_per_peer=4))


def _hidden():
    for name in ("pendigits", "diabetes"):
        dataset = public(name, "mlp", peers=PEERS)
        yield Swarm("One record", f"{name} mlp", dataset, Experiment(200))
        yield Swarm("Growing", f"{name} mlp growing", dataset, Experiment(300, grow=Growth(3, 200)))
    dataset = public("pendigits", "mlp", peers=16, deal="by-label")
    yield Swarm("Uneven", "pendigits mlp by-label", dataset)
    dataset = public("spambase", "mlp", peers=1000)
    yield Swarm("One record", "spambase mlp", dataset, Experiment(300))
