"""Peers whose periods differ, on virtual time."""

import heapq
import itertools

import numpy as np
import pytest
from sklearn.datasets import load_iris

from gossip_learning.peer.monitor import diagnose
from gossip_learning.protocol.task.typical import typical_for
from support.datagrams import fields, frame, slice_of
from support.tasks import at, make_node, make_task

CENTERS = np.array([[0, 0], [4, 0], [2, 3.5]])
TASK = make_task(
    features=[{"name": "x", "typical": [-1, 5]}, {"name": "y", "typical": [-2, 4]}],
    label={"classes": [0, 1, 2]},
)


def drawn(labels, rng):
    return [{"features": (CENTERS[n] + rng.normal(size=2)).tolist(), "label": n} for n in labels]


def swarm(periods, holders, each, seed=0):
    """The last `holders` peers alone hold class 2."""
    rng, nodes = np.random.default_rng(seed), []
    for n, period in enumerate(periods):
        is_holder = n >= len(periods) - holders
        records = drawn([2 if is_holder else (n + k) % 2 for k in range(each)], rng)
        nodes.append(make_node(n + 100 * seed, TASK, records, is_new=True, period=period))
        nodes[-1].overlay.contacts.seeds = [at(0)] if n else []
    return nodes


def run_until(nodes, end):
    places = {at(n): n for n in range(len(nodes))}
    due = sorted((node.next_tick, n) for n, node in enumerate(nodes))
    while due[0][0] < end:
        now, n = due[0]
        pending = [(n, *sent) for sent in nodes[n].tick(now)]
        heapq.heapreplace(due, (nodes[n].next_tick, n))
        while pending:
            source, target, datagram = pending.pop(0)
            if target in places:
                replies = nodes[places[target]].receive(now, datagram, at(source))
                pending += [(places[target], *reply) for reply in replies]


def errors_by_class(nodes, times):
    """Of the first five peers, which do not hold class 2."""
    tests = drawn([0, 1, 2] * 100, np.random.default_rng(99))
    rows = nodes[0].compiled.encoder.rows([record["features"] for record in tests])
    labels = []
    for end in times:
        run_until(nodes, end)
        labels += [
            [p["label"] for p in node.trainer.predictor().predict(rows)] for node in nodes[:5]
        ]
    return (np.reshape(labels, (-1, 3)) != [0, 1, 2]).mean(axis=0)


@pytest.mark.system
@pytest.mark.parametrize(
    ("peers", "holders", "each", "usual", "theirs"),
    [(6, 1, 20, 1, 10), (12, 4, 1, 1, 10), (32, 4, 5, 1, 10), (12, 4, 1, 10, 1)],
    ids=["one slow", "some slow", "slow in a full view", "some fast"],
)
def test_a_class_is_learned_whatever_its_holders_period(peers, holders, each, usual, theirs):
    def measured(usual, theirs):
        nodes = swarm([usual] * (peers - holders) + [theirs] * holders, holders, each)
        return errors_by_class(nodes, range(153, 300, 7))

    equal, unequal = measured(2, 2), measured(usual, theirs)
    print(equal.round(2), unequal.round(2))
    assert max(equal) < 0.15
    assert max(unequal - equal) < 0.1


def test_so_is_a_class_that_overlaps_one_of_the_others():
    """Virginica, which the five holders of versicolor push back between its holder's messages."""
    features, labels = load_iris(return_X_y=True)
    records = [
        {"features": x, "label": y} for x, y in zip(features.tolist(), labels.tolist(), strict=True)
    ]
    task = make_task(
        features=[
            {"name": str(n), "typical": typical_for(x.mean(), x.std())}
            for n, x in enumerate(features.T)
        ],
        label={"classes": [0, 1, 2]},
    )
    held = [records[n:100:5] for n in range(5)] + [records[100:120]]

    def errors(period):
        nodes = [
            make_node(n, task, own, knows={*range(6)} - {n}, period=period if n == 5 else 1)
            for n, own in enumerate(held)
        ]
        rows, wrong = nodes[0].compiled.encoder.rows(features.tolist()), []
        for end in range(80, 150, 7):
            run_until(nodes, end)
            wrong.append([p["label"] for p in nodes[0].trainer.predictor().predict(rows)] != labels)
        return np.reshape(np.mean(wrong, axis=0), (3, 50)).mean(axis=1)

    print(errors(10), errors(1))
    assert max(errors(10) - errors(1)) < 0.1


@pytest.mark.parametrize(("period", "times"), [(1000, 1), (300, 1), (3000, 3), (60_000, 10)])
def test_a_slow_senders_model_is_taken_once_for_each_cycle_of_its_period(period, times):
    node = make_node(knows=[1, 2])
    node.receive(0, frame(fields(period=period)), at(1))
    for now in range(15):
        node.tick(now)
    assert node.trainer.holding.arrivals == times


@pytest.mark.parametrize("periods", [(1, 10), (1, 1, 10), (10, 10, 10, 1)], ids=str)
def test_nobody_is_taken_for_a_flood_or_for_unreachable(periods):
    nodes = swarm(periods, 1, 5)
    for end in range(100, 301, 20):
        run_until(nodes, end)
        assert [diagnose(node, bool) for node in nodes] == [(True, None)] * len(nodes)
    assert not any(node.counters.rejected["flooding"] for node in nodes)


@pytest.mark.parametrize(("usual", "odd"), [(1, 30), (30, 1)])
def test_a_peer_whose_period_is_too_far_from_the_others_says_so(usual, odd):
    nodes = swarm([usual] * 3 + [odd], 1, 5)
    run_until(nodes, 400)
    *others, problem = (diagnose(node, bool).problem for node in nodes)
    assert others == [None] * 3
    assert f"period is {odd} s and most others' is {usual} s" in problem
    assert "--period" in problem


def test_a_slow_peer_that_left_is_forgotten():
    nodes = swarm([1, 1, 10], 1, 1)
    run_until(nodes, 60)
    assert nodes[0].overlay.tempo.patience > 1
    run_until(nodes[:2], 600)
    assert [node.overlay.tempo.patience for node in nodes[:2]] == [1, 1]


def varied(serial):
    """Plain copies would be merged once."""
    return [slice_of(weights=(0.1, 0.2, 0, 0, 0, 0), loss=serial / 1e4)]


@pytest.mark.parametrize("claim", [0, 1000, 100, 1, 2**64 - 1])
def test_a_flood_gains_nothing_by_the_period_that_it_claims(claim):
    node = make_node(knows=range(1, 21))
    node.tick(0)
    for serial in range(4000):
        body = fields(serial=serial, stamp=10 * serial, period=claim, slices=varied(serial))
        node.receive(serial / 100, frame(body), at(1))
    # Its burst, and three fair shares of forty periods.
    assert 8 < node.trainer.holding.arrivals <= 8 + 3 * 40 / 20
    assert node.counters.rejected["flooding"] > 3900


@pytest.mark.parametrize("claims", [[10_000], [100, 1000], [100, 10_000]], ids=str)
def test_nor_does_it_gain_by_being_repeated_or_by_changing_its_claim(claims):
    node = make_node()
    for serial, claim in zip(range(400), itertools.cycle(claims)):
        if serial % 10 == 0:
            node.overlay.introduce([at(n) for n in range(1, 21)], 100 * serial)
            node.tick(serial / 10)
        body = fields(serial=serial, stamp=100 * serial, period=claim, slices=varied(serial))
        node.receive(serial / 10, frame(body), at(1))
    assert 8 < node.trainer.holding.arrivals <= 8 + 3 * 40 / 20
