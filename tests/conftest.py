import os

# Before numpy loads: idle BLAS threads would spin on the cores that the peers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from support.processes import Processes
from support.tasks import make_task

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile(
    "fuzz", settings.get_profile("quick"), max_examples=20_000, derandomize=False
)
settings.load_profile("quick")


@pytest.fixture
def task_file(tmp_path):
    path = tmp_path / "task.toml"
    path.write_text(make_task(period=0.05).to_toml())
    return path


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
