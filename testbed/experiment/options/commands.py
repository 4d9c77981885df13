"""The options of `simulate`, `run` and `study`."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.options import cluster, groups
from gossip_learning.testbed.experiment.options.cluster import ClusterChoice, cluster_options
from gossip_learning.testbed.experiment.options.values import Options
from gossip_learning.testbed.experiment.settings import Engine, Experiment

MAX_SEEDS = MAX_JOBS = 10_000

_study = functools.partial(typer.Option, rich_help_panel="Study")


@dataclass(frozen=True)
class Request:
    """One run as the user asked for it. No file has been read yet."""

    data: DataOptions
    task: dict[str, Any]
    experiment: Experiment
    topology: str | None
    churn_trace: Path | None
    baseline: str | None
    engine: Engine | None
    workers: int | None
    plugins: list[Path]
    cluster: ClusterChoice | None

    @property
    def files(self) -> list[object]:
        """All that may name an input."""
        return [self.data.data, self.data.test, self.topology, self.churn_trace, *self.plugins]


@with_groups(
    data=groups.data_options,
    task=groups.task_options,
    experiment=groups.experiment_options,
    machines=cluster_options,
)
def _request(
    data: DataOptions,
    task: dict[str, Any],
    experiment: Experiment,
    machines: ClusterChoice | None,
    churn_trace: Annotated[
        Path | None,
        groups.trial_option(metavar="FILE", help="When each is online: peer,from,to in cycles."),
    ] = None,
    topology: Annotated[
        str | None,
        groups.trial_option(
            metavar="KIND", help="Fixed neighbours: ring, grid, regular:K or a file of edges."
        ),
    ] = None,
    baseline: Annotated[
        Literal["fedavg", "sequential", "wb1", "wb2", "matching"] | None,
        typer.Option(help="Run federated averaging, or one of the paper's baselines, instead."),
    ] = None,
    engine: Annotated[
        Engine | None,
        typer.Option(help="Default: arrays, which is fast, unless an option needs real nodes."),
    ] = None,
    audit: Annotated[
        bool, typer.Option("--audit", help="Try to find the records in what the peers send.")
    ] = False,
    workers: groups.Workers = None,
    plugin: shared.PluginFiles = None,
) -> Request:
    if topology is not None and experiment.bootstrap == "seed":
        raise InputError(
            "with --topology, peers know their neighbours; it takes no --bootstrap seed"
        )
    if churn_trace and experiment.churn:
        raise InputError("--churn-trace says when peers are online, so it takes no other --churn")
    data = replace(data, ranges=bool(experiment.epsilon))
    experiment = replace(experiment, seed=data.seed, audit=audit)
    return Request(
        data,
        task,
        experiment,
        topology,
        churn_trace,
        baseline,
        engine,
        workers,
        plugin or [],
        machines,
    )


@dataclass(frozen=True)
class StudyRequest:
    seeds: int | None
    out: Path
    real: bool
    jobs: int | None


def _study_request(
    seeds: Annotated[
        int | None,
        _study(min=1, max=MAX_SEEDS, help="Repeat each run with so many seeds, from --seed on."),
    ] = None,
    out: Annotated[
        Path, _study(metavar="DIR", help="For the results. Runs found here are not repeated.")
    ] = Path("study"),
    real: Annotated[bool, _study("--real", help="Use real UDP peers, one run at a time.")] = False,
    jobs: Annotated[
        int | None, _study(min=1, max=MAX_JOBS, help="Runs at once; by default, the cores.")
    ] = None,
) -> StudyRequest:
    if real and (jobs or 1) > 1:
        raise InputError("--real runs one swarm at a time, on all cores, so it takes no --jobs")
    return StudyRequest(seeds, out, real, 1 if real else jobs)


Vary = Annotated[
    list[str] | None,
    _study(metavar="OPTION=A,B", help="Run with each value; none leaves it out. May be repeated."),
]

SIMULATE = Options("simulate", _request, without=["workers", *cluster.NAMES])
RUN = Options("run", _request, without=["baseline", "engine", "audit"])
# A study takes the options of either, and some of its own.
EITHER = Options("study", _request)
STUDY = Options("study", _study_request)
