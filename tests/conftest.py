import os

# Before numpy loads: idle BLAS threads would spin on the cores that the peers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from gossip_learning.protocol import learners
from support.processes import ROOT, Processes
from support.tasks import make_task

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile(
    "fuzz", settings.get_profile("quick"), max_examples=20_000, derandomize=False
)
settings.load_profile("quick")

NEEDS = ("docker", "lan", "install", "limits", "torch")
WITHOUT_SOCKETS = [
    *(ROOT / "tests" / folder for folder in ("protocol", "readers")),
    *(ROOT / "tests/testbed" / name for name in ("cli", "data", "experiment", "simulator")),
    ROOT / "tests/test_manual.py",  # each page has a network of its own
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests with sockets take turns, or a freed port could bring one test's gossip to another."""
    for item in items:
        if any(map(item.get_closest_marker, NEEDS)):
            item.add_marker("system")
        simulated = item.path.parent.name == "accuracy" and "udp" not in item.name
        if item.get_closest_marker("docker"):  # these share an image, and have their own networks
            item.add_marker(pytest.mark.xdist_group("containers"))
        elif not (simulated or any(map(item.path.is_relative_to, WITHOUT_SOCKETS))):
            item.add_marker(pytest.mark.xdist_group("sockets"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """These groups run only when they are asked for by name, so a test fails if it cannot run."""
    report = yield
    could_not_run = report.skipped and not hasattr(report, "wasxfail")
    if could_not_run and any(map(item.get_closest_marker, ("system", "accuracy"))):
        need = report.longrepr[2].removeprefix("Skipped: ")
        report.outcome, report.longrepr = "failed", f"This test cannot run: {need}"
    return report


@pytest.fixture
def own_registry(monkeypatch):
    """The learners that a test registers are gone after it."""
    monkeypatch.setattr(learners, "_known", learners.available())


@pytest.fixture
def swarms_penalty(monkeypatch):
    """The central model's penalty is then 1, as a swarm's roughly is, and is not tuned."""
    monkeypatch.setattr(
        "gossip_learning.testbed.data.central_model.best_penalty", lambda *_: (1, 0)
    )


@pytest.fixture
def task_file(tmp_path):
    path = tmp_path / "task.toml"
    path.write_text(make_task(period=0.05).to_toml())
    return path


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
