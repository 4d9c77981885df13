"""Checks every case of a study, performs the runs that are not saved yet, and sums them up.

Only this process reads the inputs. Results stay on disk, and are read back one case at a time.
"""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path

from pydantic import TypeAdapter

from gossip_learning.peer.cli.lifecycle import run_in_own_loop
from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.protocol.learners import learner_class
from gossip_learning.testbed.console import Display, figure, progress, to_json
from gossip_learning.testbed.data.memo import Memo, digest
from gossip_learning.testbed.experiment.documents import Result, StudyResult
from gossip_learning.testbed.experiment.options.variation import Case, Design
from gossip_learning.testbed.studies.atomic_write import write_atomically
from gossip_learning.testbed.studies.summary import Summary, summarise
from gossip_learning.testbed.studies.workers import Job, perform_all, unchanged
from gossip_learning.testbed.swarm import imports
from gossip_learning.testbed.trial import plan

PAGE, TABLE, RUNS, PLOTS = "index.html", "results.csv", "runs", "plots"
KEY_LENGTH = 16
MAX_NAME = 100


class Study:
    """Making one checks it. A case is known by its place in the design."""

    def __init__(self, design: Design, display: Display, memo: Memo | None = None) -> None:
        self.design, self._display, self._memo = design, display, memo or Memo()
        self.notes: dict[str, None] = {}
        self.failed: list[dict[str, str | int]] = []
        # For each case that has a result.
        self.summaries: list[Summary] = []
        self._reused, self._run_seconds = 0, 0.0
        # This machine's version of the code that hosts have run, by the digest of theirs.
        self._ours: dict[str, imports.Code] = {}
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
        self._display.warn_of_unused(plugins, learners)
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

    def _our_version(self, code: imports.Code) -> imports.Code:
        if (key := key_of(code)) not in self._ours:
            [self._ours[key]] = imports.as_found_here([code])
            if names := ", ".join(imports.differing_packages(code, self._ours[key])):
                advice = "install yours there"
                self._display.warn(f"{code.host} ran its own version of {names}; {advice}")
        return self._ours[key]


class Folder:
    """A study's saved runs. A run's file name ends in a digest of its settings and inputs.

    What a user's learner imports is known only after the run. So the run's `code` names files that
    list it, and the run counts only while that code is unchanged.
    """

    def __init__(self, out: Path) -> None:
        self._runs = out / RUNS
        if not self._runs.is_dir():
            for name in (PAGE, TABLE, PLOTS):
                if (out / name).exists():
                    raise InputError(
                        f"{out / name} is not a study's, and would be overwritten",
                        "choose another --out",
                    )
        try:
            self._runs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write in {out}: {error.strerror}") from None
        if not (os.access(out, os.W_OK) and os.access(self._runs, os.W_OK)):
            raise InputError(f"cannot write in {out}")
        self.names = {path.stem[-KEY_LENGTH:]: path.name for path in self._runs.glob("*.json")}
        # By file name. The study takes out what has changed.
        self.codes: dict[str, imports.Code] = {}
        for path in self._runs.glob("*.code"):
            with suppress(OSError, ValueError):
                self.codes[path.name] = TypeAdapter(imports.Code).validate_json(path.read_bytes())

    def saved(self, key: str) -> Result | None:
        """None also for a file that was damaged, so that its run is done again."""
        try:
            result: Result = json.loads((self._runs / self.names[key]).read_bytes())
            is_whole = result["curve"][-1]["cycle"] and result["settings"]
            return result if is_whole and self.codes.keys() >= {*result.get("code", ())} else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def save(self, key: str, case: Case, seed: int, result: Result) -> None:
        words = (f"{name}-{Path(label).name}" for name, label in case.labels.items())
        name = self.names.setdefault(key, f"{file_name(*words, f'seed-{seed}')}_{key}.json")
        if codes := {f"{key_of(code)}.code": code for code in result.get("code", ())}:
            for new in codes.keys() - self.codes:
                write_atomically(self._runs / new, json.dumps(codes[new]))
            self.codes |= codes
            result = result | {"code": [*codes]}
        write_atomically(self._runs / name, to_json(result) + "\n")


def key_of(*parts: object) -> str:
    return digest((imports.source_digest(), parts))[:KEY_LENGTH]


def file_name(*words: str) -> str:
    return re.sub(r"[^\w.]+", "-", "_".join(words), flags=re.ASCII)[-MAX_NAME:].lstrip("-.")
