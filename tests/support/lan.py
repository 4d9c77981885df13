"""Hosts of their own: network namespaces on a bridge, cut off from everything else."""

import os
import shutil
from contextlib import contextmanager

import pytest

from support.containers import NAME
from support.processes import run, succeeds

HUB = f"{NAME}-hub"


def ip(line):
    run("ip", *line.split())


class Lan:
    def __init__(self, version, hosts):
        self.version, self.hosts = version, hosts
        self.namespaces = []

    def host(self, number):
        return f"{NAME}-{number}"

    def inside(self, number):
        return ["ip", "netns", "exec", self.host(number)]

    def ip(self, number):
        return f"10.77.0.{number + 1}" if self.version == 4 else f"fd77::{number + 1}"

    def at(self, number, port):
        return f"{self.ip(number)}:{port}" if self.version == 4 else f"[{self.ip(number)}]:{port}"

    def configure(self, namespace, device, number, action="add"):
        ending = "/24" if self.version == 4 else "/64 nodad"
        ip(f"-n {namespace} address {action} dev {device} {self.ip(number)}{ending}")

    def build(self):
        for namespace in (HUB, *map(self.host, range(self.hosts))):
            ip(f"netns add {namespace}")
            self.namespaces.append(namespace)
            ip(f"-n {namespace} link set lo up")
        ip(f"-n {HUB} link add lan up type bridge mcast_snooping 0")
        self.configure(HUB, "lan", 200)
        for n, host in enumerate(self.namespaces[1:]):
            ip(f"-n {HUB} link add port{n} up master lan type veth peer eth0 netns {host}")
            ip(f"-n {host} link set eth0 up")
            self.configure(host, "eth0", n)


class Neighbour(Lan):
    """One host on a cable to this machine, with routes to the given addresses and no others."""

    def __init__(self, reaches):
        super().__init__(4, 1)
        self._reaches = reaches

    def ip(self, number):
        return f"198.18.{os.getpid() % 256}.{number + 1}"  # a range that is set aside for tests

    def build(self):
        host, cable = self.host(0), f"gossip{os.getpid()}"
        ip(f"netns add {host}")
        self.namespaces.append(host)
        ip(f"link add {cable} up type veth peer eth0 netns {host}")
        ip(f"address add dev {cable} {self.ip(1)}/30")
        ip(f"-n {host} link set eth0 up")
        ip(f"-n {host} address add dev eth0 {self.ip(0)}/30")
        for address in self._reaches:
            ip(f"-n {host} route add {address} via {self.ip(1)}")


@contextmanager
def built(lan):
    if os.geteuid() or not shutil.which("ip") or not succeeds("unshare", "--net", "true"):
        pytest.skip("network namespaces need root and iproute2")
    try:
        lan.build()
        yield lan
    finally:
        for namespace in lan.namespaces:
            ip(f"netns delete {namespace}")
