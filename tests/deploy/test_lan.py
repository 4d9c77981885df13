"""Daemons on hosts of their own: network namespaces on a bridge, cut off from everything else."""

import json
import os
import shutil

import pytest

from support.containers import NAME
from support.processes import BIN, command, run, succeeds, testbed_json, wait_for

pytestmark = [pytest.mark.lan, pytest.mark.timeout(600)]

HOSTS = 20
HUB = f"{NAME}-hub"


def ip(line):
    run("ip", *line.split())


class Lan:
    def __init__(self, version):
        self.version = version
        self.namespaces = []

    def ip(self, number):
        return f"10.77.0.{number + 1}" if self.version == 4 else f"fd77::{number + 1}"

    def at(self, number, port):
        return f"{self.ip(number)}:{port}" if self.version == 4 else f"[{self.ip(number)}]:{port}"

    def configure(self, namespace, device, number, action="add"):
        ending = "/24" if self.version == 4 else "/64 nodad"
        ip(f"-n {namespace} address {action} dev {device} {self.ip(number)}{ending}")

    def build(self):
        for namespace in (HUB, *(f"{NAME}-{n}" for n in range(HOSTS))):
            ip(f"netns add {namespace}")
            self.namespaces.append(namespace)
            ip(f"-n {namespace} link set lo up")
        ip(f"-n {HUB} link add lan up type bridge mcast_snooping 0")
        self.configure(HUB, "lan", 200)
        for n, host in enumerate(self.namespaces[1:]):
            ip(f"-n {HUB} link add port{n} up master lan type veth peer eth0 netns {host}")
            ip(f"-n {host} link set eth0 up")
            self.configure(host, "eth0", n)


@pytest.fixture(params=[4, 6], ids=["IPv4", "IPv6"])
def lan(request):
    if os.geteuid() or not shutil.which("ip") or not succeeds("unshare", "--net", "true"):
        pytest.skip("network namespaces need root and iproute2")
    network = Lan(request.param)
    try:
        network.build()
        yield network
    finally:
        for namespace in network.namespaces:
            ip(f"netns delete {namespace}")


def test_a_lan_converges_heals_and_follows_a_new_address(lan, processes, tmp_path):
    data = tmp_path / "data"
    shares = [f"--peers={HOSTS}", "--records-per-peer=25"]
    testbed_json("prepare", "breast-cancer", *shares, "--period=0.1", "--out", data)
    for name in ("key", "token"):
        (tmp_path / name).write_text(command("gossip-peer", "keygen").stdout)
    everywhere = "0.0.0.0" if lan.version == 4 else "[::]"
    token = ["--token-file", tmp_path / "token"]
    numbers = list(range(HOSTS))

    def start(n):
        options = ["--records", data / "records" / f"{n}.jsonl", "--capacity=25"]
        options += [f"--listen={everywhere}:7470", f"--http={everywhere}:7471"]
        options += ["--join", lan.at(0, 7470), "--key-file", tmp_path / "key"]
        inside = ["ip", "netns", "exec", f"{NAME}-{n}"]
        return processes.daemon(data / "task.toml", str(n), *options, *token, prefix=inside)

    def ask(*arguments):
        return json.loads(run("ip", "netns", "exec", HUB, *arguments, *token, "--json"))

    def watched():
        urls = [lan.at(n, 7471) for n in numbers]
        return ask(
            BIN / "gossip-testbed", "watch", *urls, "--test", data / "test.jsonl", "--duration", 0
        )

    def view_of(n):
        return set(ask(BIN / "gossip-peer", "status", "--url", lan.at(n, 7471))["view"])

    def is_whole():
        result = watched()
        last = result["curve"][-1]
        known = all(peer["up"] and peer["view"] >= HOSTS - 1 for peer in result["peers"])
        return (
            known and last["error"] <= result["baseline_error"] + 0.03 and last["similarity"] > 0.95
        )

    lan.configure(f"{NAME}-3", "eth0", 103)  # a host with two addresses
    daemons = [start(n) for n in numbers]
    for daemon in daemons:
        daemon.ready()
    wait_for(is_whole, timeout=120)
    assert lan.at(2, 7470) not in view_of(2)

    ip(f"-n {HUB} link set port7 nomaster")
    daemons[7].expect("lost contact")
    wait_for(lambda: lan.at(7, 7470) not in view_of(1))
    assert [peer["up"] for peer in watched()["peers"]] == [n != 7 for n in numbers]
    ip(f"-n {HUB} link set port7 master lan")
    wait_for(is_whole, timeout=120)

    daemons[5].terminate()
    daemons[5].wait()
    lan.configure(f"{NAME}-5", "eth0", 5, "delete")
    lan.configure(f"{NAME}-5", "eth0", 105)
    numbers[5] = 105
    start(5).ready()
    wait_for(lambda: view_of(1) & {lan.at(5, 7470), lan.at(105, 7470)} == {lan.at(105, 7470)})
    wait_for(is_whole, timeout=120)
