"""Learning in batches gives each peer what it would have learned alone."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.learning.cohort import Cohort, turns
from gossip_learning.protocol.learning.learners import available
from gossip_learning.protocol.learning.model import Slice
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.trainer import Trainer, Tray
from support.tasks import make_task, people

PEERS = 7
FEATURES = [{"name": "a"}, {"name": "b"}, {"name": "note", "kind": "text", "buckets": 500}]
LABELS = {"two": {"classes": [0, 1]}, "three": {"classes": [0, 1, 2]}, "number": {"kind": "number"}}


def examples(compiled, rng, count):
    def features():
        note = " ".join(f"w{rng.randrange(40)}" for _ in range(rng.randrange(9)))
        return [rng.choice([None, 0, rng.random()]), rng.choice([1, 1, 1, 2]), note]

    labels = (rng.randrange(len(compiled.classes) or 9) for _ in range(count))
    return [compiled.encoder.example({"features": features(), "label": y}) for y in labels]


def assert_alike(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a.age, b.age)
        np.testing.assert_allclose(a.weights, b.weights, atol=1e-4 * abs(b.weights).max())
        if a.standing is not None:
            np.testing.assert_allclose(a.standing, b.standing)
        if a.scaling:
            np.testing.assert_allclose(a.scaling.center, b.scaling.center, atol=1e-5)
            np.testing.assert_allclose(a.scaling.scale, b.scaling.scale, atol=1e-5)


@pytest.mark.parametrize("variant", ["rw", "mu", "um"])
@pytest.mark.parametrize(
    ("name", "label"),
    [
        (name, label)
        for name, learner in available().items()
        for label in LABELS
        if learner.regresses or label != "number"
    ],
)
def test_a_batch_and_its_rows_one_by_one_give_the_same_models(name, label, variant):
    learner = {"name": name, "variant": variant}
    compiled = CompiledTask(make_task(features=FEATURES, label=LABELS[label], learner=learner))
    rng = random.Random(0)
    held = [examples(compiled, rng, count) for count in (1, 2, 3, 1, 0, 30, 1)]
    together = Cohort(compiled.layout, rng, PEERS)
    together.set_examples(held)
    apart = [Trainer(Tray(Cohort(compiled.layout, rng), compiled.codecs)) for _ in held]
    for trainer, records in zip(apart, held, strict=True):
        trainer.set_examples(records)
    together.make_first_model(np.arange(PEERS))
    together.records[:] = 50
    for trainer in apart:
        trainer.cohort.make_first_model(np.array([0]))
        trainer.cohort.records[:] = 50
    for _ in range(8):
        senders, receivers = np.array([rng.choices(range(PEERS), k=10) for _ in range(2)])
        for index, models in enumerate(together.freshest):
            sent = models[senders]
            together.on_receive(index, receivers, sent)
            for row, receiver in enumerate(receivers):
                apart[receiver].on_receive(index, sent[row : row + 1])
    assert len(compiled.layout.spans) > 2
    for peer, trainer in enumerate(apart):
        assert trainer.age > 1
        assert_alike([models[peer : peer + 1] for models in together.freshest], trainer.freshest)
        assert_alike(together.caches.of(peer), trainer.cache())


def test_a_model_that_waits_in_a_shared_tray_is_learned_from_before_its_peer_is_asked():
    compiled = CompiledTask(make_task(learner={"name": "pegasos", "variant": "rw"}))
    tray = Tray(Cohort(compiled.layout, random.Random(0), PEERS), compiled.codecs)
    first, second, third = (Trainer(tray, peer) for peer in range(3))
    for age, trainer in enumerate([first, second, first], 5):
        trainer.on_receive(0, Slice(np.array([age]), np.ones((1, 1, 2), np.float32)))
    assert (third.age, tray.cohort.freshest[0].age.any()) == (0, False)
    assert second.packed(0) is None
    assert (second.age, second.packed(0)[1]) == (6, 6)
    assert (first.cache()[0].age.tolist(), second.age, third.age) == ([0, 5, 7], 6, 0)


def test_one_peers_overflow_spoils_no_other_row():
    compiled = CompiledTask(make_task(learner={"name": "adaline"}))
    cohort = Cohort(compiled.layout, random.Random(0), 2)
    records = [{"features": [x, 0], "label": "large"} for x in (1e30, 1)]
    cohort.set_examples([[compiled.encoder.example(record)] for record in records])
    cohort.train_alone(np.arange(2))
    assert (cohort.diverged, cohort.freshest[0].age.tolist()) == (1, [0, 1])
    np.testing.assert_allclose(cohort.freshest[0].weights, [[[0, 0]], [[0.1, 0]]])


def test_a_peer_with_many_records_comes_to_learn_from_each():
    features = [{"name": "x", "kind": "sparse", "buckets": 100}]
    compiled = CompiledTask(make_task(features=features, learner={"name": "adaline"}))
    # The wider records make later samples outgrow the first.
    vectors = [
        {n: 1} | ({98: 1, 99: 1} if n == 7 else {})
        for n in range(3 * compiled.layout.learner.batch_size)
    ]
    held = [
        compiled.encoder.example({"features": x, "label": record["label"]})
        for x, record in zip(vectors, people(len(vectors)), strict=True)
    ]
    cohort = Cohort(compiled.layout, random.Random(0), 2)
    cohort.set_examples([held[:2], held])
    for _ in range(30):
        cohort.begin_cycle(np.arange(2))
        cohort.train_alone(np.arange(2))
    assert np.count_nonzero(cohort.freshest[0].weights, axis=(1, 2)).tolist() == [2, len(held) + 2]


@given(st.lists(st.integers(0, 5), max_size=30))
def test_turns_name_no_peer_twice_and_keep_each_peers_order(peers):
    peers = np.array(peers, np.intp)
    parts = [np.arange(len(peers))[turn] for turn in turns(peers)]
    assert all(len(set(peers[part])) == len(part) for part in parts)
    taken = [place for part in parts for place in part]
    assert sorted(taken, key=peers.__getitem__) == np.argsort(peers, kind="stable").tolist()
