"""Asks many at once, again and again, without letting the dead set the pace."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from typing import Generic, TypeVar

Key = TypeVar("Key")
Answer = TypeVar("Answer")


class Poll(Generic[Key, Answer]):
    """It does not wait for a key whose last answer was bad, but repeats that until a new one."""

    def __init__(
        self, ask: Callable[[Key], Awaitable[Answer]], is_good: Callable[[Answer], bool]
    ) -> None:
        self._ask, self._is_good = ask, is_good
        self._asking: dict[Key, asyncio.Future[Answer]] = {}
        self._answers: dict[Key, Answer] = {}

    async def answers(self, keys: Collection[Key]) -> dict[Key, Answer]:
        self._collect()
        for key in keys:
            if key not in self._asking:
                self._asking[key] = asyncio.ensure_future(self._ask(key))
        if awaited := [self._asking[key] for key in keys if self._is_awaited(key)]:
            await asyncio.wait(awaited)
        self._collect()
        self._answers = {key: self._answers[key] for key in keys}
        return dict(self._answers)

    def close(self) -> None:
        for question in self._asking.values():
            question.cancel()

    def _is_awaited(self, key: Key) -> bool:
        return key not in self._answers or self._is_good(self._answers[key])

    def _collect(self) -> None:
        for key in [key for key, question in self._asking.items() if question.done()]:
            self._answers[key] = self._asking.pop(key).result()
