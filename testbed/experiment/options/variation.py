"""From --vary to the cases of a study."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from gossip_learning.peer.options import spelt
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.testbed.experiment.options import commands
from gossip_learning.testbed.experiment.options.commands import EITHER, RUN, SIMULATE, Request
from gossip_learning.testbed.experiment.options.values import TABLES, Options, Values, flag
from gossip_learning.testbed.limits import MAX_WORKERS

MAX_RUNS = 100_000


@dataclass(frozen=True)
class Case:
    """One combination, which is run with each seed."""

    # Each varied option's value, as it was typed.
    labels: dict[str, str]
    values: Values

    def __str__(self) -> str:
        return ", ".join(f"{name}={label}" for name, label in self.labels.items()) or "the run"

    def blamed(self, error: InputError) -> InputError:
        return InputError(f"with {self}: {error}") if self.labels else error


@dataclass(frozen=True)
class Design:
    options: Options[Request]
    cases: Sequence[Case]
    seeds: Sequence[int]
    out: Path
    jobs: int | None
    # The --vary flags that give these cases.
    flags: Sequence[str] = ()
    cluster: commands.ClusterChoice | None = None


def design(
    values: Values, vary: Mapping[str, Any] | Iterable[str], warn: Callable[[str], None]
) -> Design:
    request = commands.STUDY.build(values)
    if request.real and (request.jobs or 1) > 1:
        raise InputError("--real runs one swarm at a time, on all cores, so it takes no --jobs")
    options, jobs = (RUN, 1) if request.real else (SIMULATE, request.jobs)
    varied = _varied(vary)
    flags = [f"--vary={name}={','.join(choices)}" for name, choices in varied.items()]
    for name in varied.keys() & commands.CLUSTER_OPTIONS:
        raise InputError(f"{flag(name)} holds for a whole study, and cannot be varied")
    machines = request.machines.checked()
    common = {name: value for name, value in values.items() if name in EITHER.parameters}
    if not request.real:  # a simulation is the same anywhere, so its saved runs count anywhere
        common = {name: common[name] for name in common if name not in commands.CLUSTER_OPTIONS}
    if not machines and (request.jobs or 0) > MAX_WORKERS:
        raise InputError(f"--jobs must be at most {MAX_WORKERS} on one machine, not {request.jobs}")
    for name in varied.keys() & common.keys():
        if name == "data":
            if str(common[name]) not in varied[name]:
                warn(f"--vary data takes the place of {common[name]}, which is not run")
        elif not isinstance(common[name], list):
            raise InputError(f"{flag(name)} is both given and varied; leave one out")
    first = common.get("seed", 0)
    seeds: Sequence[int] = range(first, first + (request.seeds or 1))
    if "seed" in varied:
        if request.seeds:
            raise InputError("give either --seeds or --vary seed")
        seeds = [choice.get("seed", 0) for choice in varied.pop("seed").values()]
    if (runs := len(seeds) * math.prod(map(len, varied.values()))) > MAX_RUNS:
        raise InputError(f"that makes {runs:,} runs, and a study takes at most {MAX_RUNS:,}")
    combinations = itertools.product(*varied.values())
    cases = [_case(dict(zip(varied, each, strict=True)), varied, common) for each in combinations]
    _check(cases, options)
    return Design(options, cases, seeds, request.out, jobs, flags, machines)


def _check(cases: Sequence[Case], options: Options[Request]) -> None:
    seen: dict[str, Case] = {}
    for case in cases:
        for name in case.values.keys() - options.parameters.keys():
            raise InputError(
                f"{flag(name)} {'cannot go with' if options is RUN else 'needs'} --real"
            )
        try:
            twin = seen.setdefault(repr(options.build(case.values).settled()), case)
        except InputError as error:
            raise case.blamed(error) from None
        if twin is not case:
            raise InputError(f"with the other options, {twin} and {case} are the same run")


def _case(labels: dict[str, str], varied: dict[str, dict[str, Values]], common: Values) -> Case:
    """A value of an option that may be repeated joins those that all cases have."""
    values = dict(common)
    for option, label in labels.items():
        for name, value in varied[option][label].items():
            values[name] = [*common.get(name, ()), *value] if type(value) is list else value
    return Case(labels, values)


def _varied(vary: Mapping[str, Any] | Iterable[str]) -> dict[str, dict[str, Values]]:
    """For each option and each label, the option's value unless that is its default."""
    texts = vary if isinstance(vary, Iterable) and not isinstance(vary, str) else [vary]
    varied: dict[str, dict[str, Values]] = {}
    for spelling, listed in vary.items() if isinstance(vary, Mapping) else map(_split, texts):
        if (name := EITHER.name_of(str(spelling))) in varied:
            raise InputError(f"--vary names {name} twice; list all its values in one")
        choices = varied[name] = {}
        if isinstance(listed, str):
            listed = [text.strip() for text in listed.split(",")]
        for number, value in enumerate(listed if isinstance(listed, Iterable) else [listed], 1):
            in_memory = name in TABLES and not isinstance(value, str | PathLike | None)
            label = f"table {number}" if in_memory else spelt(value) or "none"
            choice = EITHER.changed({name: None if label.lower() == "none" else value})
            if label in choices or choice in choices.values():
                raise InputError(f"--vary {name} has the same value twice: {quoted(label)}")
            choices[label] = choice
        if not choices:
            raise InputError(f"--vary {name} has no values")
    return varied


def _split(text: object) -> tuple[str, str]:
    name, _, values = str(text).partition("=")
    if not values.strip():
        raise InputError(f"--vary takes OPTION=A,B, such as drop=0,0.5, not {quoted(text)}")
    return name.strip(), values
