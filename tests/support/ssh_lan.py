"""Hosts that are reached by SSH: a real sshd in each namespace, and a user in the hub's."""

import json
import os
import shlex
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import psutil

from support.lan import HUB, Lan, ip
from support.processes import Process, run

SSHD = "/usr/sbin/sshd"


class SshLan(Lan):
    """Host n is `pi{n + 1}` in the user's ssh config."""

    def __init__(self, version, hosts, folder):
        super().__init__(version, hosts)
        self.folder, self.servers = folder, {}
        # ssh finds its config by the user's account, and not by HOME, so a wrapper names ours.
        self.user = ["ip", "netns", "exec", HUB, "env", f"PATH={folder}:{os.environ['PATH']}"]

    def build(self):
        super().build()
        assert Path(SSHD).exists(), "install openssh-server"
        Path("/run/sshd").mkdir(exist_ok=True)
        for name in ("user_key", "host_key"):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / name)
        self.know(*range(self.hosts))
        config = [f"Host pi{n + 1}\n  HostName {self.ip(n)}" for n in range(self.hosts)]
        config += ["Host *", f"IdentityFile {self.folder}/user_key", "IdentitiesOnly yes"]
        # The command must check host keys even for a user who does not.
        config += [f"UserKnownHostsFile {self.folder}/known_hosts", "StrictHostKeyChecking no"]
        (self.folder / "config").write_text("\n".join(config))
        wrapper = self.folder / "ssh"
        wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F {self.folder}/config "$@"\n')
        wrapper.chmod(0o755)

    def know(self, *numbers, more=()):
        key = (self.folder / "host_key.pub").read_text()
        names = [*map(self.ip, numbers), *more]
        (self.folder / "known_hosts").write_text("".join(f"{name} {key}" for name in names))

    def boot(self, number, hidden=(), port=22, **environment):
        """Starts sshd, with these folders empty and these variables in every session."""
        home = self.folder / f"home-{number}"
        home.mkdir(exist_ok=True)
        variables = {"HOME": home, "TMPDIR": home} | environment
        settings = {
            "HostKey": self.folder / "host_key",
            "AuthorizedKeysFile": self.folder / "user_key.pub",
            "Port": port,
            # As a login script may, this prints before the command does.
            "ForceCommand": 'printf Welcome; eval "$SSH_ORIGINAL_COMMAND"',
            "StrictModes": "no",
            "PidFile": "none",
            "SetEnv": " ".join(f"{name}={value}" for name, value in variables.items()),
        }
        words = [SSHD, "-De", "-f/dev/null", *(f"-o{k}={v}" for k, v in settings.items())]
        steps = [f"mount -t tmpfs none {shlex.quote(str(path))}" for path in hidden]
        script = " && ".join([*steps, f"exec {shlex.join(words)}"])
        log = self.folder / f"sshd-{number}.log"
        self.servers[number] = Process([*self.inside(number), "sh", "-c", script], log)
        self.servers[number].expect("Server listening")

    def processes(self, namespace):
        """All in one of our namespaces, but for the sshd that listens."""
        found, servers = [], {server.pid for server in self.servers.values()}
        for pid in set(map(int, run("ip", "netns", "pids", namespace).split())) - servers:
            with suppress(psutil.NoSuchProcess):
                found.append(psutil.Process(pid))
        return found

    def is_idle(self):
        return not any(map(self.processes, self.namespaces))

    def unplug(self, number):
        ip(f"-n {HUB} link set port{number} nomaster")

    def kill(self, number):
        for process in self.processes(self.host(number)):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)

    def filter(self, number, rules):
        run(*self.inside(number), "nft", "-f-", input=f"table inet test {{\n{rules}\n}}")

    def counters(self, number):
        listed = json.loads(run(*self.inside(number), "nft", "--json", "list", "counters"))
        found = (entry["counter"] for entry in listed["nftables"] if "counter" in entry)
        return {counter["name"]: counter["packets"] for counter in found}

    def shut_down(self):
        for number, server in self.servers.items():
            self.kill(number)
            server.kill()
            server.wait()
