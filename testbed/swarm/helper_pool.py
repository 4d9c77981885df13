"""Calls functions in helper processes, which are kept for later calls."""

import gc
import pickle
from collections.abc import Callable
from typing import Any

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.helper_process import HelperProcess, Link


def packed_call(function: Callable[..., Any], *arguments: Any) -> bytes:
    return pickle.dumps((function, pickle.dumps(arguments)))


class HelperPool:
    """It has as many processes as there were calls at once."""

    def __init__(self) -> None:
        self._all: list[HelperProcess] = []
        self._idle: list[HelperProcess] = []

    async def call(self, packed: bytes) -> bytes:
        """The packed answer, which is empty if the call killed its process."""
        if not self._idle:
            self._all.append(HelperProcess(serve_calls))
        helper = self._idle.pop() if self._idle else self._all[-1]
        helper.forward(packed)
        if answer := await helper.inbox.get():
            self._idle.append(helper)
        else:
            helper.stop()
        return answer

    def close(self) -> None:
        self._idle.clear()
        for helper in self._all:
            helper.stop()


async def serve_calls(link: Link) -> None:
    while True:
        function, arguments = await link.receive()
        gc.freeze()  # the modules that the function has just imported
        try:
            link.send(function(*pickle.loads(arguments)))
        except InputError as error:
            link.send(error)
        gc.collect()  # or the next run would start beside all of this one's peers
