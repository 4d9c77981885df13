"""Installs as users make them, each used from outside the checkout."""

import subprocess
import sys

import pytest

from support.containers import run
from support.processes import ROOT, Process, http, refusal
from support.tasks import TALL

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


def install(folder, requirement):
    run(sys.executable, "-m", "venv", folder / "venv")
    run(folder / "venv/bin/pip", "install", "--no-compile", requirement)
    return folder / "venv/bin"


def test_a_wheel_gives_a_whole_peer_and_with_the_extra_the_demo(tmp_path, task_file):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    [wheel] = tmp_path.glob("*.whl")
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
            assert {http(url + path)[0] for path in ("/metrics", "/openapi.json")} == {200}
        finally:
            daemon.terminate()
    run(programs / "pip", "install", "--no-compile", f"{wheel}[testbed]")
    assert "curl" in run(programs / "gossip-testbed", "demo", cwd=tmp_path)


def test_a_git_url_gives_the_demo(tmp_path):
    programs = install(tmp_path, f"gossip-learning[testbed] @ git+file://localhost{ROOT}")
    assert "curl" in run(programs / "gossip-testbed", "demo", cwd=tmp_path)
    options = ["--cycles=3", "--report=r.html"]
    run(programs / "gossip-testbed", "simulate", "iris", *options, cwd=tmp_path)
    assert "<img" in (tmp_path / "r.html").read_text()
