"""Fetches the models of a sample of the peers, and measures them."""

import asyncio
import math
import random
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.testbed.experiment.evaluation import MAX_ROWS_EACH, Evaluator, similarity
from gossip_learning.testbed.experiment.results import Point
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS
from gossip_learning.testbed.watch.peers import Caller, UnreachableError
from gossip_learning.testbed.watch.reading import Reading


class Models:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        # One for the swarm's measures, and one for a single peer's error.
        self._evaluators: tuple[Evaluator, Evaluator] | None = None

    def use_test(self, compiled: CompiledTask, test: Sequence[Record]) -> None:
        """Of a long test set, single peers all answer the same part, so that they compare."""
        whole, step = Evaluator(compiled, test), math.ceil(len(test) / MAX_ROWS_EACH)
        self._evaluators = whole, Evaluator(compiled, test[::step]) if step > 1 else whole

    async def measure(self, up: Mapping[str, Reading]) -> tuple[Point, dict[str, float]]:
        """The measures for the curve, and the error of each peer that was sampled."""
        ready = [url for url, reading in up.items() if reading.status.may_have_model]
        chosen = random.sample(ready, min(len(ready), SAMPLED_PEERS))
        models = zip(chosen, await asyncio.gather(*map(self._fetch, chosen)), strict=True)
        return await asyncio.to_thread(self._judge, {url: model for url, model in models if model})

    async def _fetch(self, url: str) -> dict[str, Any] | None:
        voters = "true" if self._evaluators else "false"
        with suppress(UnreachableError):
            return await self._caller.get(f"{url}/v1/model?voters={voters}&early=true")
        return None

    def _judge(self, models: dict[str, dict[str, Any]]) -> tuple[Point, dict[str, float]]:
        point: Point = {"sampled": len(models)}
        if not models:
            return point, {}
        if self._evaluators is None:
            alike = similarity([*map(Formula.from_dict, models.values())])
            return point | {"similarity": alike}, {}
        of_all, of_one = self._evaluators
        voters = {url: [*map(Formula.from_dict, model["voters"])] for url, model in models.items()}
        errors = {url: of_one.error_of(each[0]) for url, each in voters.items()}
        point |= {"error_low": min(errors.values()), "error_high": max(errors.values())}
        return point | of_all.judge([*voters.values()]), errors
