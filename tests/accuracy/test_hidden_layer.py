"""The targets for `mlp`. Each test prints its figures."""

import pytest

from support.public_data import FEW_SEEDS, SETS, data, means

pytestmark = pytest.mark.timeout(2400)


def final(name, *options, learner="mlp", command="simulate", cycles=600):
    """The error, and the central ones."""
    options = ["--cycles", cycles, "--learner", learner, *options]
    curve, central = means(command, *data(*SETS[name]), *options, seeds=FEW_SEEDS)
    return curve["error"][cycles], central


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("pendigits", marks=pytest.mark.accuracy),
        pytest.param("phishing", marks=pytest.mark.slow),
    ],
)
def test_it_goes_far_below_a_linear_server(name):
    assert final(name)[0] <= 0.045


@pytest.mark.accuracy
def test_it_is_ahead_of_auto_on_spambase():
    options = ["spambase", "--peers", 1000, "--test-rows", 2000]
    assert final(*options)[0] < final(*options, learner="auto")[0]


@pytest.mark.accuracy
@pytest.mark.parametrize("name", ["breast-cancer", "diabetes"])
def test_it_costs_little_where_a_line_is_enough(name):
    linear = final(name, learner="auto")[0]
    assert final(name)[0] <= (1.03 * linear if name == "diabetes" else linear + 0.01)


@pytest.mark.accuracy
def test_sixteen_peers_with_a_class_or_two_each():
    assert final("pendigits", "--peers", 16, "--deal", "by-label")[0] <= 0.06


@pytest.mark.accuracy
@pytest.mark.slow
def test_udp_under_loss_and_delay():
    faults = ["--peers", 1000, "--drop", 0.5, "--delay", "1:10"]
    error, central = final("pendigits", *faults, command="run")
    assert error < central["baseline_error"] + 0.01
