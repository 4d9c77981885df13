"""Estimating a swarm's error by gossip."""

import random
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import RidgeCV

from gossip_learning.protocol.paper.error import FEWEST_REPORTS, ErrorEstimate, ErrorReport
from gossip_learning.testbed.batch.table import Table, turns
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import dataset_of, estimates, exchange, joiners, make_task, people


def gossip(estimate, losses, held, cycles):
    """Returns the peers' mean estimate over the second half."""
    rng, peers, seen = np.random.default_rng(0), np.arange(len(held)), []
    estimate[peers].on_score(losses, 0.0, held)
    for _ in range(cycles):
        receivers, reports = rng.integers(len(held), size=len(held)), estimate[peers].report()
        for turn in turns(receivers):
            estimate[receivers[turn]].merge(reports[turn])
            estimate[receivers[turn]].on_arrival()
        seen.append(estimate[peers].shown().error)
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
    assert gossip(Table(ErrorEstimate(False), 300), losses, held, 100) == pytest.approx(
        0.25, abs=0.02
    )


def test_a_forged_report_fades():
    estimate = Table(ErrorEstimate(False), 20)
    estimate[0].merge(ErrorReport(3e38, 3e38, 3e38))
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
    assert estimates(nodes[0])[2] is None
    sent = [message for _, message in exchange(nodes, range(60))]
    first_model = next(n for n, message in enumerate(sent) if message.slices)
    assert not any(message.estimates[1] for message in sent[: first_model + 1])
    assert all(estimates(node)[2] < 0.2 for node in nodes)
    nodes[0].trainer.train_alone()
    assert estimates(nodes[0])[2] is None


@given(
    st.binary(min_size=12, max_size=12)
    | st.builds(struct.Struct("<3f").pack, *[st.floats(0, width=32)] * 3),
    st.booleans(),
)
def test_a_fuzzed_report_is_ignored_or_gives_a_possible_estimate(packed, regression):
    estimate = ErrorEstimate(regression)
    for _ in range(FEWEST_REPORTS):
        assert np.isnan(estimate.shown().error)
        estimate.merge(ErrorReport(0.1, 0.1, 1.0))
    if report := estimate.unpack(packed):
        estimate.merge(report)
    assert 0 <= estimate.shown().error <= (4e38 if regression else 1)
    assert estimate.unpack(estimate.pack(estimate.report()))
