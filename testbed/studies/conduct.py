"""Checks every case of a study, performs the runs that are not saved yet, and sums them up.

Only this process reads the inputs. Results stay on disk, and are read back one case at a time.
"""

from collections.abc import Callable
from functools import partial
from importlib.metadata import version

from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.protocol.learners import learner_class
from gossip_learning.testbed.console import Display, figure, progress
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.experiment.documents import Result, StudyResult
from gossip_learning.testbed.experiment.options.variation import Design
from gossip_learning.testbed.studies.folder import PAGE, Folder, key_of
from gossip_learning.testbed.studies.summary import Summary, summarise
from gossip_learning.testbed.studies.workers import Job, perform_all, unchanged
from gossip_learning.testbed.swarm.imports import Code, as_found_here, differing_packages
from gossip_learning.testbed.swarm.own_loop import run_in_own_loop
from gossip_learning.testbed.trial import plan, warn_of_unused_plugins


class Study:
    """Making one checks it. A case is known by its place in the design."""

    def __init__(self, design: Design, display: Display, memo: Memo) -> None:
        self.design, self._display, self._memo = design, display, memo
        self.notes: dict[str, None] = {}
        self.failed: list[dict[str, str | int]] = []
        # For each case that has a result.
        self.summaries: list[Summary] = []
        self._reused, self._run_seconds = 0, 0.0
        # This machine's version of the code that hosts have run, by the digest of theirs.
        self._ours: dict[str, Code] = {}
        self._inputs = self._check()
        self._folder = Folder(design.out)

    def perform(self) -> None:
        design, display, folder = self.design, self._display, self._folder
        if folder.codes:
            folder.codes = run_in_own_loop(unchanged(folder.codes, design, display))
        # Seed by seed, so that a study that is stopped has something of every case.
        runs = [(place, seed) for seed in design.seeds for place in range(len(design.cases))]
        missing = [run for run in runs if not folder.saved(self._key(*run))]
        self._reused = len(runs) - len(missing)
        display.note([f"{len(missing)} of {counted(len(runs), 'run')} to do"])
        try:
            with progress(len(missing)) as advance:
                if missing:
                    jobs = (self._job(*run, advance) for run in missing)
                    run_in_own_loop(perform_all(jobs, design, display))
        except KeyboardInterrupt:
            display.warn(f"stopped; the finished runs are in {design.out}, so repeat it to go on")
            raise
        for place, case in enumerate(design.cases):
            if results := self.results(place):
                self.summaries.append(summarise(case, [*results.values()]))
                for warning in self.summaries[-1].warnings:
                    display.warn(warning)

    def to_json(self) -> StudyResult:
        return {
            "version": version("gossip-learning"),
            "page": str(self.design.out / PAGE),
            "seeds": list(self.design.seeds),
            "runs": len(self.design.cases) * len(self.design.seeds),
            "reused": self._reused,
            "run_seconds": round(self._run_seconds, 1),
            "failed": self.failed,
            "table": [summary.case.labels | summary.figures for summary in self.summaries],
        }

    def results(self, place: int) -> dict[str, Result]:
        """Of one case, by the names of their files."""
        keys, folder = [self._key(place, seed) for seed in self.design.seeds], self._folder
        return {folder.names[key]: result for key in keys if (result := folder.saved(key))}

    def _check(self) -> list[list[str]]:
        """For each case, the digests of what it reads."""
        design, memo, inputs, learners = self.design, self._memo, [], set()
        plugins: set[object] = set()
        memo.take_digests()
        for case in design.cases:
            try:
                trial = plan(design.options, case.values | {"seed": design.seeds[0]}, memo)
            except InputError as error:
                raise case.blamed(error) from None
            learners.add(learner := trial.dataset.task.learner.name)
            inputs.append([*memo.take_digests(), repr(learner_class(learner))])
            self.notes |= dict.fromkeys(trial.notes)
            plugins.update(trial.plugins)
        self._display.note(self.notes)
        warn_of_unused_plugins(plugins, learners, self._display)
        return inputs

    def _key(self, place: int, seed: int) -> str:
        options = self.design.options
        settings = options.plain(self.design.cases[place].values | {"seed": seed})
        return key_of(options.command, settings, self._inputs[place])

    def _job(self, place: int, seed: int, advance: Callable[[str], None]) -> Job:
        case = self.design.cases[place]

        def take(result: Result | str, seconds: float) -> None:
            self._run_seconds += seconds
            if isinstance(result, str):
                self.failed.append({**case.labels, "seed": seed, "problem": result})
                self._display.warn(f"{case} failed with seed {seed}: {result}")
                return advance(f"{case}, seed {seed}: failed")
            if self.design.cluster and (codes := result.get("code")):
                # An edit on this machine must not go unnoticed either.
                codes += [*map(self._our_version, codes)]
            self._folder.save(self._key(place, seed), case, seed, result)
            return advance(f"{case}, seed {seed}: {figure(result['curve'][-1]['error'])}")

        return partial(plan, self.design.options, case.values | {"seed": seed}, self._memo), take

    def _our_version(self, code: Code) -> Code:
        if (key := key_of(code)) not in self._ours:
            [self._ours[key]] = as_found_here([code])
            if names := ", ".join(differing_packages(code, self._ours[key])):
                self._display.warn(
                    f"{code.host} ran its own version of {names}; install yours there"
                )
        return self._ours[key]


def conduct(design: Design, display: Display, memo: Memo | None = None) -> Study:
    study = Study(design, display, memo or Memo())
    study.perform()
    return study
