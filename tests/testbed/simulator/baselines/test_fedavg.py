"""Federated averaging: what it computes, and what it sends."""

import numpy as np
import pytest

from gossip_learning import testbed
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions, InMemory
from gossip_learning.testbed.simulator.baselines.fedavg import Choice, Problem, Server
from support.tasks import sites_csv


def fedavg(data, **options):
    return testbed.simulate(data, baseline="fedavg", **options)


def with_text(rows=120):
    rng = np.random.default_rng(0)
    x, word = rng.normal(size=rows), rng.integers(2, size=rows)
    features = [
        [50 + 9 * a, f"{('dull', 'fine')[b]} w{rng.integers(9)}"]
        for a, b in zip(x, word, strict=True)
    ]
    features[0][0] = None
    return features, (x + 2 * word + rng.normal(size=rows) > 1).astype(int)


@pytest.mark.parametrize(
    ("data", "options"),
    [("diabetes", {}), ("iris", {}), (with_text(), {"kind": "2=text", "buckets": 64})],
    ids=["number", "classes", "text"],
)
def test_without_faults_it_ends_at_the_central_model(data, options):
    result = fedavg(data, cycles=200, test_rows=40, **options)
    last = result["curve"][-1]
    assert last["error"] == pytest.approx(result["baseline_error"], rel=0.002)
    assert (last["log_loss"] or 0) == pytest.approx(result["baseline_log_loss"] or 0, rel=0.01)


def test_a_round_is_the_mean_of_the_answering_peers_own_steps():
    problem = Problem(
        load(
            DataOptions(InMemory(with_text()), peers=4, deal="zipf", kinds={"2": "text"}, buckets=8)
        )
    )
    server, answered = Server(problem, Choice(1, 0, 5)), np.array([True, False, True, True])
    server.aggregate(answered)
    models = []
    for peer in np.flatnonzero(answered):
        x, y = problem.x[problem.holders == peer], problem.labels[problem.holders == peer, None]
        w = np.zeros(problem.shape)
        for _ in range(5):
            w -= x.T @ (1 / (1 + np.exp(-(x @ w))) - y) / len(y) / problem.curvature
        models.append(w)
    np.testing.assert_allclose(server.weights, np.average(models, 0, problem.sizes[answered]))


def test_both_directions_are_counted_and_loss_and_delay_cost_rounds():
    clear, lossy, slow, cut = (
        fedavg("iris", cycles=20, peers=100, **faults)
        for faults in ({}, {"drop": 0.5}, {"delay": 2}, {"drop": 1})
    )
    # Three classes of four weights and a bias, in a frame of 19 bytes.
    assert (clear["sent"], clear["received"]) == (100 * 40, 100 * 40)
    assert clear["curve"][-1]["bytes_per_peer"] == 40 * (3 * 5 * 4 + 19)
    assert lossy["sent"] == pytest.approx(100 * 30, rel=0.03)
    assert lossy["received"] == lossy["sent"] - lossy["faults"]["dropped"]
    assert (slow["fedavg"]["cycles_per_round"], slow["sent"]) == (4, 100 * 10)
    errors = [point["error"] for point in slow["curve"]]
    assert errors[0] == pytest.approx(errors[3])
    assert errors[3] > errors[4]
    assert [point["error"] for point in cut["curve"]] == pytest.approx(errors[:1] * len(errors))


def test_a_sparse_change_is_smaller_than_the_model_and_a_wide_model_takes_several_datagrams():
    result = fedavg(with_text(), cycles=1, kind="2=text", buckets=1000)
    assert result["sent"] == 108 * (4 + 1)
    assert result["largest_datagram"] == 1200
    assert result["curve"][0]["bytes_per_peer"] == pytest.approx(4 * 1002 + 4 * 8 + 5 * 19, abs=1)


def test_a_peer_that_never_reached_the_server_answers_from_its_own_rows(tmp_path):
    result = fedavg(sites_csv(tmp_path), peer_by="site", drop=1, cycles=2)
    assert result["curve"][-1]["own_error"] == 0
