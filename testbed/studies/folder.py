"""A study's saved runs. A run's file name ends in a digest of its settings and inputs.

What a user's learner imports is known only after the run. So the run's `code` names files that
list it, and the run counts only while that code is unchanged.
"""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from pydantic import TypeAdapter

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.console import to_json
from gossip_learning.testbed.data.memo import digest
from gossip_learning.testbed.experiment.options.variation import Case
from gossip_learning.testbed.experiment.results import Result
from gossip_learning.testbed.studies.atomic_write import write_atomically
from gossip_learning.testbed.swarm.imports import Code
from gossip_learning.testbed.swarm.release import source_digest

PAGE, TABLE, RUNS, PLOTS = "index.html", "results.csv", "runs", "plots"
KEY_LENGTH = 16
MAX_NAME = 100


class Folder:
    def __init__(self, out: Path) -> None:
        self.out, self._runs = out, out / RUNS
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
        self.codes: dict[str, Code] = {}
        for path in self._runs.glob("*.code"):
            with suppress(OSError, ValueError):
                self.codes[path.name] = TypeAdapter(Code).validate_json(path.read_bytes())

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
    return digest((source_digest(), parts))[:KEY_LENGTH]


def file_name(*words: str) -> str:
    return re.sub(r"[^\w.]+", "-", "_".join(words), flags=re.ASCII)[-MAX_NAME:].lstrip("-.")
