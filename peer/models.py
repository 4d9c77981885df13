"""The models that answer at a peer: the swarm's, and once it is asked for, the personal one.

A personal model is never older than the records: after teaching or forgetting, a question waits
for the next fit. The swarm's model changes all the time, so fits follow it in the background.
Nothing here is written to the node or the store.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, TypeAlias

from gossip_learning.peer.local_model import LocalModel
from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.protocol.node import Node

# Following the swarm's model takes at most about this share of a core.
SHARE_OF_TIME = 0.03
# Seconds between looks at the swarm's model, unless the period is shorter.
LOOK_INTERVAL = 1.0

# Whether the personal model helps, the error without it, and the error with it.
Verdict: TypeAlias = tuple[bool | None, float | None, float | None]


class _Fit(NamedTuple):
    # The revision of the records, and the swarm's model, that it was made from.
    records: int
    shared: LocalModel
    # None if there is nothing to correct, or too little to correct it by.
    model: LocalModel | None
    verdict: Verdict
    seconds: float


class Models:
    def __init__(self, node: Node, persistence: Persistence) -> None:
        self._node, self._persistence = node, persistence
        self._shared: tuple[int, LocalModel] | None = None
        self._fit: _Fit | None = None
        self._fitting = asyncio.Lock()
        self._loop = asyncio.get_running_loop()
        self._following: Future[None] | None = None

    def close(self) -> None:
        """The models still answer afterwards, but start nothing."""
        self._following = self._following or Future()
        self._following.cancel()

    def shared(self) -> LocalModel:
        revision = self._node.trainer.revision
        if self._shared is None or self._shared[0] != revision:
            self._shared = revision, LocalModel(self._node.compiled, self._node.trainer.predictor())
        return self._shared[1]

    def early(self) -> LocalModel:
        """As `shared`, but also a swarm's model that is not yet worth asking."""
        return LocalModel(self._node.compiled, self._node.trainer.predictor(early=True))

    def last(self, personal: bool) -> LocalModel:
        """The personal one may be behind the records, unless `personalise` came first."""
        return (personal and self._fit and self._fit.model) or self.shared()

    def at_hand(self, personal: bool) -> LocalModel | None:
        """None if a fit is due."""
        is_due = personal and self._is_behind(self._persistence.revision)
        return None if is_due else self.last(personal)

    def now(self, personal: bool) -> LocalModel:
        """For a caller that cannot wait. A fit that is due holds up the loop."""
        if not (model := self.at_hand(personal)):
            self._keep(self._next_fit()())
        return model or self.last(personal)

    async def personalise(self) -> None:
        """Wait until the personal model knows the records that are held now."""
        if self._is_behind(wanted := self._persistence.revision):
            async with self._fitting:
                if self._is_behind(wanted):
                    self._keep(await asyncio.to_thread(self._next_fit()))

    async def follow_records(self) -> None:
        """Spares `now` a fit, if the personal model is in use."""
        if self._fit:
            await self.personalise()

    def verdict(self) -> Verdict:
        return self._fit.verdict if self._fit and self.at_hand(personal=True) else (None,) * 3

    def _is_behind(self, records: int) -> bool:
        fit = self._fit
        return not fit or fit.records < records or (not fit.shared.age and self.shared().age > 0)

    def _next_fit(self) -> Callable[[], _Fit]:
        """It takes what it needs at once, and may then run on any thread."""
        from gossip_learning.protocol.personal.correction import personalise

        shared, records = self.shared(), self._persistence.revision
        formula, examples = shared.formula if shared.age else None, self._persistence.examples

        def fit() -> _Fit:
            started = time.monotonic()
            found = formula and personalise(formula, examples, self._node.compiled.learner)
            if not found:
                return _Fit(records, shared, None, (False, None, None), 0.0)
            model, verdict = shared.with_formula(found.model), found.verdict
            return _Fit(records, shared, model, verdict, time.monotonic() - started)

        return fit

    def _keep(self, fit: _Fit) -> None:
        if not self._fit or self._fit.records <= fit.records:
            self._fit = fit
        if not self._following:
            self._following = asyncio.run_coroutine_threadsafe(self._follow(), self._loop)

    async def _follow(self) -> None:
        try:
            while fit := self._fit:
                interval = min(self._node.period, LOOK_INTERVAL)
                await asyncio.sleep(max(fit.seconds / SHARE_OF_TIME, interval))
                async with self._fitting:
                    is_old = fit.shared is not self.shared() or not self.at_hand(personal=True)
                    if is_old and fit is self._fit:
                        self._keep(await asyncio.to_thread(self._next_fit()))
        except Exception:  # the next question tries again, and so gets a fresh fit or the error
            self._fit = self._following = None
