"""The options of `simulate`, `run` and `study`, which serve the command line, Python and --vary.

A field is checked by itself as it is read. Fields are checked against each other only in
`Request.settled`, because a study may vary some of them.
"""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from cyclopts import Parameter

from gossip_learning.peer.options import PluginFiles, flag, flags, number, switch
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.data.options import DataOptions, Pairs
from gossip_learning.testbed.experiment.churn import MIN_ONLINE, Churn
from gossip_learning.testbed.experiment.options.cluster import ClusterChoice
from gossip_learning.testbed.experiment.options.values import Options
from gossip_learning.testbed.experiment.settings import Engine, Experiment, Faulty
from gossip_learning.testbed.limits import MAX_WORKERS

MAX_SEEDS = MAX_JOBS = 10_000
# The panels of --help.
EXPERIMENT, STUDYING = Parameter(group="Experiment"), Parameter(group="Study")

FaultyFrom = Annotated[int | None, *number("The cycle until which the --faulty are honest.", 0)]
Workers = Annotated[
    int | None, *number("Processes on a machine; default its cores.", 1, MAX_WORKERS)
]


@flags("Learner")
@dataclass(frozen=True)
class LearnerOptions:
    learner: Annotated[
        str | None, flag("auto (the default), mlp, pegasos, adaline, or a plug-in's.", "NAME")
    ] = None
    variant: Annotated[
        Literal["rw", "mu", "um"] | None, flag("createModel, for the paper's learners; default mu.")
    ] = None
    lambda_: Annotated[float | None, flag("For pegasos; default 1e-4.")] = None
    eta: Annotated[float | None, flag("For adaline; default 0.1.")] = None
    hidden: Annotated[int | None, flag("For mlp, its units; default 32.")] = None
    setting: Annotated[
        Pairs, flag("Any setting of the learner's, such as mask=0.", "NAME=NUMBER", n_tokens=-1)
    ] = field(default_factory=dict)
    max_datagram: Annotated[int | None, flag("Bytes; default 1200, or what the model needs.")] = (
        None
    )
    datagrams_per_cycle: Annotated[int | None, flag("A wider model goes in turns; default 64.")] = (
        None
    )

    @property
    def task(self) -> dict[str, Any]:
        """Only the keys of a task that were given."""
        own = {"name": self.learner, "variant": self.variant, "lambda": self.lambda_}
        own = _given(own | {"eta": self.eta, "hidden": self.hidden})
        for name in own.keys() & self.setting.keys():
            raise InputError(f"--setting {name} is also given by its own flag")
        sizes = {"datagrams_per_cycle": self.datagrams_per_cycle, "max_datagram": self.max_datagram}
        return {"learner": {**own, **self.setting}} | _given(sizes)


@flags("Experiment")
@dataclass(frozen=True)
class ChurnOptions:
    churn: Annotated[bool, switch("Peers come and go.")] = False
    churn_online: Annotated[
        float | None, *number("--churn, with this share online; default 0.9.", MIN_ONLINE, 1)
    ] = None
    churn_median: Annotated[float, *number("Median online time, in periods.", 0.1)] = Churn.median
    churn_sigma: Annotated[float, *number("Of its logarithm.", 0, 5)] = Churn.sigma

    def spells(self) -> Churn | None:
        if self.churn or self.churn_online:
            return Churn(self.churn_median, self.churn_sigma, self.churn_online or Churn.online)
        if self != ChurnOptions():
            raise InputError("--churn-median and --churn-sigma need --churn")
        return None


@flags()
@dataclass(frozen=True, kw_only=True)
class Common:
    data: DataOptions = field(default_factory=DataOptions)
    learner: LearnerOptions = LearnerOptions()
    experiment: Experiment = field(default_factory=Experiment)
    faulty_from: Annotated[FaultyFrom, EXPERIMENT] = None
    churn: ChurnOptions = ChurnOptions()
    churn_trace: Annotated[
        Path | None, flag("When each is online: peer,from,to in cycles.", "FILE"), EXPERIMENT
    ] = None
    topology: Annotated[
        str | None,
        flag("Fixed neighbours: ring, grid, regular:K or a file of edges.", "KIND"),
        EXPERIMENT,
    ] = None
    plugins: Annotated[PluginFiles, Parameter(name="--plugin")] = ()


@dataclass(frozen=True, kw_only=True)
class Simulated(Common):
    baseline: Annotated[
        Literal["fedavg", "sequential", "wb1", "wb2", "matching"] | None,
        flag("Run federated averaging, or one of the paper's baselines, instead."),
    ] = None
    engine: Annotated[
        Engine | None, flag("Default: arrays, which is fast, unless an option needs real nodes.")
    ] = None
    audit: Annotated[bool, switch("Try to find the records in what the peers send.")] = False


@dataclass(frozen=True, kw_only=True)
class Real(Common):
    workers: Workers = None
    machines: ClusterChoice = field(default_factory=ClusterChoice)


@dataclass(frozen=True, kw_only=True)
class Request(Simulated, Real):
    """One run as the user asked for it. No file has been read yet."""

    @property
    def files(self) -> list[object]:
        """All that may name an input."""
        return [self.data.data, self.data.test, self.topology, self.churn_trace, *self.plugins]

    @property
    def task(self) -> dict[str, Any]:
        return self.learner.task

    @property
    def cluster(self) -> ClusterChoice | None:
        return self.machines.checked()

    def settled(self) -> Self:
        """With all that the data and the experiment need to know of the other options."""
        experiment, churn = self.experiment, self.churn.spells()
        grow, cycles = experiment.grow, experiment.cycles
        if self.data.data == "":
            raise InputError("name the data: a file, a prepared folder or a bundled set")
        if experiment.partition and experiment.partition[0] >= experiment.partition[1]:
            raise InputError("--partition must end after it starts")
        if grow and cycles and grow.cycle > cycles:
            raise InputError(f"--grow waits for cycle {grow.cycle} of {cycles}; raise --cycles")
        if self.topology is not None and experiment.bootstrap == "seed":
            raise InputError(
                "with --topology, peers know their neighbours; it takes no --bootstrap seed"
            )
        if self.churn_trace and churn:
            raise InputError(
                "--churn-trace says when peers are online, so it takes no other --churn"
            )
        faulty = faulty_from(self.faulty_from, experiment.faulty, cycles)
        return replace(
            self,
            data=replace(self.data, ranges=bool(experiment.epsilon)),
            experiment=replace(
                experiment, churn=churn, faulty=faulty, seed=self.data.seed, audit=self.audit
            ),
            machines=self.cluster or self.machines,
            churn=ChurnOptions(),
            faulty_from=None,
        )


@dataclass(frozen=True, kw_only=True)
class Study(Request):
    seeds: Annotated[
        int | None, *number("Repeat with so many seeds, from --seed on.", 1, MAX_SEEDS), STUDYING
    ] = None
    out: Annotated[
        Path, flag("For the results. Runs found here are not repeated.", "DIR"), STUDYING
    ] = Path("study")
    real: Annotated[bool, switch("Use real UDP peers, one run at a time."), STUDYING] = False
    jobs: Annotated[
        int | None, *number("Runs at once; default the cores.", 1, MAX_JOBS), STUDYING
    ] = None


SIMULATE = Options("simulate", Simulated, Request())
RUN = Options("run", Real, Request())
# A study may vary the options of either, and has some of its own.
EITHER = Options("--vary", Request, Request())
STUDY = Options("study", Study, Study())


def faulty_from(start: int | None, faulty: Faulty | None, cycles: int | None) -> Faulty | None:
    if start is not None and not faulty:
        raise InputError("--faulty-from needs --faulty")
    if start and cycles and start >= cycles:
        raise InputError(f"--faulty-from waits for cycle {start} of {cycles}; raise --cycles")
    return faulty._replace(cycle=start or 0) if faulty else None


def require_writable(output: Path | None, *inputs: object) -> None:
    """Before the work, so that no result is lost to a mistyped path and no input overwritten."""
    if output is None:
        return
    special = output.exists() and not output.is_file()
    if special or not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise InputError(
            f"cannot write {output}: it must be a file in a folder that you can write to"
        )
    if any(
        isinstance(path, Path | str) and Path(path).resolve() == output.resolve() for path in inputs
    ):
        raise InputError(f"{output} is an input and would be overwritten")


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
