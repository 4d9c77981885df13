"""What one receiver makes of faulty models and of false claims."""

import itertools
import struct

import numpy as np
import pytest

from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.protocol.estimates import census
from gossip_learning.protocol.learners.auto import gate, weighting
from gossip_learning.protocol.model.slice import MAX_AGE
from support.datagrams import fields, frame, slice_of
from support.tasks import SHORT, TALL, at, estimates, hear_census, make_node, people

GOOD, OPPOSITE = (3, 3, 0, 0, 0, 0), (-3, -3, 0, 0, 0, 0)
USUAL = struct.pack("<3H", 2048, 100 * 256, 1 << 13)
BOAST = b"\xff" * 6
SERIALS = itertools.count()


def hear(node, weights=GOOD, claims=USUAL, counts=(1000, 1000), clock=0, entries=(), **model):
    """Each from another sender, which is returned."""
    serial, slices = next(SERIALS), [[*slice_of(weights=weights, **model), claims]]
    row = [clock, *np.rint(np.log2(np.add(counts, 1)) * (1 << 18)), *entries]
    count = b"".join(int(number).to_bytes(3) for number in row)
    body = [*fields(serial=serial, v4=b"", slices=slices), b"", count]
    node.receive(0, frame(body), at(serial + 1))
    return at(serial + 1)


def newcomer():
    node = make_node(records=people(1), is_new=True)
    node.tick(0)
    return node


def member():
    node = newcomer()
    for _ in range(gate.HISTORY):
        hear(node)
    return node


def restarted():
    node = newcomer()
    layout = node.compiled.layout
    Checkpoint.unpack(Checkpoint.of(member()).pack(layout), layout).restore(node, 0)
    return node


def is_right(node):
    answers = node.trainer.predictor().predict(node.compiled.encoder.rows([SHORT, TALL]))
    return [answer["label"] for answer in answers] == ["small", "large"]


@pytest.mark.parametrize(
    ("peer", "model"),
    [
        *itertools.product(
            [newcomer, member, restarted],
            [
                {"weights": (90, -120, 40, 70, 130, -60)},
                {"scale": (9e6, 9e6), "center": (1.7e8, 7e7)},
            ],
        ),
        *itertools.product(
            [member, restarted],
            [{"weights": OPPOSITE}, {"scale": (9, 9e-6)}, {"center": (170, 7e7)}],
        ),
    ],
)
def test_a_faulty_model_is_refused_and_its_sender_named(peer, model):
    node = peer()
    before = node.trainer.freshest[0].weights
    sender = hear(node, **model)
    np.testing.assert_array_equal(node.trainer.freshest[0].weights, before)
    assert (node.counters.rejected, node.counters.suspects) == ({"implausible": 1}, {sender: 1})


def test_a_newcomer_is_not_captured_by_its_first_model_whatever_that_claims():
    node = newcomer()
    hear(node, OPPOSITE, BOAST, age=MAX_AGE)
    assert not is_right(node)
    for _ in range(8):
        hear(node)
    assert is_right(node)
    assert not node.counters.rejected


@pytest.mark.parametrize("peer", [member, restarted])
def test_a_peer_follows_a_swarm_that_has_moved_on_but_not_half_of_one(peer):
    node = peer()
    for _ in range(3 * gate.HISTORY):
        hear(node)
        hear(node, OPPOSITE)
    assert is_right(node)
    for _ in range(gate.HISTORY + 10):
        hear(node, OPPOSITE)
    assert node.trainer.freshest[0].weights[0, 0, :2] == pytest.approx([-3, -3], abs=0.7)


def test_claims_count_within_bounds_and_the_less_the_further_the_model_is():
    near, far, young = member(), member(), newcomer()
    hear(young, claims=struct.pack("<3H", 2048, 256, 1 << 13))
    for node, weights in ((near, GOOD), (young, GOOD), (far, (3, 7, 0, 0, 0, 0))):
        hear(node, weights, BOAST)
    [near, far, young] = (node.trainer.freshest[0].weighting for node in (near, far, young))
    assert 10 < near.mass <= gate.MAX_MASS_RATIO
    assert 1 < far.mass < 4
    assert young.maturity < 15


def test_only_a_newcomer_that_saw_no_start_believes_in_an_old_swarm():
    early, late = newcomer(), newcomer()
    hear_census(early, bytes(9))
    early.tick(0)
    for node in (early, late):
        hear(node)
    maturities = [node.trainer.freshest[0].weighting.maturity for node in (early, late)]
    assert maturities[0] <= weighting.OLDEST_AT_START + 1 < 40 < maturities[1]


def test_restarting_the_count_does_not_make_a_swarm_look_small_to_the_learner():
    node = member()
    for epoch in range(1, 50):
        hear(node, counts=(1, 1), clock=epoch * census.HOPS_PER_EPOCH)
    assert estimates(node) == (1, 1, None)
    assert node.trainer.census.records == pytest.approx(1000, rel=0.01)


def test_nor_do_forged_entries_without_records():
    node = member()
    entries = [(30_000 - n) << 8 for n in range(census.SAMPLE_SIZE)]
    for _ in range(40):
        hear(node, counts=(1, 1), clock=census.HOPS_PER_EPOCH, entries=entries)
    assert estimates(node)[1] <= 1
    assert node.trainer.census.records > 1000
