"""How the paper's learners estimate their swarm's error by gossip."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.paper.error import ErrorEstimate
from gossip_learning.protocol.per_peer import ONE, turns
from support.tasks import estimates, exchange, joiners, make_task


def gossip(estimate, losses, held, cycles):
    """Returns the peers' mean estimate over the second half."""
    rng, peers, seen = np.random.default_rng(0), np.arange(len(held)), []
    estimate.on_score(peers, losses, held)
    for _ in range(cycles):
        receivers, reports = rng.integers(len(held), size=len(held)), estimate.reports(peers)
        for turn in turns(receivers):
            estimate.merge(receivers[turn], reports[turn])
            estimate.on_arrival(receivers[turn])
        seen.append(estimate.shown(peers))
    return np.mean(seen[cycles // 2 :])


def test_every_record_counts_the_same_whoever_holds_it():
    losses, held = np.tile([1.0, 0.0, 0.5], 100), np.tile([1, 3, 0], 100)
    assert gossip(ErrorEstimate(False, 300), losses, held, 100) == pytest.approx(0.25, abs=0.02)


def test_a_forged_report_fades():
    estimate = ErrorEstimate(False, 20)
    estimate.merge(ONE, np.array([3e38, 3e38]))
    assert gossip(estimate, np.zeros(20), np.ones(20, int), 500) < 0.01


def test_a_peer_reports_nothing_of_its_record_before_it_has_scored_anothers_model():
    plain = [{"features": [(-1) ** n, n / 9], "label": ("large", "small")[n % 2]} for n in range(6)]
    nodes = joiners(plain, make_task(learner={"name": "pegasos"}))
    sent = [message for _, message in exchange(nodes, range(60))]
    first_model = next(n for n, message in enumerate(sent) if message.slices)
    assert not any(message.estimates[1] for message in sent[: first_model + 1])
    assert all(message.estimates[1] for message in sent[-6:])


def test_a_peer_that_is_cut_off_shows_no_estimate():
    plain = [{"features": [(-1) ** n, 0], "label": ("large", "small")[n % 2]} for n in range(300)]
    nodes = joiners(plain, make_task(learner={"name": "pegasos"}), each=100)
    exchange(nodes, range(80))
    assert all(estimates(node)[2] < 0.05 for node in nodes)
    nodes[0].trainer.train_alone()
    assert estimates(nodes[0])[2] is None


@given(
    st.binary(min_size=8, max_size=8)
    | st.builds(struct.Struct("<2f").pack, *[st.floats(0, width=32)] * 2),
    st.booleans(),
)
def test_a_fuzzed_report_is_ignored_or_gives_a_possible_estimate(packed, regression):
    estimate = ErrorEstimate(regression, 1)
    estimate.merge(ONE, np.array([0.1, 1.0]))
    if (report := estimate.unpack(packed)) is not None:
        estimate.merge(ONE, report)
    assert 0 <= estimate.shown(ONE) <= (4e38 if regression else 1)
    assert estimate.unpack(estimate.pack(estimate.reports(ONE))) is not None
