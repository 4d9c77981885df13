"""What one receiver makes of faulty models and of false claims."""

import itertools

import numpy as np
import pytest

from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.protocol.estimates import census
from gossip_learning.protocol.model.slice import MAX_AGE
from gossip_learning.protocol.optimiser import gate, holding, schedule
from support.datagrams import fields, frame, slice_of
from support.tasks import SHORT, TALL, answers, at, estimates, make_node

GOOD, OPPOSITE, WILD = (3, 3, 0, 0, 0, 0), (-3, -3, 0, 0, 0, 0), (20, -30, 10, 15, 30, -12)
SERIALS = itertools.count()


def hear(node, weights=GOOD, counts=(1000, 1000), clock=0, entries=(), **claims):
    """Each from another sender, which is returned. A cycle follows."""
    serial = next(SERIALS)
    claims = {"age": 200, "maturity": 200, "mass": 0.5, "loss": 0.1 + serial % 2 / 1000} | claims
    row = [clock, *np.rint(np.log2(np.add(counts, 1)) * (1 << 18)), *entries]
    count = b"".join(int(number).to_bytes(3) for number in row)
    body = fields(serial=serial, v4=b"", slices=[slice_of(weights=weights, **claims)], census=count)
    node.receive(0, frame(body), at(serial + 1))
    node.tick(0)
    return at(serial + 1)


def newcomer():
    return make_node(is_new=True)


def member():
    node = newcomer()
    for _ in range(gate.HISTORY):
        hear(node)
    return node


def restarted():
    node = newcomer()
    Checkpoint.unpack(Checkpoint.of(member()).pack(), node.compiled).restore(node, 0)
    return node


def own(node):
    return node.trainer.holding.own[node.row]


def is_right(node):
    return answers(node, SHORT, TALL) == ["small", "large"]


@pytest.mark.parametrize(
    ("peer", "weights"),
    [(newcomer, WILD), *itertools.product([member, restarted], [WILD, OPPOSITE])],
)
def test_a_faulty_model_is_refused_and_its_sender_named(peer, weights):
    node = peer()
    before = own(node).weights[0]
    sender = hear(node, weights)
    np.testing.assert_allclose(own(node).weights[0], before, atol=1e-3)
    assert (node.counters.rejected, node.counters.suspects) == ({"implausible": 1}, {sender: 1})


def test_a_stale_model_is_not_merged_and_its_sender_not_blamed():
    node = member()
    hear(node, (0.1, 0.1, 0, 0, 0, 0), age=3, maturity=3)
    np.testing.assert_allclose(own(node).weights[0], GOOD[:3], atol=1e-3)
    assert not node.counters.rejected


@pytest.mark.parametrize("age", [200, MAX_AGE])
def test_a_newcomer_is_not_captured_by_its_first_model_whatever_that_claims(age):
    node = newcomer()
    hear(node, OPPOSITE, age=age, mass=1e30, maturity=1e30)
    assert not is_right(node)
    for _ in range(2 * gate.HISTORY):
        hear(node)
    assert is_right(node)


@pytest.mark.parametrize("peer", [member, restarted])
def test_a_peer_follows_a_swarm_that_has_moved_on_but_not_half_of_one(peer):
    node = peer()
    for _ in range(3 * gate.HISTORY):
        hear(node)
        hear(node, OPPOSITE)
    assert is_right(node)
    for _ in range(gate.HISTORY + 10):
        hear(node, OPPOSITE)
    assert own(node).weights[0, :2] == pytest.approx([-3, -3], abs=0.7)


def test_claims_count_within_bounds():
    node = member()
    hear(node, mass=1e30, maturity=1e30)
    assert 1 < own(node).mass < holding.MAX_MASS
    assert 400 < own(node).maturity < schedule.REST


def test_restarting_the_count_does_not_make_a_swarm_look_small_to_the_learner():
    node = member()
    for epoch in range(1, 50):
        hear(node, counts=(1, 1), clock=epoch * census.HOPS_PER_EPOCH)
    assert estimates(node)[:2] == (1, 1)
    assert node.trainer.census.records == pytest.approx(1000, rel=0.01)


def test_nor_do_forged_entries_without_records():
    node = member()
    entries = [(30_000 - n) << 8 for n in range(census.SAMPLE_SIZE)]
    for _ in range(40):
        hear(node, counts=(1, 1), clock=census.HOPS_PER_EPOCH, entries=entries)
    assert estimates(node)[1] <= 1
    assert node.trainer.census.records > 1000


def test_a_copy_of_the_last_arrival_is_not_merged_again():
    node = member()
    before = node.trainer.holding.arrivals.item()
    for _ in range(3):
        hear(node, loss=0.2)
    assert node.trainer.holding.arrivals == before + 1
