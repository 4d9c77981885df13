"""What both engines do, and which one runs."""

import json

import pytest

from gossip_learning.testbed.experiment.churn import Churn
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.processes import command, refusal, testbed_json
from support.tasks import crowd, errors

both = pytest.mark.parametrize("engine", ["arrays", "nodes"])


@both
def test_the_same_seed_gives_the_same_curve(engine):
    def curve(seed):
        experiment = Experiment(10, drop=0.2, delay=(0, 2), churn=Churn(), seed=seed)
        return simulate(crowd(50), experiment, engine=engine)["curve"]

    assert curve(1) == curve(1) != curve(2)


def test_every_datagram_is_accounted_for():
    result = simulate(crowd(100), Experiment(30, drop=0.3, duplicate=0.1, corrupt=0.1))
    faults = result["faults"]
    assert faults["dropped"] / result["sent"] == pytest.approx(0.3, abs=0.03)
    arrived = result["sent"] - faults["dropped"] + faults["duplicated"]
    dropped = sum(n for reason, n in result["rejected"].items() if reason != "implausible")
    assert arrived - result["received"] - dropped in (0, 1, 2)
    assert result["rejected"]["replayed"] > 100
    assert errors(result)[30] < 0.02


def test_on_arrays_too_what_is_not_dropped_or_cut_off_arrives():
    result = simulate(crowd(100), Experiment(30, drop=0.3, partition=(5, 10)), engine="arrays")
    faults = result["faults"]
    # Beyond a message a cycle, there are the replies that bring a newcomer its first model.
    assert 100 * 30 <= faults["offered"] == result["sent"] < 100 * (30 + 6)
    assert result["received"] == result["sent"] - faults["dropped"] - faults["partitioned"]
    assert 100 < faults["partitioned"] < 300


@both
def test_after_a_flip_the_error_jumps_and_falls_again(engine):
    curve = errors(simulate(crowd(50), Experiment(130, flip_labels_at=30), engine=engine))
    assert curve[30] < 0.02 < 0.8 < curve[31]
    assert curve[130] < 0.02


@both
@pytest.mark.parametrize("bootstrap", ["random", "seed"])
def test_a_lone_peer_sends_nothing_and_learns_from_its_own_records(engine, bootstrap):
    dataset = crowd(20)
    dataset.shares[:] = [[record for [record] in dataset.shares]]
    result = simulate(dataset, Experiment(20, bootstrap=bootstrap), engine=engine)
    assert (result["sent"], result["views"]["known"]) == (0, 0)
    assert errors(result)[20] < 0.02


@pytest.mark.parametrize(
    ("peers", "mask", "is_warned"), [(9, 1, True), (10, 1, False), (9, 0, False)]
)
def test_a_swarm_of_under_ten_records_is_told_that_it_shares_nothing(peers, mask, is_warned):
    result = simulate(crowd(peers, learner={"mask": mask}), Experiment(30, audit=True))
    assert any("until it has 10 records" in each for each in result["warnings"]) == is_warned
    assert (result["audit"]["messages"] == 0) == is_warned
    assert errors(result)[30] < 0.2  # if need be, from what each peer learns alone


def test_an_option_that_needs_real_datagrams_selects_the_nodes_and_says_so():
    arguments = ["simulate", "iris", "--cycles", 2]
    assert testbed_json(*arguments)["engine"] == "arrays"
    chosen = command("gossip-testbed", *arguments, "--corrupt", 0.1, "--json")
    assert json.loads(chosen.stdout)["engine"] == "nodes"
    assert "--corrupt needs real datagrams, so the engine is nodes" in chosen.stderr
    forced = command("gossip-testbed", *arguments, "--delay", "0:70", "--engine", "arrays")
    assert "--delay above 64 periods" in refusal(forced)
