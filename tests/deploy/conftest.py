"""The image under test, built by the users' Dockerfile on a base that needs no registry."""

import os
import shutil
import subprocess
import sys

import pytest

from support.containers import IMAGE, run, succeeds
from support.processes import ROOT

BASE = "gossip-learning-test-base:bookworm"


def make_base(folder):
    """Debian's own Python stands in for the official image."""
    if os.geteuid() or not shutil.which("debootstrap"):
        pytest.skip("making a base image needs root and debootstrap; or set GOSSIP_BASE_IMAGE")
    packages = "--include=python3,python3-venv,python3-pip"
    run("debootstrap", "--variant=minbase", packages, "bookworm", folder)
    unneeded = [
        f"--exclude=./{path}"
        for path in ("var/cache/apt", "var/lib/apt", "usr/share/doc", "usr/share/locale")
    ]
    with subprocess.Popen(
        ["tar", "-C", folder, *unneeded, "-c", "."], stdout=subprocess.PIPE
    ) as tar:
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        run("docker", "import", "--change", path, "-", BASE, stdin=tar.stdout)
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def checkout(tmp_path_factory):
    """A copy of the project with wheels for an offline build, and the variables that use them."""
    if not shutil.which("docker") or not succeeds("docker", "info"):
        pytest.skip("no Docker Engine is running")
    folder = tmp_path_factory.mktemp("docker") / "gossip"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", ".venv", ".*_cache"))
    environment = os.environ | {"GOSSIP_IMAGE": IMAGE}
    if "GOSSIP_BASE_IMAGE" not in environment:
        if not succeeds("docker", "image", "inspect", BASE):
            make_base(folder.with_name("base"))
        wheels = ["--python-version=3.11", "--only-binary=:all:", "--dest=deploy/wheels"]
        run(sys.executable, "-m", "pip", "download", *wheels, ".[testbed]", "hatchling", cwd=folder)
        environment |= {"GOSSIP_BASE_IMAGE": BASE, "GOSSIP_PIP_OPTIONS": "--no-index"}
    yield folder, environment
    succeeds("docker", "image", "rm", IMAGE)
