"""The tests' own rules."""

import os

from support.processes import ROOT, command


def test_a_suite_that_is_asked_for_by_name_fails_if_it_cannot_run(tmp_path):
    without_tools = os.environ | {"PATH": str(tmp_path)}
    arguments = ["-m", "docker", "-p", "no:cacheprovider", "tests/deploy/test_compose.py"]
    done = command("pytest", *arguments, cwd=ROOT, env=without_tools)
    assert done.returncode == 1
    assert "This test cannot run: no Docker Engine is running; install one" in done.stdout
    assert "skipped" not in done.stdout
