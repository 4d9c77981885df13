"""The array forms of NewsCast and of packing, beside the node's."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.overlay.view import View
from gossip_learning.protocol.wire import message
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.membership import Plans, Views
from gossip_learning.testbed.simulator.arrays.network import Packer
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import at, crowd, hear_census, make_node, make_task


@given(st.lists(st.integers(0, 39), max_size=100), st.randoms())
def test_a_row_keeps_the_peers_that_a_view_keeps(peers, rng):
    heard = list(zip(peers, rng.sample(range(1000), len(peers)), strict=True))
    view, views = View(period=1), Views(40)
    view.claim(at(3))
    for start in range(0, len(heard), 10):
        news = heard[start : start + 10]
        view.merge([(at(peer), -time) for peer, time in news], 0)
        views.merge(np.array([3]), views.entries(*np.array(news).T[:, None]))
    row = views.rows[3]
    assert [at(peer) for peer in views.peers_in(row[row > 0]).tolist()] == view.addresses()


@pytest.mark.parametrize("asks", [False, True])
@pytest.mark.parametrize("learner", ["auto", "mlp", "pegasos"])
@pytest.mark.parametrize(("buckets", "cap"), [(1, 64), (3000, 64), (3000, 2)])
def test_slices_travel_in_the_datagrams_that_a_node_would_send(learner, buckets, cap, asks):
    features = [{"name": "n"}, {"name": "note", "kind": "text", "buckets": buckets}]
    task = make_task(features=features, learner={"name": learner}, datagrams_per_cycle=cap)
    note = " ".join(map(str, random.Random(0).sample(range(10_000), 900)))
    node = make_node(1, task, [{"features": [1.5, note], "label": "large"}], knows=range(2, 22))
    hear_census(node, bytes(9) + bytes(range(1, 61)))
    trainer, slices = node.trainer, len(node.compiled.layout.codecs)
    if learner == "pegasos":
        trainer.hear(1, node.row, np.array([0.1, 1]))
        trainer.is_new = lambda _: asks
    else:
        trainer.holding.arrivals[:] = int(not asks)
    packer, peer, flag = Packer(node.compiled, 1), np.array([0]), np.array([asks])
    plans = Plans(peer, peer, np.ones((1, 9), np.int64), flag, flag, 0 * peer)
    for now in range(4):
        datagrams = [datagram for _, datagram in node.tick(now)]
        models, shown = zip(*(trainer.outgoing(n, peer, False) for n in range(slices)), strict=True)
        lengths = [
            c.sizes(c.rounded(m.weights))
            for c, m in zip(trainer.layout.codecs, models, strict=True)
        ]
        reports = sum(each.sizes(each.reports(peer)) for each in trainer.estimates)
        burst = packer.messages(plans, np.array(lengths), np.array(shown), reports)
        # The formula takes msgpack's numbers to have their usual length.
        assert burst.sizes.tolist() == pytest.approx([*map(len, datagrams)], abs=6)
        for part, datagram in enumerate(datagrams):
            carried = message.unpack(node.framer.unwrap(datagram), node.compiled.layout.codecs)
            assert np.flatnonzero(burst.carriers == part).tolist() == sorted(carried.slices)
            first, count = burst.wanted[part]
            assert range(first % slices, first % slices + count) == carried.wanted


def test_a_thousand_peers_from_one_seed_mix_well():
    result = simulate(crowd(1000), Experiment(30, bootstrap="seed"), engine="arrays")
    assert result["views"]["known"] >= 990
    assert result["views"]["max_in_degree"] <= 100
    # Beyond a message a cycle, replies bring a newcomer its view and its first model.
    assert 1000 * (30 + 1) <= result["sent"] < 1000 * (30 + 4)
    sent = {point["cycle"]: point["datagrams_per_peer"] for point in result["curve"]}
    assert sent[30] - sent[20] < 11


@pytest.mark.parametrize("peers", [10, 120])
@pytest.mark.parametrize("bootstrap", ["random", "seed"])
def test_halves_that_forgot_each_other_reunite(peers, bootstrap):
    experiment = Experiment(None, bootstrap=bootstrap, partition=(20, 100))
    simulation = ArraySimulation(crowd(peers, learner={"name": "pegasos"}), experiment)
    views = simulation.memberships.views

    def crossing_share(cycle):
        simulation.run_until(cycle)
        crossing = views.peers_in(views.rows) % 2 != np.arange(peers)[:, None] % 2
        return crossing[views.rows > 0].mean()

    assert crossing_share(100) == 0
    assert crossing_share(170) > 0.4


def test_models_that_cannot_fit_in_memory_are_refused():
    features = [{"name": "note", "kind": "text", "buckets": 1 << 20}]
    dataset = crowd(1, features=features)
    dataset.shares[:] *= 1_000_000
    with pytest.raises(InputError, match=r"1,000,000 peers' models need .* lower --peers"):
        ArraySimulation(dataset, Experiment())
