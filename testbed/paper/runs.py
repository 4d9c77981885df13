"""The simulations behind the paper's Table I and Figures 1 to 3. Each is saved as it ends."""

import hashlib
import json
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.schema import LearnerChoice
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.faults import Churn
from gossip_learning.testbed.experiment.results import Result
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.paper.baselines import SEQUENTIAL_STEPS, simulate_or_baseline
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.system.atomic_write import write_atomically
from gossip_learning.testbed.system.limits import cores

TABLE_STEPS = 20_000
MAX_PEERS = 10_000
# The paper cuts a set this wide down to its ten best features.
MAX_FEATURES = 1_000_000
TOP_FEATURES = 10
# The paper's messages hold whole models.
SETTINGS = {"learner": {"name": "pegasos"}, "max_datagram": 65_000}
# Against a simulated message, for the estimate of the time.
UPDATE_COST = 0.2
TRIAL_CYCLES = 3


@dataclass(frozen=True)
class Run:
    name: str
    variant: Literal["rw", "mu", "um"] = "mu"
    baseline: str | None = None
    failures: bool = False


RUNS = (
    Run("mu"),
    Run("um", "um"),
    Run("rw", "rw"),
    Run("matching", baseline="matching"),
    Run("mu-failures", failures=True),
    Run("rw-failures", "rw", failures=True),
    Run("wb1", baseline="wb1"),
    Run("wb2", baseline="wb2"),
    Run("sequential", baseline="sequential"),
)


@dataclass(frozen=True)
class Job:
    set_name: str
    run: Run
    dataset: Dataset
    experiment: Experiment
    path: Path
    # A rough number of seconds.
    cost: float

    def saved(self) -> Result | None:
        try:
            result: Result = json.loads(self.path.read_bytes())
        except (OSError, ValueError):
            return None
        return result


def load_sets(paths: Sequence[Path], seed: int) -> dict[str, Dataset]:
    """A file with "train" in its name is tested on the one beside it that has "test" instead."""
    tests = {path: path.with_name(path.name.replace("train", "test")) for path in paths}
    tests = {path: test for path, test in tests.items() if test != path and test.is_file()}
    sets: dict[str, Dataset] = {}
    for path in (path for path in paths if path not in tests.values()):
        options = DataOptions(str(path), tests.get(path), seed=seed)
        dataset = load(options, SETTINGS)
        indices = (
            int(key)
            for record in dataset.train[:1000]
            for cell in record["features"].values()
            if isinstance(cell, dict)
            for key in cell
            if key.isdecimal()
        )
        if max(indices, default=0) > MAX_FEATURES:
            dataset = load(replace(options, top_features=TOP_FEATURES), SETTINGS)
        name = dataset.task.name.replace("train", "").strip("_- ")
        if name in ("", "sample", "data"):
            name = path.resolve().parent.name
        if name in sets:
            raise InputError(f"two data sets would both be called {name!r}; rename one file")
        sets[name] = dataset
    return sets


def plan(
    sets: dict[str, Dataset], cycles: int, peers: int | None, seed: int, out: Path
) -> list[Job]:
    jobs = []
    for name, whole in sets.items():
        dataset = replace(whole, shares=whole.shares[: peers or MAX_PEERS])
        cycle_cost = _cost_of_a_cycle(dataset)
        content = json.dumps([dataset.shares, list(whole.test), cycles, seed]).encode()
        digest = hashlib.sha256(whole.task.fingerprint() + content).hexdigest()[:12]
        for run in RUNS:
            experiment, data, cost = Experiment(cycles, seed=seed), dataset, cycles * cycle_cost
            if run.failures:
                experiment = replace(experiment, drop=0.5, delay=(1, 10), churn=Churn())
                cost *= 0.7
            if run.baseline in ("wb1", "wb2"):
                cost *= UPDATE_COST
            if run.baseline == "sequential":
                experiment, data = replace(experiment, cycles=TABLE_STEPS), whole
                cost = SEQUENTIAL_STEPS * UPDATE_COST * cycle_cost / len(dataset.shares)
            task = data.task.model_copy(
                update={"learner": LearnerChoice(name="pegasos", variant=run.variant)}
            )
            path = out / "runs" / f"{name}-{run.name}-{digest}.json"
            jobs.append(Job(name, run, replace(data, task=task), experiment, path, cost))
    return jobs


def _cost_of_a_cycle(dataset: Dataset) -> float:
    trial = ArraySimulation(dataset, Experiment(cycles=None))
    started = time.perf_counter()
    trial.run_until(TRIAL_CYCLES)
    return (time.perf_counter() - started) / TRIAL_CYCLES


def run_missing(jobs: Sequence[Job], workers: int | None, report: Callable[[str], None]) -> None:
    missing = sorted((job for job in jobs if job.saved() is None), key=lambda job: -job.cost)
    workers = workers or cores()
    total = left = sum(job.cost for job in missing)
    report(f"{len(missing)} of {len(jobs)} runs to do, about {_duration(total / workers)}")
    started = time.monotonic()
    for count, place in enumerate(_in_parallel(missing, workers), 1):
        job = missing[place]
        left -= job.cost
        pace = (time.monotonic() - started) / (total - left) if count >= workers else 1 / workers
        name = f"{job.set_name} {job.run.name}"
        report(f"[{count}/{len(missing)}] {name} is done; about {_duration(left * pace)} left")


def _in_parallel(jobs: Sequence[Job], workers: int) -> Iterator[int]:
    if jobs:
        ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)
        with multiprocessing.get_context("spawn").Pool(
            workers, signal.signal, ignore_ctrl_c
        ) as pool:
            yield from pool.imap_unordered(_run_and_save, enumerate(jobs))


def _run_and_save(numbered: tuple[int, Job]) -> int:
    place, job = numbered
    result = simulate_or_baseline(job.dataset, job.experiment, job.run.baseline)
    job.path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(job.path, json.dumps(result))
    return place


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds > 90 else f"{max(seconds, 0):.0f} s"
