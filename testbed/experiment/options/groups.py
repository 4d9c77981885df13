"""Groups of options that several commands share, each turned into one value."""

import functools
import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, cast, get_args

import typer

from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.privacy import MAX_EPSILON, MIN_EPSILON
from gossip_learning.protocol.task.schema import MAX_COLUMNS, MAX_PERIOD, MIN_PERIOD
from gossip_learning.protocol.task.spellings import as_number
from gossip_learning.readers.hints import Hints
from gossip_learning.testbed.data.options import DataOptions, Deal, Dirichlet, PlainDeal
from gossip_learning.testbed.experiment.churn import MIN_ONLINE, Churn
from gossip_learning.testbed.experiment.limits import MAX_WORKERS
from gossip_learning.testbed.experiment.settings import CYCLES, Experiment, Faulty, Growth, Kind

MIN_ALPHA, MAX_ALPHA = 1e-6, 1e9

_data = functools.partial(typer.Option, rich_help_panel="Data")
_task = functools.partial(typer.Option, rich_help_panel="Learner")
trial_option = functools.partial(typer.Option, rich_help_panel="Experiment")

Period = Annotated[
    float | None,
    trial_option(min=MIN_PERIOD, max=MAX_PERIOD, help="Seconds between a peer's messages."),
]
Bootstrap = Annotated[
    Literal["random", "seed"], trial_option(help="Start with random views, or join through peer 0.")
]
Epsilon = Annotated[
    float | None,
    trial_option(min=MIN_EPSILON, max=MAX_EPSILON, help="Randomise each record, for privacy."),
]
KINDS = ", ".join(get_args(Kind))
DEALS = ", ".join(get_args(PlainDeal)) + " or dirichlet:ALPHA"
FaultyShare = Annotated[
    str | None, trial_option(metavar="SHARE:KIND", help=f"That share of peers misbehaves: {KINDS}.")
]
FaultyFrom = Annotated[
    int | None, trial_option(min=0, metavar="CYCLE", help="They are honest until then.")
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, max=MAX_WORKERS, help="Processes on a machine; by default, its cores."),
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a report with plots.")
]


@with_groups(hints=shared.reading_options)
def data_options(
    data: Annotated[
        str,
        typer.Argument(
            help="A CSV, Excel, Parquet, JSON, ARFF or SVM-light file; one of the bundled "
            "breast-cancer, diabetes, digits, iris and wine; or for simulate, run and study, a "
            "folder that prepare wrote."
        ),
    ],
    test: Annotated[Path | None, _data(help="Test rows; else a seeded tenth is held out.")] = None,
    test_rows: Annotated[int | None, _data(min=1, help="Hold out this many, not a tenth.")] = None,
    label: Annotated[str | None, _data(help="Name, or position from 1; default last.")] = None,
    ignore: Annotated[list[str] | None, _data(help="A column to leave out.")] = None,
    kind: Annotated[
        list[str] | None, _data(metavar="COLUMN=KIND", help="number, category or text.")
    ] = None,
    not_missing: Annotated[
        list[str] | None, _data(metavar="TEXT", help="A category that looks missing, such as NA.")
    ] = None,
    peers: Annotated[int | None, _data(min=1, help="Default: one for each training row.")] = None,
    records_per_peer: Annotated[int, _data(min=1)] = 1,
    deal: Annotated[
        str | None, _data(metavar="KIND", help=f"Deal all training rows out to --peers: {DEALS}.")
    ] = None,
    peer_by: Annotated[
        str | None, _data(metavar="COLUMN", help="One peer for each value, holding those rows.")
    ] = None,
    top_features: Annotated[
        int | None, _data(min=1, metavar="K", help="Keep the K best by correlation, offline.")
    ] = None,
    buckets: Annotated[
        int | None, _data(min=1, max=MAX_COLUMNS, help="Columns to hash text or sparse data into.")
    ] = None,
    seed: Annotated[int, _data(help="Fixes the split, the peers and the faults.")] = 0,
    *,
    hints: Hints,
) -> DataOptions:
    for text in kind or ():
        if "=" not in text:
            raise InputError(f"--kind takes COLUMN=KIND, not {quoted(text)}")
    return DataOptions(
        data=data,
        test=test,
        test_rows=test_rows,
        label=label,
        ignore=tuple(ignore or ()),
        kinds=dict(text.rsplit("=", 1) for text in kind or ()),
        not_missing=tuple(not_missing or ()),
        peers=peers,
        records_per_peer=records_per_peer,
        deal=None if deal is None else _deal(deal),
        peer_by=peer_by,
        top_features=top_features,
        buckets=buckets,
        seed=seed,
        hints=hints,
    )


def _deal(text: str) -> Deal:
    if text in get_args(PlainDeal):
        return cast(PlainDeal, text)
    kind, _, number = text.partition(":")
    if kind != "dirichlet":
        raise InputError(f"--deal takes {DEALS}, not {quoted(text)}")
    if not MIN_ALPHA <= (alpha := as_number(number) or 0) <= MAX_ALPHA:
        raise InputError(
            f"--deal dirichlet:ALPHA takes a number from {MIN_ALPHA:g} to {MAX_ALPHA:g}, "
            f"such as dirichlet:0.5, not {quoted(text)}"
        )
    return Dirichlet(alpha)


def task_options(
    learner: Annotated[
        str | None, _task(help="auto (the default), mlp, pegasos, adaline, or that of a plug-in.")
    ] = None,
    variant: Annotated[
        Literal["rw", "mu", "um"] | None,
        _task(help="The paper's createModel, for its learners; default mu."),
    ] = None,
    lambda_: Annotated[float | None, _task("--lambda", help="For pegasos; default 1e-4.")] = None,
    eta: Annotated[float | None, _task(help="For adaline; default 0.1.")] = None,
    hidden: Annotated[int | None, _task(help="For mlp, its units; default 32.")] = None,
    setting: Annotated[
        list[str] | None,
        _task(metavar="NAME=NUMBER", help="Any setting of the learner's, such as mask=0."),
    ] = None,
    max_datagram: Annotated[
        int | None, _task(help="Bytes; default 1200, or more if the model needs it.")
    ] = None,
    datagrams_per_cycle: Annotated[
        int | None, _task(help="A wider model is sent in turns; default 64.")
    ] = None,
) -> dict[str, Any]:
    """Only the keys of a task that were given."""
    choice = {"name": learner, "variant": variant, "lambda": lambda_, "eta": eta, "hidden": hidden}
    for text in setting or ():
        name, equals, value = text.partition("=")
        if not equals or choice.get(name) is not None:
            raise InputError(f"--setting takes NAME=NUMBER, each name once, not {quoted(text)}")
        choice[name] = value
    given = {key: value for key, value in choice.items() if value is not None}
    keys = {
        "learner": given,
        "datagrams_per_cycle": datagrams_per_cycle,
        "max_datagram": max_datagram,
    }
    return {key: value for key, value in keys.items() if value is not None}


def experiment_options(
    cycles: Annotated[int, trial_option(min=1)] = CYCLES,
    period: Period = None,
    drop: Annotated[float, trial_option(min=0, max=1, help="The share of datagrams lost.")] = 0.0,
    delay: Annotated[str, trial_option(metavar="LOW:HIGH", help="Uniform, in periods.")] = "0:0",
    duplicate: Annotated[float, trial_option(min=0, max=1, help="The share sent twice.")] = 0.0,
    corrupt: Annotated[
        float, trial_option(min=0, max=1, help="The share with a flipped bit.")
    ] = 0.0,
    partition: Annotated[
        str | None,
        trial_option(metavar="FROM:TO", help="Cut the swarm in two between these cycles."),
    ] = None,
    churn: Annotated[bool, trial_option("--churn", help="Peers come and go.")] = False,
    churn_online: Annotated[
        float | None,
        trial_option(
            min=MIN_ONLINE,
            max=1,
            metavar="SHARE",
            help="--churn, with this share online; default 0.9.",
        ),
    ] = None,
    churn_median: Annotated[
        float, trial_option(min=0.1, help="Median online time, in periods.")
    ] = 50.0,
    churn_sigma: Annotated[float, trial_option(min=0, max=5, help="Of its logarithm.")] = 1.0,
    bootstrap: Bootstrap = "random",
    grow: Annotated[
        str | None,
        trial_option(
            metavar="FIRST:CYCLE", help="Start with FIRST peers; the rest join after CYCLE."
        ),
    ] = None,
    faulty: FaultyShare = None,
    faulty_from: FaultyFrom = None,
    unreachable: Annotated[
        float,
        trial_option(
            min=0, max=1, metavar="SHARE", help="These peers get only replies, as behind a NAT."
        ),
    ] = 0.0,
    flip_labels_at: Annotated[
        int | None, trial_option(min=1, metavar="CYCLE", help="Then every label changes.")
    ] = None,
    epsilon: Epsilon = None,
) -> Experiment:
    spells = Churn(churn_median, churn_sigma, churn_online or Churn.online)
    churn = churn or churn_online is not None
    if not churn and spells != Churn():
        raise InputError("--churn-median and --churn-sigma need --churn")
    cut = interval("--partition", partition) if partition else None
    if cut and not int(cut[0]) < int(cut[1]):
        raise InputError("--partition must end after it starts")
    return Experiment(
        cycles=cycles,
        period=period,
        drop=drop,
        delay=interval("--delay", delay),
        duplicate=duplicate,
        corrupt=corrupt,
        partition=(int(cut[0]), int(cut[1])) if cut else None,
        churn=spells if churn else None,
        bootstrap=bootstrap,
        grow=_growth(grow, cycles) if grow is not None else None,
        faulty=faulty_share(faulty, faulty_from, cycles),
        unreachable=unreachable,
        flip_labels_at=flip_labels_at,
        epsilon=epsilon,
    )


def _growth(text: str, cycles: int) -> Growth:
    if not (numbers := re.fullmatch(r"([1-9][0-9]{0,17}):([1-9][0-9]{0,17})", text)):
        raise InputError(f"--grow takes FIRST:CYCLE, whole numbers from 1, not {quoted(text)}")
    growth = Growth(*map(int, numbers.groups()))
    if growth.cycle > cycles:
        raise InputError(f"--grow waits for cycle {growth.cycle} of {cycles}; raise --cycles")
    return growth


def faulty_share(text: str | None, start: int | None, cycles: int | None) -> Faulty | None:
    if text is None:
        if start is not None:
            raise InputError("--faulty-from needs --faulty")
        return None
    number, _, kind = text.partition(":")
    try:
        share = float(number)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1 or not kind:
        raise InputError(f"--faulty takes SHARE:KIND with a share from 0 to 1, not {quoted(text)}")
    if kind not in get_args(Kind):
        raise InputError(f"--faulty has no kind {quoted(kind)}; the kinds are {KINDS}")
    if start and cycles and start >= cycles:
        raise InputError(f"--faulty-from waits for cycle {start} of {cycles}; raise --cycles")
    return Faulty(share, cast(Kind, kind), start or 0)


def interval(option: str, text: str) -> tuple[float, float]:
    """LOW:HIGH, or one number for both."""
    low, _, high = text.partition(":")
    try:
        bounds = float(low), float(high or low)
    except ValueError:
        bounds = math.nan, math.nan
    if not 0 <= bounds[0] <= bounds[1] < math.inf:
        raise InputError(f"{option} takes LOW:HIGH with 0 <= LOW <= HIGH, not {quoted(text)}")
    return bounds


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
