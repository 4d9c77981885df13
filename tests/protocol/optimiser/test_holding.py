"""Masks cancel, because giving and merging both keep the swarm's sum of mass times weights."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.protocol.optimiser.gate import Honest
from gossip_learning.protocol.optimiser.holding import MAX_MASS, Holding
from gossip_learning.protocol.optimiser.share import CoarseCodec, Share
from gossip_learning.protocol.per_peer import ONE
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import crowd, exchange, make_node, make_task

ANY_STEP = Honest(1e6, 0.0)
SEEDS = st.integers(0, 1000)


def share(rng, mass=1.0):
    return Share(50, rng.normal(size=(2, 5)).astype(np.float32), mass, 50.0, rng.random())


def sums(*shares):
    return sum(each.mass * np.append(each.weights, [each.loss, 1]) for each in shares)


@settings(max_examples=30)
@given(SEEDS, st.floats(0.01, 10), st.floats(0.01, MAX_MASS))
def test_a_merge_keeps_the_sums(seed, ours, theirs):
    rng = np.random.default_rng(seed)
    own, received = share(rng, ours), share(rng, theirs)
    holding = Holding([own], 1)
    assert holding.screen(ONE, received, ANY_STEP).is_taken
    np.testing.assert_allclose(sums(holding.own[0]), sums(own, received), atol=1e-4)


@pytest.mark.parametrize("width", [5, 600], ids=["16 bits", "8 bits in two slices"])
@settings(max_examples=10)
@given(SEEDS)
def test_what_a_peer_keeps_cancels_its_mask_and_the_wires_rounding(width, seed):
    """A masked peer and an unmasked one put the same into the swarm."""
    features = [{"name": "x", "kind": "vector", "size": width}]
    record = {"features": np.random.default_rng(seed).normal(size=width).tolist(), "label": "large"}

    def stepped(mask):
        node = make_node(seed, make_task(features=features, learner={"mask": mask}), [record], [5])
        sent = {k: v for _, message in exchange([node], [0]) for k, v in message.slices.items()}
        arriving = node.trainer.holding.delivery(ONE)
        velocities = np.hstack([share.weights[1] for share in sent.values()])
        kept = node.trainer.holding.own.weights[:, 1].ravel()
        return velocities, kept + arriving * velocities

    (masked, total), (plain, plain_total) = stepped(1), stepped(0)
    size = abs(plain).max()
    assert abs(masked - plain).max() > size / 4
    np.testing.assert_allclose(total, plain_total, atol=1e-4 * size)


def test_so_a_masked_swarm_learns_what_an_unmasked_one_does():
    masked, plain = (
        simulate(crowd(30, learner={"mask": mask}), Experiment(40))["curve"][-1] for mask in (1, 0)
    )
    assert masked["log_loss"] == pytest.approx(plain["log_loss"], abs=0.02)
    assert masked["error"] == plain["error"] == 0


def test_a_model_that_is_sent_in_turns_is_halved_once_a_round():
    features = [{"name": "x", "kind": "vector", "size": 1600}]
    node = make_node(task=make_task(features=features, datagrams_per_cycle=1), knows=[1])
    sent = [share for _, message in exchange([node], range(4)) for share in message.slices.values()]
    kept = [node.trainer.holding.own[index] for index in range(4)]
    assert [share.mass for share in sent + kept] == pytest.approx([0.5] * 8, abs=0.02)


@given(seed=st.integers(0, 1000), speed=st.sampled_from([0, 0.001, 0.05, 0.07, 1, 100]))
def test_a_wide_model_arrives_as_its_sender_rounded_it_and_in_half_the_bytes_while_fast(
    seed, speed
):
    codec = CoarseCodec(301, "i1")
    weights = np.random.default_rng(seed).uniform(-1, 1, (2, 301)) * [[1], [speed]]
    rounded = codec.rounded(weights.astype(np.float32))
    _, *fields = codec.pack(0, Share(5, rounded, 1.0, 4.0, 0.25))
    np.testing.assert_allclose(codec.unpack(*fields).weights, rounded, rtol=1e-5)
    is_fast = speed > 0.06
    assert sum(map(len, fields[1:])) == codec.sizes(rounded[None]) == 20 + 301 * (2 - is_fast)
    assert abs(rounded - weights)[0].max() <= (1 / 14 if is_fast else 1 / 254) * 1.001
