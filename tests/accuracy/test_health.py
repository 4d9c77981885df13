"""The targets for what a swarm learns of itself by gossip. Each test prints its figures."""

import pytest

from support.public_data import FEW_SEEDS, SETS, data, result_of

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(1200)]

# The test error is itself uncertain: by 0.012 on the usual tenth of Spambase.
OPTIONS = ["--peers", 1000, "--test-rows", 3000]


@pytest.mark.parametrize("seed", FEW_SEEDS)
@pytest.mark.parametrize("name", ["spambase", "phishing"])
def test_the_estimates_follow_the_swarm(name, seed):
    events = ["--flip-labels-at", 300, "--cycles", 320, "--seed", seed]
    result = result_of("simulate", *data(*SETS[name]), *OPTIONS, *events)
    curve = {point["cycle"]: point for point in result["curve"]}
    steady = [point for cycle, point in curve.items() if 50 <= cycle <= 300]
    known = [p for p in steady if p["cycle"] >= 100 or p["estimated_error"] is not None]
    gaps = [point["estimated_error"] - point["error"] for point in known]
    counts = [point[f"estimated_{what}"] for point in steady for what in ("peers", "records")]
    flipped = [curve[cycle]["estimated_error"] for cycle in (301, 310, 320)]
    print(f"gap {min(gaps):+.3f} to {max(gaps):+.3f}; counts {min(counts)} to {max(counts)}")
    assert max(map(abs, gaps)) <= 0.05
    assert max(map(abs, gaps[-3:])) <= 0.02  # from cycle 150 on
    assert 1000 / 1.5 <= min(counts) <= max(counts) <= 1500
    assert flipped == [None] * 3


def test_the_readmes_swarm_has_an_estimate_once_it_has_settled():
    for point in result_of("simulate", "breast-cancer", "--test-rows", 150)["curve"][-2:]:
        assert point["estimated_error"] == pytest.approx(point["error"], abs=0.05)
