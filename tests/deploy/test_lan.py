"""Twenty daemons on hosts of their own."""

import json
import os

import pytest

from gossip_learning.protocol.wire.keys import KEY_SIZE, spell_key
from support.lan import HUB, Lan, built, ip
from support.processes import BIN, run, testbed_json, wait_for

pytestmark = [pytest.mark.lan, pytest.mark.timeout(600)]

HOSTS = 20


@pytest.fixture(params=[4, pytest.param(6, marks=pytest.mark.slow)], ids=["IPv4", "IPv6"])
def lan(request):
    with built(Lan(request.param, HOSTS)) as network:
        yield network


def test_a_lan_finds_itself_converges_heals_and_follows_a_new_address(lan, processes, tmp_path):
    data = tmp_path / "data"
    shares = [f"--peers={HOSTS}", "--records-per-peer=25"]
    testbed_json("prepare", "breast-cancer", *shares, "--period=0.1", "--out", data)
    for name in ("key", "other key", "token"):
        (tmp_path / name).write_text(spell_key(os.urandom(KEY_SIZE)))
    everywhere = "0.0.0.0" if lan.version == 4 else "[::]"
    token, hub = ["--token-file", tmp_path / "token"], ["ip", "netns", "exec", HUB]
    numbers = list(range(HOSTS))

    def start(n, port=7470, key="key"):
        options = ["--records", data / "records" / f"{n}.jsonl", "--capacity=25", *token]
        options += [f"--listen={everywhere}:{port}", f"--http={everywhere}:{port + 1}"]
        options += ["--discover", "--key-file", tmp_path / key]
        return processes.daemon(data / "task.toml", f"{n}-{port}", *options, prefix=lan.inside(n))

    def watch(*options):
        words = ["watch", "--discover", *token, *options]
        return processes.start("gossip-testbed", *words, prefix=hub)

    def status_of(n, port=7471):
        words = [BIN / "gossip-peer", "status", "--url", lan.at(n, port), *token, "--json"]
        return json.loads(run(*hub, *words))

    def view_of(n):
        return set(status_of(n)["view"])

    def watched():
        """The peers that are up, and whether they have converged."""
        assert watcher.poll() is None, watcher.log
        result = json.loads((tmp_path / "watched.json").read_text())
        up, last = [peer for peer in result["peers"] if peer["up"]], result["curve"][-1]
        is_learned = (
            last["error"] is not None
            and all(peer["view"] >= HOSTS - 1 for peer in up)
            and last["error"] <= result["baseline_error"] + 0.03
            and last["similarity"] > 0.95
            and (last["estimated_error"] or 1) < 0.1
        )
        return {peer["url"] for peer in up}, is_learned

    def urls(numbers, port=7471):
        return {f"http://{lan.at(n, port)}" for n in numbers}

    def wait_until_whole():
        wait_for(lambda: watched() == (urls(numbers), True), timeout=120, pause=0.2)

    lan.configure(lan.host(3), "eth0", 103)  # a host with two addresses
    daemons = [start(n) for n in numbers]
    watcher = watch("--test", data / "test.jsonl", "--out", tmp_path / "watched.json")
    for daemon in daemons:
        daemon.ready()
    wait_for((tmp_path / "watched.json").exists)
    wait_until_whole()
    assert lan.at(2, 7470) not in view_of(2)

    strangers = [start(n, 7480, "other key") for n in (1, 2)]
    ip(f"-n {HUB} link set port7 nomaster")
    daemons[7].expect("lost contact")
    wait_for(lambda: lan.at(7, 7470) not in view_of(1))
    wait_for(lambda: watched()[0] == urls(numbers) - urls([7]), pause=0.2)
    ip(f"-n {HUB} link set port7 master lan")
    wait_until_whole()

    strangers[0].expect("joined the swarm")
    theirs = status_of(1, 7481)
    assert theirs["view"] == [lan.at(2, 7480)]
    undecided, decided = watch(), watch("--swarm", *theirs["keys"], "--duration=0", "--json")
    undecided.expect(f"error: choose a swarm .* with key {theirs['keys'][0]}")
    result = json.loads(decided.expect(r"(?m)^{.*}$")[0])
    assert {peer["url"] for peer in result["peers"]} == urls([1, 2], 7481)

    daemons[5].terminate()
    daemons[5].wait()
    lan.configure(lan.host(5), "eth0", 5, "delete")
    lan.configure(lan.host(5), "eth0", 105)
    numbers[5] = 105
    start(5).ready()
    wait_for(lambda: view_of(1) & {lan.at(5, 7470), lan.at(105, 7470)} == {lan.at(105, 7470)})
    wait_until_whole()
    assert not any("wrong_key" in daemon.log for daemon in daemons + strangers)
