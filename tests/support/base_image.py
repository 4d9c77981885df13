"""Debian's own Python as a stand-in for the official image, made without a registry.

This needs the standard library alone, so that CI can run it while the project is being installed.
"""

import os
import shutil
import subprocess
from tempfile import TemporaryDirectory

BASE = "gossip-learning-test-base:bookworm"
PACKAGES = "python3,python3-venv,python3-pip"
UNNEEDED = ("var/cache/apt", "var/lib/apt", "usr/share/doc", "usr/share/locale")
PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def ensure_base():
    """Make the image if none is there or named. Returns what stood in the way, if anything did."""
    if not shutil.which("docker") or not _engine_accepts("info"):
        return "no Docker Engine is running"
    if "GOSSIP_BASE_IMAGE" in os.environ or _engine_accepts("image", "inspect", BASE):
        return None
    if os.geteuid() or not shutil.which("debootstrap"):
        return "making a base image needs root and debootstrap; or set GOSSIP_BASE_IMAGE"
    with TemporaryDirectory() as folder:
        root, archive = f"{folder}/root", f"{folder}/root.tar"
        for words in (
            ["debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", root],
            ["tar", "-C", root, *(f"--exclude=./{path}" for path in UNNEEDED), "-cf", archive, "."],
            ["docker", "import", "--change", f"ENV PATH={PATH}", archive, BASE],
        ):
            done = subprocess.run(words, capture_output=True, text=True)
            assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return None


def _engine_accepts(*words):
    return subprocess.run(["docker", *words], capture_output=True).returncode == 0


if __name__ == "__main__":
    print(ensure_base() or "The base image is ready.")
