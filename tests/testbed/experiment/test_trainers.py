"""Learning in batches gives each peer what it would have learned alone."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser import trainer as masked
from gossip_learning.protocol.per_peer import ONE, turns
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import message
from gossip_learning.protocol.wire.message import SliceCodec
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.faults import Channel
from gossip_learning.testbed.experiment.hosted import Host, HostedNode
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.tasks import at, make_task, people

PEERS = 7
FEATURES = [{"name": "a"}, {"name": "b"}, {"name": "note", "kind": "text", "buckets": 500}]
LABELS = {"two": {"classes": [0, 1]}, "three": {"classes": [0, 1, 2]}, "number": {"kind": "number"}}


def examples(compiled, rng, count):
    def features():
        note = " ".join(f"w{rng.randrange(40)}" for _ in range(rng.randrange(9)))
        return [rng.choice([None, 0, rng.random()]), rng.choice([1, 1, 1, 2]), note]

    labels = (rng.randrange(len(compiled.classes) or 9) for _ in range(count))
    return [compiled.encoder.example({"features": features(), "label": y}) for y in labels]


def trainers_of(compiled, held):
    trainer = compiled.new_trainer(random.Random(0), np.full(len(held), True))
    trainer.set_shares(held, np.array([*map(len, held)]))
    return trainer


def assert_alike(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a.age, b.age)
        np.testing.assert_allclose(a.weights, b.weights, atol=1e-4 * abs(b.weights).max())


def together_and_apart(label, learner):
    compiled = CompiledTask(make_task(features=FEATURES, label=LABELS[label], learner=learner))
    rng = random.Random(0)
    held = [examples(compiled, rng, count) for count in (1, 2, 3, 1, 0, 30, 1)]
    together = trainers_of(compiled, held)
    apart = [trainers_of(compiled, [records]) for records in held]
    together.go_first(together.everyone)
    for trainer in apart:
        trainer.go_first()
    for trainer in (*apart, together):
        trainer.census.records[:] = 50.0
    assert len(compiled.layout.codecs) > 1
    return together, apart


def pass_models_around(together, apart, rng):
    senders, receivers = np.array([rng.choices(range(PEERS), k=10) for _ in range(2)])
    for index in range(len(apart[0].layout.codecs)):
        sent, _ = together.outgoing(index, senders, is_reply=False)
        refused = together.receive_in_turns(index, receivers, sent)
        assert refused.tolist() == [
            apart[to].receive(index, ONE, sent[n]) for n, to in enumerate(receivers)
        ]


def assert_same_models(together, apart):
    def outgoing(trainer, row):
        slices = range(len(trainer.layout.codecs))
        return [
            trainer.outgoing(index, row, is_reply)[0]
            for index in slices
            for is_reply in (False, True)
        ]

    for peer, trainer in enumerate(apart):
        assert trainer.outgoing(0, ONE, is_reply=False)[0].age > 1
        assert_alike(outgoing(together, peer), outgoing(trainer, ONE))
        assert_alike(together.cache.snapshots(peer=peer), trainer.cache.snapshots())


@pytest.mark.parametrize("variant", ["rw", "mu", "um"])
@pytest.mark.parametrize(
    ("name", "label"),
    [
        (name, label)
        for name in ("pegasos", "adaline")
        for label in LABELS
        if learner_class(name).regresses or label != "number"
    ],
)
def test_a_batch_and_its_rows_one_by_one_give_the_same_models(name, label, variant):
    together, apart = together_and_apart(label, {"name": name, "variant": variant})
    rng = random.Random(0)
    for _ in range(8):
        pass_models_around(together, apart, rng)
    assert_same_models(together, apart)
    for peer, trainer in enumerate(apart):
        reports = together.error.reports(peer), trainer.error.reports(ONE)
        np.testing.assert_allclose(*reports, rtol=1e-3)


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("name", ["auto", "mlp"])
def test_so_do_the_optimisers_steps_if_they_draw_the_same_masks(name, label, monkeypatch):
    cycle = [0]

    def same_for_all(_, shape):
        noise = np.random.default_rng(cycle[0]).standard_normal(shape[-1], np.float32)
        return np.broadcast_to(noise, shape)

    monkeypatch.setattr(masked, "_normal", same_for_all)
    # Rounding would turn a difference in the last digit into a whole step of the wire.
    monkeypatch.setattr(SliceCodec, "rounded", lambda _, weights: weights.copy())
    together, apart = together_and_apart(label, {"name": name})
    rng, yes = random.Random(0), np.full(PEERS, True)
    for _ in range(8):
        cycle[0] += 1
        together.begin_cycle(together.everyone, is_alone=~yes, has_view=yes)
        for trainer in apart:
            trainer.begin_cycle(ONE, is_alone=np.False_, has_view=np.True_)
        pass_models_around(together, apart, rng)
    assert_same_models(together, apart)
    for peer, trainer in enumerate(apart):
        assert together.loss[peer] == pytest.approx(trainer.loss[0], rel=1e-3)


def test_a_model_that_waits_for_a_batch_is_learned_from_before_its_peer_sends():
    compiled = CompiledTask(make_task(learner={"name": "pegasos", "variant": "rw"}))
    host = Host(compiled, trainers_of(compiled, [[]] * PEERS))
    first, second, third = (HostedNode(host, random.Random(0), peer) for peer in range(3))
    for age, node in enumerate([first, second, first], 5):
        node._learn(0, Slice(age, np.ones((1, 2), np.float32)), None)
    third.tick(0)
    assert host.trainer.freshest[0].age[:3].tolist() == [0, 0, 0]
    [(_, datagram)] = second.tick(0, at(0))
    assert message.unpack(second.framer.unwrap(datagram), compiled.layout.codecs).slices[0].age == 6
    assert first.trainer.cache.snapshots()[0].age.tolist() == [0, 5, 7]


@pytest.mark.parametrize("learner", ["auto", "pegasos"])
def test_what_a_host_packed_in_advance_is_what_each_node_would_pack(learner, monkeypatch):
    def datagrams():
        sent = []
        experiment = Experiment(70, bootstrap="seed", drop=0.2, partition=(5, 65))
        with monkeypatch.context() as patch:
            patch.setattr(Channel, "transmit", lambda *given: sent.append(given[1]) or send(*given))
            NodeSimulation(dataset, experiment).run_until(70)
        return sent

    send = Channel.transmit
    dataset = Dataset(make_task(learner={"name": learner}), [people(4)] * 3, [])
    packed = datagrams()
    monkeypatch.setattr(Host, "_pack_slice", lambda *_: None)
    monkeypatch.setattr(HostedNode, "_packed_estimates", Node._packed_estimates)
    assert len(packed) > 150
    assert datagrams() == packed


def test_one_peers_overflow_spoils_no_other_row():
    compiled = CompiledTask(make_task(learner={"name": "adaline"}))
    records = [{"features": [x, 0], "label": "large"} for x in (1e30, 1)]
    both = trainers_of(compiled, [[compiled.encoder.example(r)] for r in records])
    both.train_alone(both.everyone)
    assert (both.diverged, both.freshest[0].age.tolist()) == (1, [0, 1])
    np.testing.assert_allclose(both.freshest[0].weights, [[[0, 0]], [[0.1, 0]]])


def test_a_peer_with_many_records_comes_to_learn_from_each():
    features = [{"name": "x", "kind": "sparse", "buckets": 100}]
    compiled = CompiledTask(make_task(features=features, learner={"name": "adaline"}))
    # The wider records make later samples outgrow the first.
    vectors = [
        {n: 1} | ({98: 1, 99: 1} if n == 7 else {}) for n in range(3 * compiled.layout.batch_size)
    ]
    held = [
        compiled.encoder.example({"features": x, "label": record["label"]})
        for x, record in zip(vectors, people(len(vectors)), strict=True)
    ]
    trainers = trainers_of(compiled, [held[:2], held])
    for _ in range(30):
        trainers.begin_cycle(trainers.everyone, np.full(2, True), has_view=np.full(2, False))
    weights = trainers.freshest[0].weights
    assert np.count_nonzero(weights, axis=(1, 2)).tolist() == [2, len(held) + 2]


@given(st.lists(st.integers(0, 5), max_size=30))
def test_turns_name_no_peer_twice_and_keep_each_peers_order(peers):
    peers = np.array(peers, np.intp)
    parts = [np.arange(len(peers))[turn] for turn in turns(peers)]
    assert all(len(set(peers[part])) == len(part) for part in parts)
    taken = [place for part in parts for place in part]
    assert sorted(taken, key=peers.__getitem__) == np.argsort(peers, kind="stable").tolist()
