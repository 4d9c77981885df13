"""Records that arrive in several requests. They wait in memory, and the last request keeps all."""

import asyncio
import secrets

from gossip_learning.peer.settings import MAX_CAPACITY
from gossip_learning.peer.state.teaching import Lesson
from gossip_learning.protocol.errors import InputError

# Seconds between two parts, and uploads at once.
PATIENCE, MOST = 120.0, 16


class Uploads:
    def __init__(self) -> None:
        self._waiting: dict[str, tuple[Lesson, asyncio.TimerHandle]] = {}

    def put(self, lesson: Lesson) -> str:
        """Returns the name that its next part must bring. For room, the oldest are given up."""
        name = secrets.token_hex(16)
        timer = asyncio.get_running_loop().call_later(PATIENCE, self.take, name)
        self._waiting[name] = lesson, timer
        while (
            len(self._waiting) > MOST
            or sum(len(each.kept) for each, _ in self._waiting.values()) > MAX_CAPACITY
        ):
            self.take(next(iter(self._waiting)))
        return name

    def take(self, name: str) -> Lesson:
        """A name serves once, so no part is added twice."""
        if name not in self._waiting:
            raise InputError("that upload has ended or was given up; send it again from the start")
        lesson, timer = self._waiting.pop(name)
        timer.cancel()
        return lesson
