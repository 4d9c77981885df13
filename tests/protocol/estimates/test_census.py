"""Counting a swarm's peers and records by gossip."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.estimates.census import SAMPLE_SIZE, Census
from gossip_learning.protocol.per_peer import ONE, turns

ROWS = st.lists(st.integers(0, (1 << 24) - 1), min_size=SAMPLE_SIZE + 3, max_size=SAMPLE_SIZE + 3)


def census_of(counts, seed=0):
    census = Census(random.Random(seed), len(counts))
    census.set_records(np.arange(len(counts)), np.array(counts))
    return census


def packed(row):
    return b"".join(number.to_bytes(3) for number in row)


def gossip(census, peers, cycles, drop=0.0):
    """Among the first `peers`. Returns their lowest and highest estimates."""
    rng = np.random.default_rng(0)
    for _ in range(cycles):
        senders = np.flatnonzero(rng.random(peers) >= drop)
        receivers, counts = rng.integers(peers, size=len(senders)), census.reports(senders)
        for turn in turns(receivers):
            census.merge(receivers[turn], counts[turn])
    estimates = np.array(census.shown(np.arange(peers)))
    return np.rint([estimates.min(axis=1), estimates.max(axis=1)])


def test_a_small_swarm_is_counted_exactly_through_loss_and_epochs():
    census = census_of([0, 0, 1, 1, 1, 2, 3, 5, 8, 13, 21, 30])
    for _ in range(4):
        assert gossip(census, 12, 70, drop=0.5).tolist() == [[12, 85]] * 2


@pytest.mark.parametrize(
    "counts",
    [[1] * 300, [5000] + [1] * 299, [2000 // k**2 + 1 for k in range(1, 301)], [0, 50] * 150],
    ids=["equal", "one rich", "zipf", "half without"],
)
def test_the_records_of_a_large_swarm_are_estimated_without_bias(counts):
    records = [gossip(census_of(counts, seed), 300, 20)[0, 1] for seed in range(20)]
    assert np.mean(records) == pytest.approx(sum(counts), rel=0.12)
    assert np.std(records) < 0.33 * sum(counts)


def test_the_estimates_follow_a_swarm_that_shrinks_and_grows_again():
    census = census_of([3] * 500)
    for peers, cycles in ((500, 100), (100, 140), (7, 140), (500, 30)):
        np.testing.assert_allclose(gossip(census, peers, cycles), [[peers, 3 * peers]] * 2, 0.5)


def test_the_estimates_are_mostly_within_half_again_also_after_half_the_peers_leave():
    misses = 0
    for seed in range(10):
        census = census_of([1] * 200, seed)
        for peers, cycles in ((200, 110), (100, 150)):
            ratios = gossip(census, peers, cycles) / peers
            misses += ratios.min() < 1 / 1.5 or ratios.max() > 1.5
    assert misses <= 2


def test_records_that_are_added_count_at_once_and_add_no_peer():
    census = census_of([1] * 5)
    gossip(census, 5, 10)
    census.set_records(np.arange(5), np.array([1, 1, 20, 1, 1]))
    assert gossip(census, 5, 10).tolist() == [[5, 24]] * 2


@given(ROWS)
def test_any_row_travels_and_gives_finite_estimates(row):
    row[3:] = sorted(row[3:], key=bool, reverse=True)
    one, many = census_of([1]), census_of([1])
    count, sent = one.unpack(packed(row)), packed([*row[:3], *filter(None, row[3:])])
    assert count.tolist() == row
    assert (one.pack(count), one.sizes(count[None])) == (sent, len(sent))
    one.merge(ONE, count)
    many.merge(np.array([0]), count[None])
    assert np.isfinite(one.shown(ONE)).all()
    assert many.shown(ONE) == pytest.approx(one.shown(ONE))


@pytest.mark.parametrize("clock", [0, (1 << 23) - 2, (1 << 24) - 1])
def test_a_forged_row_is_forgotten(clock):
    census = census_of([1] * 8)
    census.merge(ONE, census.unpack(packed([clock] + [(1 << 24) - 1] * (SAMPLE_SIZE + 2))))
    assert gossip(census, 8, 200).tolist() == [[8, 8]] * 2
