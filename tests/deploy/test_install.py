"""Installs as users make them, each used from outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from support.files import workbook
from support.processes import BIN, ROOT, Process, http, refusal, run, succeeds
from support.tasks import TALL

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


def install(folder, requirement):
    """Into the folder's environment, which starts empty."""
    run(sys.executable, "-m", "venv", "--without-pip", folder / "venv")
    run(BIN / "pip", "--python", folder / "venv", "install", "--no-compile", requirement)
    return folder / "venv/bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source archive, as a release is."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    [built] = folder.glob("*.whl")
    return built


def test_a_wheel_holds_the_four_folders_in_one_package_and_needs_no_link(wheel):
    with tarfile.open(*wheel.parent.glob("*.tar.gz")) as archive:
        assert all(member.isfile() for member in archive)
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    listing = ["ls-files", "--cached", "--others", "--exclude-standard"]
    sources = run("git", *listing, "peer", "protocol", "readers", "testbed", cwd=ROOT).split()
    assert packed == {f"gossip_learning/{name}" for name in sources}


def test_a_wheel_gives_a_whole_peer_and_with_the_extra_the_demo(wheel, tmp_path, task_file):
    programs = install(tmp_path, wheel)
    done = subprocess.run([programs / "gossip-testbed", "demo"], capture_output=True, text=True)
    assert "gossip-learning[testbed]" in refusal(done)
    (tmp_path / "mine.csv").write_text("height;weight;size\n195,5;95;large\n")
    words = [programs / "gossip-peer", "run", "--task", task_file, "--state=state"]
    words += ["--records=mine.csv", "--listen=127.0.0.1:0", "--http=127.0.0.1:0"]
    with Process(words, tmp_path / "log", cwd=tmp_path) as daemon:
        try:
            url = daemon.ready().url
            assert run(
                programs / "gossip-peer", "predict", str([*TALL.values()]), "--url", url
            ).startswith("large")
            (tmp_path / "mine.xlsx").write_bytes(workbook({"s": [["height"], [195]]}))
            asked = [programs / "gossip-peer", "predict", "--file=mine.xlsx", "--url", url]
            done = subprocess.run(asked, capture_output=True, text=True, cwd=tmp_path)
            assert "gossip-learning[formats]" in refusal(done)
            assert {http(url + path)[0] for path in ("/metrics", "/openapi.json")} == {200}
        finally:
            daemon.terminate()
    install(tmp_path, f"{wheel}[testbed]")
    assert_the_demo_a_study_and_a_plug_in_work(programs, tmp_path)
    assert_a_package_can_offer_a_learner(programs, tmp_path)


def assert_the_demo_a_study_and_a_plug_in_work(programs, folder):
    assert "curl" in run(programs / "gossip-testbed", "demo", cwd=folder)
    plugin = shutil.copy(ROOT / "examples/perceptron.py", folder / "mine.py")
    options = [f"--plugin={plugin}", "--vary=learner=auto,perceptron", "--cycles=3", "--json"]
    study = json.loads(run(programs / "gossip-testbed", "study", "iris", *options, cwd=folder))
    assert [row["learner"] for row in study["table"]] == ["auto", "perceptron"]
    assert not study["failed"]
    assert "<img" in (folder / "study/index.html").read_text()


def assert_a_package_can_offer_a_learner(programs, folder):
    (package := folder / "package").mkdir()
    shutil.copy(ROOT / "examples/perceptron.py", package)
    guide = (ROOT / "docs/plugins.md").read_text()
    (package / "pyproject.toml").write_text(re.search("```toml\n(.*?)```", guide, re.DOTALL)[1])
    run(BIN / "pip", "--python", programs / "python", "install", "--no-compile", package)
    shutil.rmtree(package)
    assert run(programs / "gossip-peer", "check", "perceptron", cwd=folder) == "perceptron: ok\n"
    options = ["--learner=perceptron", "--peers=9", "--cycles=3", "--period=0.05", "--json"]
    assert json.loads(run(programs / "gossip-testbed", "run", "iris", *options, cwd=folder))[
        "received"
    ]


@pytest.mark.slow
def test_a_git_url_gives_the_demo_a_study_and_a_plug_in(tmp_path):
    programs = install(tmp_path, f"gossip-learning[testbed] @ git+file://localhost{ROOT}")
    assert_the_demo_a_study_and_a_plug_in_work(programs, tmp_path)
    options = ["--cycles=3", "--report=r.html"]
    run(programs / "gossip-testbed", "simulate", "iris", *options, cwd=tmp_path)
    assert "<img" in (tmp_path / "r.html").read_text()


def test_a_checkout_without_links_and_with_windows_line_ends_is_the_same_program(tmp_path):
    settings = ["--config=core.symlinks=false", "--config=core.autocrlf=true"]
    run("git", "clone", *settings, ROOT, tmp_path / "windows")
    run("git", "clone", ROOT, tmp_path / "linux")
    digests = set()
    for folder in tmp_path.iterdir():
        code = "import gossip_learning.testbed.swarm.imports as r\n"
        code += "print(r.__file__, r.source_digest())"
        paths = os.environ | {"PYTHONPATH": str(folder / ".package")}
        file, digest = run(sys.executable, "-c", code, env=paths).split()
        assert file.startswith(str(folder))
        digests.add(digest)
    assert len(digests) == 1


def test_the_editable_install_has_no_top_level_name_but_its_own():
    assert succeeds(sys.executable, "-I", "-c", "from gossip_learning.peer import Peer")
    for name in ("peer", "protocol", "readers", "testbed"):
        assert not succeeds(sys.executable, "-I", "-c", f"import {name}")


@pytest.mark.parametrize(("target", "extras"), [("demo", "testbed"), ("test", "cluster,dev")])
def test_make_installs_the_development_tools_only_where_they_are_used(target, extras):
    [line] = re.findall("pip install .*", run("make", "--dry-run", "-B", target, cwd=ROOT))
    assert line.endswith(f"'.[{extras}]'")
