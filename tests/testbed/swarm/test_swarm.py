"""`run` and `swarm`: real peers in worker processes."""

import json
import resource
import signal

import psutil
import pytest

from support.processes import command, http, is_gone, refusal, testbed_json, wait_for
from support.tasks import errors

pytestmark = pytest.mark.system


def test_real_peers_converge_at_one_datagram_a_cycle_as_simulated_ones_do():
    arguments = ["breast-cancer", "--peers", 200, "--cycles", 50]
    real, simulated = testbed_json("run", *arguments), testbed_json("simulate", *arguments)
    sent = {point["cycle"]: point["datagrams_per_peer"] for point in real["curve"]}
    assert sent[50] - sent[30] == pytest.approx(20, rel=0.05)
    assert real["sent"] == pytest.approx(simulated["sent"], rel=0.05)
    assert real["received"] + real["kernel_drops"] > 0.99 * real["sent"]
    assert real["largest_datagram"] <= 1200
    assert list(errors(real)) == [1, 2, 3, 5, 10, 15, 20, 30, 50]
    assert errors(real)[50] < real["baseline_error"] + 0.03
    assert errors(real)[50] == pytest.approx(errors(simulated)[50], abs=0.02)


def test_faults_strike_every_datagram():
    faults = ["--drop", 0.5, "--delay", "1:3", "--churn", "--partition", "10:20"]
    result = testbed_json(
        "run", "breast-cancer", "--peers", 150, "--cycles", 50, "--bootstrap", "seed", *faults
    )
    counts = result["faults"]
    # A request that is delayed past the last measurement is still answered.
    assert 0 <= counts["offered"] + counts["kernel_drops"] - result["sent"] < 150
    assert counts["dropped"] / (counts["offered"] - counts["partitioned"]) == pytest.approx(
        0.5, abs=0.03
    )
    assert counts["partitioned"] > 0
    assert counts["measured_delay"]["min"] >= result["period"]
    assert 110 < result["curve"][-1]["online"] < 150


def test_the_rest_join_a_swarm_that_began_in_one_worker():
    options = ["--peers", 18, "--deal", "by-label", "--grow", "5:20", "--workers", 2]
    result = testbed_json("run", "iris", *options, "--cycles", 50)
    before, after = (point for point in result["curve"] if point["cycle"] in (20, 50))
    assert (before["online"], after["online"]) == (5, 18)
    assert before["estimated_peers"] <= 5 < 16 <= after["estimated_peers"] <= 18
    assert before["error"] > 0.3 > after["error"]


def test_real_peers_can_be_faulty_and_unreachable():
    parts = ["--faulty", "0.2:noise", "--faulty-from", 10, "--unreachable", 0.5, "--workers", 2]
    result = testbed_json("run", "breast-cancer", "--peers", 40, "--cycles", 100, *parts)
    assert result["rejected"]["implausible"] > 100
    assert result["received"] < 0.95 * result["sent"]
    assert errors(result)[100] < result["baseline_error"] + 0.1


def test_a_low_open_file_limit_means_more_processes_or_a_clear_message():
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 200))

    arguments = ["run", "breast-cancer", "--cycles", 3, "--json"]
    assert (
        json.loads(command("gossip-testbed", *arguments, preexec_fn=limit).stdout)["workers"] == 4
    )
    assert "ulimit" in refusal(
        command("gossip-testbed", *arguments, "--workers", 1, preexec_fn=limit)
    )


def test_it_says_when_it_falls_behind():
    result = testbed_json("run", "breast-cancer", "--workers", 1, "--cycles", 6, "--period", 0.002)
    assert any("falling behind" in warning for warning in result["warnings"])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_daemon_joins_a_swarm_that_leaves_no_process_behind(processes, tmp_path, number):
    data = tmp_path / "data"
    testbed_json("prepare", "iris", "--out", data, "--period", 0.05)
    swarm = processes.start("gossip-testbed", "swarm", data, "--first", 1, "--count", 100)
    seed = swarm.expect(r"--join (\S+)")[1]
    daemon = processes.daemon(data / "task.toml", "state", "--join", seed).ready()
    wait_for(lambda: daemon.status()["model_age"] > 40 and len(daemon.status()["view"]) == 20)
    answer = http(f"{daemon.url}/v1/predict", {"instances": [[5.0, 3.4, 1.4, 0.2]]})[1]
    assert answer["predictions"][0]["label"] == "setosa"
    children = psutil.Process(swarm.pid).children()
    swarm.send_signal(number)
    assert swarm.wait(20) in (0, -signal.SIGKILL)
    wait_for(lambda: all(map(is_gone, children)))
    assert "Traceback" not in swarm.log


def test_a_swarm_takes_up_a_new_key_on_sighup(processes, tmp_path):
    data, ours, theirs = (tmp_path / name for name in ("data", "ours", "theirs"))
    testbed_json("prepare", "iris", "--out", data, "--period", 0.05)
    for path in (ours, theirs):
        path.write_text(command("gossip-peer", "keygen").stdout)
    swarm = processes.start("gossip-testbed", "swarm", data, "--count", 3, "--key-file", ours)
    joining = ["--join", swarm.expect(r"--join (\S+)")[1], "--key-file", theirs]
    swarm.expect(r"(?m)^ +2 ")
    ours.write_text(theirs.read_text())
    swarm.send_signal(signal.SIGHUP)
    swarm.expect("reloaded the keys")
    daemon = processes.daemon(data / "task.toml", "state", *joining).ready()
    wait_for(lambda: len(daemon.status()["view"]) == 3)
    assert daemon.status()["rejected"] == {}


def test_a_swarm_skips_peers_by_their_numbers_in_the_folder(tmp_path):
    testbed_json("prepare", "iris", "--out", tmp_path, "--period", 0.05)
    swarm = ["swarm", tmp_path, "--first", 10, "--skip", 10, "--skip", 12, "--skip", 3]
    assert testbed_json(*swarm, "--count", 5, "--cycles", 1)["peers"] == 3
    assert "leaves no peer" in refusal(command("gossip-testbed", *swarm, "--count", 1))
