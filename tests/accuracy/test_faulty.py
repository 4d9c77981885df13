"""The targets for swarms with faulty or unreachable members. Each test prints its figures."""

import pytest

from support.processes import testbed_json, wait_for
from support.public_data import FEW_SEEDS, SETS, data, means

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(1200)]

BOTH = pytest.mark.parametrize("name", ["spambase", "phishing"])


def swarm(name, *options):
    size = ["--peers", 1000, "--cycles", 400]
    return means("simulate", *data(*SETS[name]), *size, *options, seeds=FEW_SEEDS)


def cost(name, *options):
    return swarm(name, *options)[0]["error"][400] - swarm(name)[0]["error"][400]


@BOTH
@pytest.mark.parametrize(
    "faulty",
    [
        *("0.3:noise", "0.3:scaling", "0.2:boosted", "0.2:frozen", "0.15:negated"),
        *("0.05:colluding", "0.01:flood", "0.001:labels", "0.001:disguised"),
    ],
)
def test_these_cost_little(faulty, name):
    assert cost(name, "--faulty", faulty) <= 0.02


@pytest.mark.parametrize("faulty", ["0.05:labels", "0.1:labels", "0.1:colluding"])
def test_these_cost_little_on_phishing(faulty):
    assert cost("phishing", "--faulty", faulty) <= 0.02


@pytest.mark.parametrize("kind", ["negated", "boosted", "frozen"])
def test_a_fifth_turns_faulty_later(kind):
    assert cost("spambase", "--faulty", f"0.2:{kind}", "--faulty-from", 50) <= 0.02


@BOTH
def test_four_fifths_are_unreachable(name):
    curve, baseline = swarm(name, "--unreachable", 0.8)
    assert curve["error"][400] <= baseline["baseline_error"] + 0.02


@BOTH
@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_udp_one_of_eight_daemons_sends_noise(name, seed, processes, tmp_path):
    folder = tmp_path / "data"
    options = ["--peers", 8, "--deal", "even", "--period", 0.08, "--seed", seed, "--out", folder]
    testbed_json("prepare", *data(*SETS[name]), *options)

    def start(n, *options):
        options = ["--records", folder / "records" / f"{n}.jsonl", "--capacity", 2000, *options]
        return processes.daemon(folder / "task.toml", str(n), *options)

    def error():
        urls = [daemon.url for daemon in daemons]
        test = ["--test", folder / "test.jsonl", "--duration", 0.6, "--interval", 0.2]
        curve = testbed_json("watch", *urls, *test)["curve"]
        return sum(point["error"] for point in curve) / len(curve)

    first = start(0).ready()
    others = [start(n, "--join", first.address) for n in range(1, 7)]
    daemons = [first, *(daemon.ready() for daemon in others)]
    wait_for(lambda: daemons[-1].status()["cycle"] >= 150)
    clean = error()
    fault = ["--first", 7, "--faulty", "1:noise", "--faulty-from", 10, "--join", first.address]
    faulty = processes.start("gossip-testbed", "swarm", folder, *fault).expect(r"--join (\S+)")[1]
    wait_for(lambda: sum(d.status()["refused_senders"].get(faulty, 0) for d in daemons) >= 100)
    spoiled = error()
    print(f"{name}, seed {seed}: {clean:.4f} before, {spoiled:.4f} after 100 cycles of noise")
    assert spoiled <= clean + 0.02
    assert all(f"refused a model from {faulty}" in daemon.log for daemon in daemons)
