"""A Docker Swarm of engines in network namespaces, on a bridge that leads nowhere else.

The host's own engine is only asked for the image. Each engine has its own processes and mounts too,
so one signal ends it with its containers, and it cannot outlive the tests.
"""

import ctypes
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.containers import NAME
from support.processes import Process, run, succeeds, wait_for

HUB = f"{NAME}-swarm"
TOOLS = ("dockerd", "ip", "nsenter", "setpriv", "unshare")
CGROUPS = Path("/sys/fs/cgroup")
CLONE_NEWNET = 0x40000000
# An empty /run hides the host's containerd, so the engine starts its own. The shell stays, as the
# namespace's first process, to reap the orphans.
BOOT = 'hostname "$0" && mount -t tmpfs tmpfs /run && "$@"; exit'


def obstacle():
    if os.geteuid() or not all(map(shutil.which, TOOLS)) or not succeeds("unshare", "-n", "true"):
        return f"engines in namespaces need root and {', '.join(TOOLS)}"
    return None


def _ip(line):
    run("ip", *line.split())


class Engine:
    def __init__(self, number, folder):
        self.name = f"node{number}"
        self.ip = f"192.168.77.{number}"
        self.namespace = f"{HUB}-{self.name}"
        self.folder = folder / self.name
        self._host = f"--host=unix://{self.folder}/docker.sock"

    def docker(self, *words, **options):
        return run("docker", self._host, *words, **options)

    def inside(self, function, *arguments):
        """Call a function on this engine's network. A namespace is entered by one thread."""

        def call():
            with Path("/run/netns", self.namespace).open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(call).result()

    def start(self, cleanup):
        _add_namespace(self.namespace, cleanup)
        other_end = f"peer eth0 netns {self.namespace}"
        _ip(f"-n {HUB} link add {self.name} up master lan type veth {other_end}")
        _ip(f"-n {self.namespace} address add {self.ip}/24 dev eth0")
        _ip(f"-n {self.namespace} link set eth0 up")
        self.folder.mkdir()
        (self.folder / "daemon.json").write_text("{}")
        words = ["setpriv", "--pdeathsig=KILL"]
        # Not `ip netns exec`, whose new /sys lacks the cgroups.
        words += ["nsenter", f"--net=/run/netns/{self.namespace}"]
        words += ["unshare", "--uts", "--pid", "--mount-proc", "--kill-child"]
        words += ["sh", "-c", BOOT, self.name, "dockerd", self._host]
        words += [f"--config-file={self.folder}/daemon.json", f"--data-root={self.folder}/data"]
        words += ["--exec-opt=native.cgroupdriver=cgroupfs", f"--cgroup-parent=/{self.namespace}"]
        self.process = Process(words, self.folder / "engine.log")
        cleanup.callback(self._remove)

    def ready(self):
        self.process.expect("API listen on", timeout=180)

    def _remove(self):
        self.process.kill()
        self.process.wait()
        for top in (*CGROUPS.glob(self.namespace), *CGROUPS.glob(f"*/{self.namespace}")):
            for group, _, _ in os.walk(top, topdown=False):
                wait_for(lambda group=group: succeeds("rmdir", group))
        shutil.rmtree(self.folder / "data", ignore_errors=True)


def _add_namespace(name, cleanup):
    _ip(f"netns add {name}")
    cleanup.callback(_ip, f"netns delete {name}")
    _ip(f"-n {name} link set lo up")


@contextmanager
def swarm_of(size, image, folder):
    """The engines, each with the image. The first is the manager."""
    engines = [Engine(number, folder) for number in range(1, size + 1)]
    manager, archive = engines[0], folder / "image.tar"
    with ExitStack() as cleanup:
        _add_namespace(HUB, cleanup)
        _ip(f"-n {HUB} link add lan up type bridge")
        for engine in engines:
            engine.start(cleanup)
        cleanup.callback(archive.unlink, missing_ok=True)
        run("docker", "save", "--output", archive, image)
        for engine in engines:
            engine.ready()
        with ThreadPoolExecutor(size) as threads:
            list(threads.map(lambda engine: engine.docker("load", "--input", archive), engines))
        manager.docker("swarm", "init", f"--advertise-addr={manager.ip}")
        token = manager.docker("swarm", "join-token", "--quiet", "worker").strip()
        for worker in engines[1:]:
            worker.docker("swarm", "join", f"--token={token}", manager.ip)
        yield engines
