"""Replays, late datagrams, and clocks that disagree."""

import pytest

from gossip_learning.protocol.wire import freshness
from support.datagrams import fields, frame
from support.tasks import ages_in_view, at, make_node, make_task


def test_replays_neither_train_a_model_nor_keep_a_dead_peer_alive():
    task = make_task(learner={"name": "pegasos"})  # whose revision counts the models that it took
    sender, first, late = make_node(1, task, knows=[0]), make_node(0, task), make_node(2, task)
    [(_, datagram)] = sender.tick(0)
    for second in range(200):
        first.receive(second, datagram, at(1))
        first.tick(second)
    assert (first.counters.received, first.trainer.revision) == (1, 1)
    assert set(first.counters.rejected) == {"replayed", "stale"}
    assert not first.overlay.view
    late.receive(45, datagram, at(1))
    assert ages_in_view(late, 45_000) == [(at(1), 45_000)]


def test_a_stale_request_is_answered_without_expired_peers_and_changes_nothing():
    node, asker = make_node(knows=[2, 3]), make_node(1)
    [(_, reply)] = node.receive(100, frame(fields(kind=1)), at(1))
    asker.receive(0, reply, at(0))
    assert node.counters.rejected == {"stale": 1}
    assert node.overlay.view.addresses() == [at(2), at(3)]
    assert asker.overlay.view.addresses() == [at(0)]


def test_a_flood_cannot_push_a_datagram_out_of_the_replay_memory(monkeypatch):
    monkeypatch.setattr(freshness, "MAX_REMEMBERED", 10)
    node = make_node()
    for serial in range(50):
        node.receive(
            serial / 100, frame(fields(serial=serial, stamp=serial * 10, slices=[])), at(1)
        )
    node.receive(0.5, frame(fields(serial=3, stamp=30)), at(1))
    assert node.counters.rejected == {"stale": 1}


@pytest.mark.parametrize("offset", [-1e9, 1e9])
def test_clocks_need_not_agree(offset):
    clocks = [1.7e9, 1.7e9 + offset]
    nodes = [make_node(n, now=clock) for n, clock in enumerate(clocks)]
    nodes[1].overlay.contacts.seeds = [at(0)]
    for second in range(10):
        for me, other in ((1, 0), (0, 1)):
            for _, datagram in nodes[me].tick(clocks[me] + second):
                for _, reply in nodes[other].receive(clocks[other] + second, datagram, at(me)):
                    nodes[me].receive(clocks[me] + second, reply, at(other))
    assert all(node.counters.received >= 9 and node.overlay.view for node in nodes)
