"""The targets for `mlp`, at cycle 300. Each test prints its figures."""

import pytest

from support.public_data import SETS, data, means

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(2400)]


def final(name, *options, learner="mlp", command="simulate"):
    """The error, and the central ones."""
    curve, central = means(
        command, *data(*SETS[name]), "--cycles", 300, "--learner", learner, *options
    )
    return curve["error"][300], central


@pytest.mark.parametrize("name", ["pendigits", "phishing"])
def test_it_goes_far_below_a_linear_server(name):
    assert final(name)[0] <= 0.045


def test_it_is_ahead_of_auto_on_spambase():
    assert final("spambase")[0] < final("spambase", learner="auto")[0]


@pytest.mark.parametrize("name", ["breast-cancer", "diabetes"])
def test_it_costs_little_where_a_line_is_enough(name):
    linear = final(name, learner="auto")[0]
    assert final(name)[0] <= (1.03 * linear if name == "diabetes" else linear + 0.01)


def test_sixteen_peers_with_a_class_or_two_each():
    assert final("pendigits", "--peers", 16, "--deal", "by-label")[0] <= 0.06


def test_udp_under_loss_and_delay():
    faults = ["--peers", 1000, "--drop", 0.5, "--delay", "1:10"]
    error, central = final("pendigits", *faults, command="run")
    assert error < central["baseline_error"]
