"""The image under test, built by the users' Dockerfile on a base that needs no registry."""

import json
import os
import shutil
import sys

import pytest

from support.base_image import BASE, ensure_base
from support.containers import IMAGE
from support.processes import ROOT, run, succeeds

V2 = "2.40.1"


@pytest.fixture(scope="session")
def checkout(tmp_path_factory):
    """A copy of the project with wheels for an offline build, and the variables that use them."""
    if obstacle := ensure_base():
        pytest.skip(obstacle)
    folder = tmp_path_factory.mktemp("docker") / "gossip"
    # Other suites may be writing to the caches meanwhile.
    caches = (".*_cache", ".hypothesis", "__pycache__", "pytest-cache-files-*")
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", ".venv", "build", *caches))
    environment = os.environ | {"GOSSIP_IMAGE": IMAGE}
    if "GOSSIP_BASE_IMAGE" not in environment:
        wheels = ["--python-version=3.11", "--only-binary=:all:", "--dest=deploy/wheels"]
        wheels += ["--constraint=constraints.txt"]
        run(sys.executable, "-m", "pip", "download", *wheels, ".[testbed]", "hatchling", cwd=folder)
        environment |= {"GOSSIP_BASE_IMAGE": BASE, "GOSSIP_PIP_OPTIONS": "--no-index"}
    yield folder, environment
    succeeds("docker", "image", "rm", IMAGE)


@pytest.fixture(scope="session")
def compose_v2(tmp_path_factory):
    """Docker's own plugin, or else conda-forge's build of it."""
    if succeeds("docker", "compose", "version"):
        return ["docker", "compose"]
    if not shutil.which("micromamba"):
        pytest.skip("install Compose v2, or micromamba, which would fetch it")
    folder = tmp_path_factory.mktemp("compose") / "environment"
    channel = ["--override-channels", "--channel=conda-forge"]
    run("micromamba", "create", "--yes", f"--prefix={folder}", *channel, f"docker-compose={V2}")
    return [folder / "bin/docker-compose"]


@pytest.fixture(scope="session")
def build(checkout, compose_v2):
    """Builds a target as Compose v2 does, whose layers `docker build` may not share."""
    folder, environment = checkout

    def build(target, tag):
        override = {"services": {"setup": {"image": tag, "build": {"target": target}}}}
        words = [*compose_v2, "--file=docker-compose.yml", "--file=-", "build"]
        run(*words, input=json.dumps(override), cwd=folder, env=environment)
        return tag

    return build


@pytest.fixture(scope="session")
def image(build):
    return build("testbed", IMAGE)
