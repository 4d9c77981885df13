"""Discovery while links, addresses and peers come and go. Each host is a network namespace."""

import json
import time

import psutil
import pytest

from support.lan import HUB, Lan, built, ip
from support.processes import run, wait_for

pytestmark = pytest.mark.lan

# The daemon, with its waits a fifth as long. Its first argument is the roll call's interval.
HASTY = """
import sys
from gossip_learning.peer.__main__ import main
from gossip_learning.peer.network import discovery

discovery.CHECK_INTERVAL, discovery.RECORD_LIFETIME = 0.4, 12
discovery.ROLL_CALL_INTERVAL = float(sys.argv.pop(1))
{fault}
main()
"""
FORGETFUL_WATCHER = """
from gossip_learning.testbed.__main__ import main
from gossip_learning.testbed.watch import watcher

watcher.FORGET_SECONDS = 0.1
main()
"""
VANISHING_INTERFACE = """
real = discovery.AsyncZeroconf
def once(*arguments, **options):
    discovery.AsyncZeroconf = real
    raise RuntimeError("No adapter found for index 9")
discovery.AsyncZeroconf = once
"""
# zeroconf's own questions end 14 seconds after its start, which can take a few itself.
AFTER_ZEROCONF_GIVES_UP = 20


class Hosts:
    def __init__(self, lan, processes, task_file):
        self.lan, self._processes, self._task = lan, processes, task_file

    def start(self, number, roll_call=3, fault=""):
        everywhere = "0.0.0.0" if self.lan.version == 4 else "[::]"
        options = ["--task", self._task, "--state", self._task.parent / str(number), "--discover"]
        options += [f"--listen={everywhere}:7470", "--http=127.0.0.1:7471", "--insecure"]
        words = ["-c", HASTY.format(fault=fault), roll_call, "run", *options]
        return self._processes.start("python", *words, prefix=self.lan.inside(number))


@pytest.fixture
def hosts(request, processes, task_file):
    with built(Lan(getattr(request, "param", 4), hosts=4)) as lan:
        yield Hosts(lan, processes, task_file)


def age_of(process):
    return time.time() - psutil.Process(process.pid).create_time()


@pytest.mark.slow
def test_peers_whose_links_come_late_find_the_others(hosts):
    """Two have no roll call to help them, and the third's link never looks down."""
    lan, never = hosts.lan, 1e6
    ip(f"-n {HUB} link set port1 down")
    lan.configure(lan.host(2), "eth0", 2, "delete")
    ip(f"-n {HUB} link set port3 nomaster")
    hosts.start(0, never)
    no_carrier, no_address, blocked = hosts.start(1, never), hosts.start(2, never), hosts.start(3)
    no_carrier.expect("no network link is up")
    no_address.expect("no network link is up")
    blocked.expect("finds nobody yet")
    wait_for(lambda: age_of(blocked) > AFTER_ZEROCONF_GIVES_UP, pause=0.5)

    ip(f"-n {HUB} link set port1 up")
    no_carrier.expect("joined the swarm")
    lan.configure(lan.host(2), "eth0", 2)
    no_address.expect("joined the swarm")
    ip(f"-n {HUB} link set port3 master lan")
    blocked.expect("joined the swarm")


@pytest.mark.parametrize("hosts", [6], indirect=True)
def test_tentative_addresses_are_left_out_until_they_work(hosts):
    lan = hosts.lan
    for number in (1, 2):
        run(
            *lan.inside(number),
            "sh",
            "-c",
            "echo 1000 > /proc/sys/net/ipv6/conf/eth0/dad_transmits",
        )
        ip(f"-n {lan.host(number)} address add dev eth0 fd77::f{number}/64")
    ip(f"-n {lan.host(2)} address flush dev eth0")
    ip(f"-n {lan.host(2)} address add dev eth0 {lan.ip(2)}/64")
    hosts.start(0)
    partly, wholly = hosts.start(1), hosts.start(2)
    partly.expect("joined the swarm")
    wholly.expect("no network link is up")
    assert "tentative" in run("ip", "-n", lan.host(1), "address")
    run(*lan.inside(2), "sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/eth0/dad_transmits")
    lan.configure(lan.host(2), "eth0", 2, "delete")
    ip(f"-n {lan.host(2)} address add dev eth0 {lan.ip(2)}/64")
    wholly.expect("joined the swarm")


@pytest.mark.slow
def test_a_killed_peer_leaves_the_list_and_the_living_stay(hosts, processes, tmp_path):
    living, doomed = hosts.start(0, fault=VANISHING_INTERFACE), hosts.start(1)
    living.expect("cannot use mDNS just now: No adapter found")
    out = tmp_path / "watched.json"
    options = ["watch", "--discover", "--interval=0.3", "--out", out]
    living.expect("joined the swarm")
    processes.start(
        "python", "-c", FORGETFUL_WATCHER, *options, prefix=["ip", "netns", "exec", HUB]
    )

    def listed():
        return out.exists() and {peer["url"] for peer in json.loads(out.read_text())["peers"]}

    first, second = (f"udp://{hosts.lan.at(number, 7470)}" for number in (0, 1))
    wait_for(lambda: listed() == {first, second})
    doomed.kill()

    def is_gone():
        now = listed()
        assert first in now
        return second not in now

    wait_for(is_gone, pause=0.2)
    wait_for(lambda: is_gone() and age_of(living) > 2 * 12, pause=0.2)
