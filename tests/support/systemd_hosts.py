"""Containers that stand in for bare Debian hosts, with systemd as PID 1 and an SSH server.

They share an internal network and nothing else. None is privileged, mounts a folder of this
machine, or sees a control group but its own.
"""

import subprocess

from support.processes import run, wait_for

USER = "pi"
HOME = f"/home/{USER}"

# These would act on the devices, kernel or clock that the containers share with this machine.
MASKED = """
    console-getty.service getty.target getty@.service getty-static.service
    dev-hugepages.mount dev-mqueue.mount e2scrub_all.timer e2scrub_reap.service fstrim.timer
    kmod-static-nodes.service modprobe@.service proc-sys-fs-binfmt_misc.automount
    proc-sys-fs-binfmt_misc.mount sys-fs-fuse-connections.mount sys-kernel-config.mount
    sys-kernel-debug.mount sys-kernel-tracing.mount systemd-binfmt.service
    systemd-journald-audit.socket systemd-logind.service systemd-modules-load.service
    systemd-pstore.service systemd-random-seed.service systemd-remount-fs.service
    systemd-sysctl.service systemd-timesyncd.service systemd-tmpfiles-setup-dev.service
    systemd-udev-trigger.service systemd-udevd.service apt-daily.timer apt-daily-upgrade.timer
"""

# The hosts have no way out, so what the guide installs comes from folders in the image. Python's
# venv module is removed, since Debian comes without it.
DOCKERFILE = f"""
ARG BASE_IMAGE
FROM $BASE_IMAGE
RUN apt-get update \\
    && apt-get install -y --no-install-recommends apt-utils dbus openssh-server systemd \\
    && apt-get purge -y --autoremove 'python3*-venv' python3-pip \\
    && mkdir -p /debs/partial \\
    && apt-get install -y --download-only -o Dir::Cache::archives=/debs python3-venv \\
    && cd /debs && apt-ftparchive packages . > Packages \\
    && rm -rf /etc/apt/sources.list.d/* /var/lib/apt/lists/* \\
    && echo 'deb [trusted=yes] file:/debs ./' > /etc/apt/sources.list
RUN systemctl mask {" ".join(MASKED.split())} \\
    && useradd --create-home --shell /bin/bash {USER} \\
    && su {USER} -c "ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519 \\
        && cp ~/.ssh/id_ed25519.pub ~/.ssh/authorized_keys \\
        && sed 's/^/* /' /etc/ssh/ssh_host_ed25519_key.pub > ~/.ssh/known_hosts"
COPY . /wheels
ENV container=docker PIP_FIND_LINKS=/wheels PIP_NO_INDEX=1
STOPSIGNAL SIGRTMIN+3
"""

FOR_SYSTEMD = [
    # To mount its control groups, and to make the mount namespace of a sandboxed unit.
    "--cap-add=SYS_ADMIN",
    "--tmpfs=/sys/fs/cgroup",
    "--tmpfs=/run",
    "--tmpfs=/run/lock",
]


def build_image(tag, base, wheels):
    words = ["--force-rm", f"--build-arg=BASE_IMAGE={base}", f"--tag={tag}", "--file=-", wheels]
    run("docker", "build", *words, input=DOCKERFILE)


class Machine:
    """A container that runs a user's commands."""

    def __init__(self, name, network):
        self.name, self.network = name, network
        self.container = f"{network}-{name}"

    def create(self, image, *program, options=()):
        names = [f"--name={self.container}", f"--hostname={self.name}"]
        names += [f"--network={self.network}", f"--network-alias={self.name}"]
        # An internal network drops IPv4 multicast even among its members, so mDNS needs a
        # link-local IPv6 address. The setting is of the container's own network namespace.
        options = [*options, "--sysctl=net.ipv6.conf.all.disable_ipv6=0"]
        run(
            "docker",
            "create",
            "--pull=never",
            "--cgroupns=private",
            *names,
            *options,
            image,
            *program,
        )
        run("docker", "start", self.container)

    def words(self, script, user="root", folder=HOME):
        where = [f"--user={user}", f"--workdir={folder}", self.container]
        return ["docker", "exec", *where, "bash", "-ec", script]

    def __call__(self, script, **how):
        """The script's output. Each of its commands must succeed."""
        return run(*self.words(script, **how)).strip()

    def attempt(self, script):
        return subprocess.run(self.words(script), capture_output=True, text=True)


class Host(Machine):
    def boot(self, image):
        self.create(image, "/lib/systemd/systemd", options=FOR_SYSTEMD)

    def wait_until_booted(self):
        def state():
            answer = self.attempt("systemctl is-system-running").stdout.strip()
            return answer in ("running", "degraded") and answer

        assert wait_for(state, pause=0.2) == "running", self("systemctl --failed")
        # So that a host ends by itself if the tests are killed.
        self("systemd-run --on-active=30min systemctl poweroff")

    def reboot(self):
        run("docker", "restart", "--time=60", self.container)
        self.wait_until_booted()
