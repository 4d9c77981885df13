"""The options of `simulate`, `run` and `study`, which serve the command line, Python and --vary.

A field is checked by itself as it is read. Fields are checked against each other only in
`Request.settled`, because a study may vary some of them.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from cyclopts import Parameter

from gossip_learning.peer.options import PluginFiles, flag, flags, number, switch
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.testbed.data.options import DataOptions, Pairs
from gossip_learning.testbed.experiment.churn import MIN_ONLINE, Churn
from gossip_learning.testbed.experiment.options.values import Options
from gossip_learning.testbed.experiment.settings import Engine, Experiment
from gossip_learning.testbed.limits import MAX_WORKERS

MAX_SEEDS = MAX_JOBS = 10_000
# A panel of --help.
STUDYING = Parameter(group="Study")
# The flags of a `ClusterChoice`.
CLUSTER_OPTIONS = ("hosts", "cluster", "remote_python")
# No shell gives these characters a meaning, which matters as ssh puts a name into a ProxyCommand.
_HOST = re.compile(
    r"(?:\w[\w.-]*@)?(?:(?:\w[\w.-]*|\[[\da-fA-F:.]+\])(?::(?P<port>\d{1,5}))?"
    r"|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]+)",
    re.ASCII,
)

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
    max_datagram: Annotated[int | None, flag("Bytes; default 1200, or more if needed.")] = None
    datagrams_per_cycle: Annotated[int | None, flag("More go in later cycles; default 64.")] = None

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
class Scenario:
    """The options from which the rest of an `Experiment` is made."""

    churn: Annotated[bool, switch("Peers come and go.")] = False
    churn_online: Annotated[
        float | None, *number("--churn, with this share online; default 0.9.", MIN_ONLINE, 1)
    ] = None
    churn_median: Annotated[float, *number("Median online time, in periods.", 0.1)] = Churn.median
    churn_sigma: Annotated[float, *number("Of its logarithm.", 0, 5)] = Churn.sigma
    churn_trace: Annotated[Path | None, flag("Who is online: peer,from,to cycles.", "FILE")] = None
    topology: Annotated[
        str | None, flag("Fixed neighbours: ring, grid, regular:K or a file of edges.", "KIND")
    ] = None

    def spells(self) -> Churn | None:
        spells = Churn(self.churn_median, self.churn_sigma, self.churn_online or Churn.online)
        is_asked = self.churn or self.churn_online
        if not is_asked and spells != Churn():
            raise InputError("--churn-median and --churn-sigma need --churn")
        if is_asked and self.churn_trace:
            raise InputError("--churn-trace says who is online, so it takes no other --churn")
        return spells if is_asked else None


@flags("Several machines")
@dataclass(frozen=True)
class ClusterChoice:
    """Either `hosts` to start a cluster on, or the `address` of one that is running."""

    hosts: Annotated[
        tuple[str, ...], flag("Work on these, over SSH. Each is [USER@]HOST[:PORT].", "A,B")
    ] = ()
    address: Annotated[
        str | None, flag("Work on a running Dask scheduler's workers.", "ADDRESS", name="--cluster")
    ] = None
    python: Annotated[
        str | None, flag("The hosts' Python, if it is not found.", "PATH", name="--remote-python")
    ] = None

    def checked(self) -> Self | None:
        """None means this machine alone."""
        if self.python is not None and not self.hosts:
            raise InputError("--remote-python goes with --hosts")
        if self.hosts and self.address is not None:
            raise InputError("--hosts starts a cluster, and --cluster names one; give one of them")
        if not self.hosts and self.address is None:
            return None
        names = host_names(self.hosts)
        if not has_cluster_extra():
            raise InputError(
                "several machines need an extra: pip install 'gossip-learning[cluster]'"
            )
        return replace(self, hosts=names)


@flags()
@dataclass(frozen=True, kw_only=True)
class Common:
    data: DataOptions = field(default_factory=DataOptions)
    learner: LearnerOptions = LearnerOptions()
    experiment: Experiment = field(default_factory=Experiment)
    scenario: Scenario = Scenario()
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

    def settled(self) -> Self:
        """With all that the data and the experiment need to know of the other options."""
        experiment, scenario = self.experiment, self.scenario
        if self.data.data == "":
            raise InputError("name the data: a file, a prepared folder or a bundled set")
        experiment.check()
        if scenario.topology is not None and experiment.bootstrap == "seed":
            raise InputError("--topology gives the neighbours, so it takes no --bootstrap seed")
        churn = scenario.spells()
        return replace(
            self,
            data=replace(self.data, ranges=bool(experiment.epsilon)),
            experiment=replace(experiment, churn=churn, seed=self.data.seed, audit=self.audit),
            machines=self.machines.checked() or self.machines,
            # What is left needs the data.
            scenario=Scenario(churn_trace=scenario.churn_trace, topology=scenario.topology),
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


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def has_cluster_extra() -> bool:
    return bool(find_spec("distributed") and find_spec("cryptography"))


def host_names(lists: Iterable[str]) -> tuple[str, ...]:
    names = [name.strip() for text in lists for name in text.split(",")]
    for name in names:
        if not (parts := _HOST.fullmatch(name)) or not 0 < int(parts["port"] or 1) < 1 << 16:
            raise InputError(
                f"--hosts takes names such as pi1, me@10.0.0.7 or pi1:2222, not {quoted(name)}"
            )
        if names.count(name) > 1:
            raise InputError(f"--hosts names {name} twice; for more processes, raise --workers")
    return tuple(names)
