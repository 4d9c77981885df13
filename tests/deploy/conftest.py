"""The image under test, built by the users' Dockerfile on a base that needs no registry."""

import os
import shutil
import sys

import pytest

from support.base_image import BASE, ensure_base
from support.containers import IMAGE
from support.processes import ROOT, run, succeeds


@pytest.fixture(scope="session")
def checkout(tmp_path_factory):
    """A copy of the project with wheels for an offline build, and the variables that use them."""
    if obstacle := ensure_base():
        pytest.skip(obstacle)
    folder = tmp_path_factory.mktemp("docker") / "gossip"
    # Other suites may be writing to the caches meanwhile.
    caches = (".*_cache", ".hypothesis", "__pycache__", "pytest-cache-files-*")
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", ".venv", *caches))
    environment = os.environ | {"GOSSIP_IMAGE": IMAGE}
    if "GOSSIP_BASE_IMAGE" not in environment:
        wheels = ["--python-version=3.11", "--only-binary=:all:", "--dest=deploy/wheels"]
        run(sys.executable, "-m", "pip", "download", *wheels, ".[testbed]", "hatchling", cwd=folder)
        environment |= {"GOSSIP_BASE_IMAGE": BASE, "GOSSIP_PIP_OPTIONS": "--no-index"}
    yield folder, environment
    succeeds("docker", "image", "rm", IMAGE)
