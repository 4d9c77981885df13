"""Estimating a swarm's error by gossip."""

import random
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import RidgeCV

from gossip_learning.protocol.learning.cohort import turns
from gossip_learning.protocol.learning.error_estimate import FEWEST_REPORTS, ErrorEstimate
from gossip_learning.protocol.wire import error_report
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import dataset_of, exchange, joiners, make_task, people


def gossip(estimate, losses, held, cycles):
    """Returns the peers' mean estimate over the second half."""
    rng, peers, seen = np.random.default_rng(0), np.arange(len(held)), []
    means = np.column_stack([losses, np.zeros(len(held))])
    for _ in range(cycles):
        receivers, reports = rng.integers(len(held), size=len(held)), estimate.reports[peers]
        for turn in turns(receivers):
            estimate.on_reports(receivers[turn], reports[turn])
            estimate.on_scores(receivers[turn], means[receivers[turn]], held[receivers[turn]])
        seen.append(estimate.estimates(peers))
    return np.mean(seen[cycles // 2 :])


def noisy_records(count, width, label):
    """A tenth of the classes are wrong, and the numbers are off by 3."""
    rng, records = random.Random(0), []
    for _ in range(count):
        x = [rng.gauss(0, 1) for _ in range(width)]
        is_large = (x[0] > 0) != (rng.random() < 0.1)
        y = 10 * x[0] + rng.gauss(0, 3) if label == "number" else ("small", "large")[is_large]
        records.append({"features": x, "label": y})
    kind = {"label": {"kind": "number"}} if label == "number" else {}
    return make_task(features=[{"name": f"x{n}"} for n in range(width)], **kind), records


def test_every_record_counts_the_same_whoever_holds_it():
    losses, held = np.tile([1.0, 0.0, 0.5], 100), np.tile([1, 3, 0], 100)
    assert gossip(ErrorEstimate(300, False), losses, held, 100) == pytest.approx(0.25, abs=0.02)


def test_a_forged_report_fades():
    estimate = ErrorEstimate(20, False)
    estimate.on_reports(np.array([0]), np.full((1, 3), 3e38))
    assert gossip(estimate, np.zeros(20), np.ones(20, int), 500) < 0.01


def test_the_estimate_nears_the_test_error_though_the_model_has_seen_the_records():
    """The error on the records themselves is half of it."""
    task, records = noisy_records(1200, 20, "class")
    last = simulate(dataset_of(task, records, held_out=1000), Experiment(120))["curve"][-1]
    assert last["estimated_error"] == pytest.approx(last["error"], rel=0.3)


def test_the_estimate_for_a_number_nears_the_error_with_each_record_left_out():
    """The error on the records themselves is a tenth too low."""
    dataset = dataset_of(*noisy_records(1200, 20, "number"), held_out=1000)
    x, y = ([record[key] for record in dataset.train] for key in ("features", "label"))
    left_out = np.sqrt(-RidgeCV([1.0]).fit(x, y).best_score_)
    last = simulate(dataset, Experiment(150))["curve"][-1]
    assert last["estimated_error"] == pytest.approx(left_out, rel=0.06)


def test_a_change_of_labels_shows_within_ten_cycles():
    task, records = noisy_records(400, 2, "class")
    curve = simulate(dataset_of(task, records), Experiment(60, flip_labels_at=50))["curve"]
    estimates = {point["cycle"]: point["estimated_error"] for point in curve}
    assert estimates[60] > estimates[50] + 0.1


def test_with_epsilon_it_is_the_error_on_the_randomised_copies():
    dataset = dataset_of(make_task(), people(1100))
    last = simulate(dataset, Experiment(50, epsilon=4))["curve"][-1]
    assert last["error"] < 0.05 < 0.15 < last["estimated_error"] < 0.45


def test_a_peer_reports_nothing_of_its_record_before_it_has_scored_anothers_model():
    nodes = joiners(people(6))
    assert nodes[0].trainer.estimates.error is None
    sent = [message for _, message in exchange(nodes, range(60))]
    first_model = next(n for n, message in enumerate(sent) if message.slices)
    assert not any(message.error_report for message in sent[: first_model + 1])
    assert all(node.trainer.estimates.error < 0.2 for node in nodes)
    nodes[0].trainer.train_alone()
    assert nodes[0].trainer.estimates.error is None


@given(
    st.binary(min_size=12, max_size=12)
    | st.builds(struct.Struct("<3f").pack, *[st.floats(0, width=32)] * 3),
    st.booleans(),
)
def test_a_fuzzed_report_is_ignored_or_gives_a_possible_estimate(packed, regression):
    estimate, peer = ErrorEstimate(1, regression), np.array([0])
    for _ in range(FEWEST_REPORTS):
        assert np.isnan(estimate.estimates(peer))
        estimate.on_reports(peer, np.array([[0.1, 0.1, 1.0]]))
    if error_report.is_report(packed):
        estimate.on_reports(peer, error_report.unpack([packed]))
    assert 0 <= estimate.estimates(peer)[0] <= (4e38 if regression else 1)
    assert error_report.is_report(error_report.pack(estimate.reports[0]))
