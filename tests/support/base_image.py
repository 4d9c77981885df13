"""Debian's own Python as a stand-in for the official image, made without a registry.

This needs the standard library alone, so that CI can run it while the project is being installed.
"""

import os
import shutil
from tempfile import TemporaryDirectory

from support.processes import run, succeeds

BASE = "gossip-learning-test-base:bookworm"
PACKAGES = "python3,python3-venv,python3-pip"
UNNEEDED = ("var/cache/apt", "var/lib/apt", "usr/share/doc", "usr/share/locale")
PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def ensure_base():
    """Make the image if none is there or named. Returns what stood in the way, if anything did."""
    if not shutil.which("docker") or not succeeds("docker", "info"):
        return "no Docker Engine is running; install one (Debian: docker.io) and start it"
    if "GOSSIP_BASE_IMAGE" in os.environ or succeeds("docker", "image", "inspect", BASE):
        return None
    if os.geteuid() or not shutil.which("debootstrap"):
        return "install debootstrap and run as root to make a base image, or set GOSSIP_BASE_IMAGE"
    with TemporaryDirectory() as folder:
        root, archive = f"{folder}/root", f"{folder}/root.tar"
        run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", root)
        # The official image has no bytecode either.
        excluded = ["--exclude=__pycache__", *(f"--exclude=./{path}" for path in UNNEEDED)]
        run("tar", "-C", root, *excluded, "-cf", archive, ".")
        run("docker", "import", "--change", f"ENV PATH={PATH}", archive, BASE)
    return None


if __name__ == "__main__":
    print(ensure_base() or "The base image is ready.")
