"""Checks every case of a study, performs the runs that are not saved yet, and sums them up.

Only this process reads the inputs. Results stay on disk, and are read back one case at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.protocol.learners import learner_class
from gossip_learning.testbed import console
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.experiment.options.variation import Design
from gossip_learning.testbed.experiment.results import Result
from gossip_learning.testbed.studies.folder import PAGE, Folder, key_of
from gossip_learning.testbed.studies.summary import Summary, summarise
from gossip_learning.testbed.studies.workers import Job, perform_all, unchanged
from gossip_learning.testbed.swarm.imports import Code, as_found_here, differing_packages
from gossip_learning.testbed.swarm.own_loop import run_in_own_loop
from gossip_learning.testbed.trial import plan, warn_of_unused_plugins


@dataclass
class Outcome:
    design: Design
    folder: Folder
    # For each case, the digests of what it reads.
    inputs: list[list[str]]
    notes: list[str]
    reused: int = 0
    # What the other runs took, added up.
    run_seconds: float = 0.0
    # Each run that failed: its case's labels, its `seed` and the `problem`.
    failed: list[dict[str, Any]] = field(default_factory=list)
    # For each case that has a result.
    summaries: list[Summary] = field(default_factory=list)
    # This machine's version of the code that hosts have run, by the digest of theirs.
    ours: dict[str, Code] = field(default_factory=dict)

    def key(self, place: int, seed: int) -> str:
        options = self.design.options
        settings = options.plain(self.design.cases[place].values | {"seed": seed})
        return key_of(options.command, settings, self.inputs[place])

    def results(self, place: int) -> Iterator[tuple[str, Result]]:
        """Of one case, each with the name of its file."""
        for key in (self.key(place, seed) for seed in self.design.seeds):
            if result := self.folder.saved(key):
                yield self.folder.names[key], result

    def to_json(self) -> dict[str, Any]:
        return {
            "version": version("gossip-learning"),
            "page": str(self.folder.out / PAGE),
            "seeds": list(self.design.seeds),
            "runs": len(self.design.cases) * len(self.design.seeds),
            "reused": self.reused,
            "run_seconds": round(self.run_seconds, 1),
            "failed": self.failed,
            "table": [summary.case.labels | summary.figures for summary in self.summaries],
        }


def conduct(design: Design, display: Display, memo: Memo | None = None) -> Outcome:
    memo = memo or Memo()
    inputs, notes = _check(design, display, memo)
    outcome = Outcome(design, Folder(design.out), inputs, notes)
    if outcome.folder.codes:
        outcome.folder.codes = run_in_own_loop(unchanged(outcome.folder.codes, design, display))
    # Seed by seed, so that a study that is stopped has something of every case.
    runs = [(place, seed) for seed in design.seeds for place in range(len(design.cases))]
    missing = [run for run in runs if not outcome.folder.saved(outcome.key(*run))]
    outcome.reused = len(runs) - len(missing)
    display.note([f"{len(missing)} of {counted(len(runs), 'run')} to do"])
    try:
        with console.progress(len(missing)) as advance:
            jobs = (_job(outcome, place, seed, memo, display, advance) for place, seed in missing)
            if missing:
                run_in_own_loop(perform_all(jobs, design, display))
    except KeyboardInterrupt:
        display.warn(f"stopped; the finished runs are in {design.out}, so repeat it to go on")
        raise
    for place, case in enumerate(design.cases):
        if summary := summarise(case, (result for _, result in outcome.results(place))):
            outcome.summaries.append(summary)
            for warning in summary.warnings:
                display.warn(warning)
    return outcome


def _check(design: Design, display: Display, memo: Memo) -> tuple[list[list[str]], list[str]]:
    """Each case's digests, and all the different notes."""
    inputs = []
    notes: dict[str, None] = {}
    learners: set[str] = set()
    plugins: set[object] = set()
    memo.take_digests()
    for case in design.cases:
        try:
            trial = plan(design.options, case.values | {"seed": design.seeds[0]}, memo)
        except InputError as error:
            raise case.blamed(error) from None
        learner = trial.dataset.task.learner.name
        inputs.append([*memo.take_digests(), repr(learner_class(learner))])
        notes |= dict.fromkeys(trial.notes)
        learners.add(learner)
        plugins.update(trial.plugins)
    display.note(notes)
    warn_of_unused_plugins(plugins, learners, display)
    return inputs, list(notes)


def _job(
    outcome: Outcome,
    place: int,
    seed: int,
    memo: Memo,
    display: Display,
    advance: Callable[[str], None],
) -> Job:
    case = outcome.design.cases[place]

    def take(result: Result | str, seconds: float) -> None:
        outcome.run_seconds += seconds
        if isinstance(result, str):
            outcome.failed.append(case.labels | {"seed": seed, "problem": result})
            display.warn(f"{case} failed with seed {seed}: {result}")
            advance(f"{case}, seed {seed}: failed")
        else:
            if outcome.design.cluster and (codes := result.get("code")):
                # An edit on this machine must not go unnoticed either.
                codes += [_our_version(code, outcome, display) for code in codes]
            outcome.folder.save(outcome.key(place, seed), case, seed, result)
            advance(f"{case}, seed {seed}: {console.figure(result['curve'][-1]['error'])}")

    return partial(plan, outcome.design.options, case.values | {"seed": seed}, memo), take


def _our_version(code: Code, outcome: Outcome, display: Display) -> Code:
    if (key := key_of(code)) not in outcome.ours:
        [outcome.ours[key]] = as_found_here([code])
        if names := ", ".join(differing_packages(code, outcome.ours[key])):
            display.warn(f"{code.host} ran its own version of {names}; install yours there")
    return outcome.ours[key]
