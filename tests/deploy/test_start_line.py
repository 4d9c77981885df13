"""The containers of a new swarm wait for each other, but never for ever."""

import importlib
import os
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from support.processes import ROOT

HOLDER = """
import pathlib, signal, start_line, sys
start_line.StartLine(pathlib.Path(sys.argv[1])).hold("loading")
print("holding", flush=True)
signal.pause()
"""


@pytest.fixture
def start_line(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "deploy")
    module = importlib.import_module("start_line")
    monkeypatch.setattr(module, "QUIET_SECONDS", 0)
    return module


def test_a_container_is_waited_for_until_it_crashes(start_line, processes, tmp_path, capsys):
    holder = processes.start("python", "-c", HOLDER, tmp_path, cwd=ROOT / "deploy")
    holder.expect("holding")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(start_line.StartLine(tmp_path).wait_for, "crowd", "loading")
        assert not wait([waiting], timeout=0.2).done
        holder.kill()
        waiting.result()
    assert capsys.readouterr().out == ""


def test_a_stuck_container_is_given_up_on_and_only_once(start_line, tmp_path, capsys):
    line = start_line.StartLine(tmp_path)
    stuck = line.hold("loading")
    long_ago = (tmp_path / "arrived").stat().st_mtime - start_line.PATIENCE_SECONDS
    os.utime(tmp_path / "arrived", (long_ago, long_ago))
    line.wait_for("loading")
    assert "starting without it" in capsys.readouterr().out
    line.start()
    line.wait_for("loading")
    os.close(stuck)
    assert capsys.readouterr().out == ""
    assert not line.is_needed
    assert not start_line.StartLine(tmp_path / "no shared folder").is_needed
