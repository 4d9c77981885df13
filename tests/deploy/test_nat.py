"""Daemons behind a masquerading router, in network namespaces cut off from everything else."""

import json
import os
import shutil

import pytest

from support.containers import NAME
from support.processes import BIN, run, succeeds, testbed_json, wait_for

pytestmark = [pytest.mark.lan, pytest.mark.timeout(600)]

PUBLIC, ROUTER, HOME = (f"{NAME}-{part}" for part in ("public", "router", "home"))
SEED, OUTSIDE = "10.78.0.1:7470", "10.78.0.2"
HIDDEN = 3
RULES = """table ip nat {
    chain out { type nat hook postrouting priority 100; oifname "wan" masquerade fully-random; }
}"""


def inside(namespace):
    return ["ip", "netns", "exec", namespace]


@pytest.fixture
def network():
    tools = all(map(shutil.which, ("ip", "nft")))
    if os.geteuid() or not tools or not succeeds("unshare", "--net", "true"):
        pytest.skip("a NAT needs root, iproute2 and nftables")
    try:
        for namespace in (PUBLIC, ROUTER, HOME):
            run("ip", "netns", "add", namespace)
            run("ip", "-n", namespace, "link", "set", "lo", "up")
        for line in (
            f"{ROUTER} link add wan up type veth peer eth0 netns {PUBLIC}",
            f"{ROUTER} link add lan up type veth peer eth0 netns {HOME}",
            f"{ROUTER} address add {OUTSIDE}/24 dev wan",
            f"{ROUTER} address add 10.79.0.1/24 dev lan",
            f"{PUBLIC} address add 10.78.0.1/24 dev eth0",
            f"{PUBLIC} link set eth0 up",
            f"{HOME} address add 10.79.0.2/24 dev eth0",
            f"{HOME} link set eth0 up",
            f"{HOME} route add default via 10.79.0.1",
        ):
            run("ip", "-n", *line.split())
        run(*inside(ROUTER), "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        run(*inside(ROUTER), "nft", "-f", "-", input=RULES)
        yield
    finally:
        for namespace in (PUBLIC, ROUTER, HOME):
            succeeds("ip", "netns", "delete", namespace)


def test_daemons_behind_a_nat_learn_say_so_and_stay_out_of_the_views(network, processes, tmp_path):
    data = tmp_path / "data"
    testbed_json("prepare", "breast-cancer", "--peers=64", "--period=0.15", "--out", data)

    def start(n, namespace, listen):
        options = ["--records", data / "records" / f"{n}.jsonl", "--listen", listen, "--insecure"]
        options += ["--join", SEED]
        return processes.daemon(data / "task.toml", str(n), *options, prefix=inside(namespace))

    def ask(namespace, program, *arguments):
        return json.loads(run(*inside(namespace), BIN / program, *arguments, "--json"))

    def status(namespace, daemon):
        return ask(namespace, "gossip-peer", "status", "--url", daemon.ready().url)

    def is_as_good_as_the_baseline():
        urls = [daemon.url for daemon in hidden]
        test = ["--test", data / "test.jsonl", "--duration", 0]
        result = ask(HOME, "gossip-testbed", "watch", *urls, *test)
        print("error", result["curve"][-1]["error"], "baseline", result["baseline_error"])
        is_ready = all(peer.get("model_age") for peer in result["peers"])
        return is_ready and result["curve"][-1]["error"] <= result["baseline_error"] + 0.02

    hosted = ["--first", HIDDEN + 1, "--listen", SEED, "--insecure"]
    processes.start("gossip-testbed", "swarm", data, *hosted, prefix=inside(PUBLIC))
    public = start(HIDDEN, PUBLIC, "10.78.0.1:7400")
    hidden = [start(n, HOME, f"0.0.0.0:{7400 + n}") for n in range(HIDDEN)]
    for daemon in hidden:
        print(daemon.ready().expect(f".*behind a NAT, as they see it at {OUTSIDE}:.*")[0])
        wait_for(lambda daemon=daemon: status(HOME, daemon)["reachable"] is False)
    wait_for(is_as_good_as_the_baseline)
    wait_for(lambda: not any(OUTSIDE in peer for peer in status(PUBLIC, public)["view"]))
    assert status(PUBLIC, public)["reachable"]
