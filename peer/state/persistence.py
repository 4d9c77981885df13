"""Keeps a node's records and models in step with its store, without blocking the loop."""

import asyncio
import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from gossip_learning.peer.network.udp import now
from gossip_learning.peer.settings import Settings
from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.identity import identity, require_same
from gossip_learning.peer.state.repeatable_noise import SECRET_SIZE, RepeatableNoise
from gossip_learning.peer.state.store import FILE_NAME, Store
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import randomise

T = TypeVar("T")

# The entry with the version of the file last given to --records.
RECORDS_FILE = "records file"


def was_taught(folder: Path | None, version: bytes) -> bool:
    if not (folder and (folder / FILE_NAME).is_file()):
        return False
    with closing(Store(folder)) as store:
        return store.entries().get(RECORDS_FILE) == version


class Persistence:
    """A record reaches the node only after it has reached the disk."""

    def __init__(self, node: Node, settings: Settings) -> None:
        self.examples: list[Example] = []
        self._node = node
        self._compiled = node.compiled
        self._settings = settings
        self._thread = ThreadPoolExecutor(1, "store")
        self._changing = asyncio.Lock()
        self._store: Store | None = None
        self._entries: dict[str, bytes] = {}
        self._saved: object = None

    async def open(self) -> None:
        task, epsilon = self._compiled.task, self._settings.epsilon
        self._store = store = await self._off_loop(lambda: Store(self._settings.state))
        self._entries = await self._off_loop(store.entries)
        if not self._entries:
            self._entries = identity(task, epsilon)
            await self._off_loop(lambda: store.write(self._entries))
        require_same(store, self._entries, task, epsilon)
        records = await self._off_loop(store.records)
        if records and epsilon and "secret" not in self._entries:
            raise store.damaged()
        if len(records) > self._settings.capacity:
            raise InputError(
                f"{store.folder} holds more records than fit; give --capacity {len(records)}"
            )
        if "checkpoint" in self._entries:
            packed = self._entries.pop("checkpoint")
            Checkpoint.unpack(packed, self._compiled.layout).restore(self._node, now())
        self._use([self._compiled.encoder.example(record, bool(epsilon)) for record in records])

    async def close(self) -> None:
        if self._store:
            await self._off_loop(self._store.close)
        self._thread.shutdown()

    async def teach(self, record: object) -> None:
        # Shielded: a caller that gives up must not leave the disk ahead of the node.
        await asyncio.shield(self._add([self._as_kept(record)], {}))

    async def teach_file(self, records: Sequence[Record], version: bytes) -> bool:
        """For a file that is named at every start, yet must not undo teaching or forgetting.

        Its version is no digest of its content, from which a forgotten record could be guessed.
        """
        if version == self._entries.get(RECORDS_FILE):
            return False
        assert self._store
        held = Counter(map(json.dumps, await self._off_loop(self._store.records)))
        new = []
        for record, example in map(self._as_kept, records[-self._settings.capacity :]):
            held[json.dumps(record)] -= 1
            if held[json.dumps(record)] < 0:
                new.append((record, example))
        await self._add(new, {RECORDS_FILE: version})
        return True

    async def forget(self) -> None:
        await asyncio.shield(self._erase())

    async def save(self) -> None:
        """Write the models and the known peers, if they have changed."""
        async with self._changing:
            state = (self._node.trainer.revision, set(self._node.overlay.remembered()))
            if state != self._saved and self._settings.state:
                checkpoint = Checkpoint.of(self._node)
                task, epsilon = self._compiled.task, self._settings.epsilon
                # An earlier release's folder gains its task, which a migration will need.
                new = {} if "task" in self._entries else identity(task, epsilon)
                await self._write(
                    lambda store: store.write(
                        new | {"checkpoint": checkpoint.pack(self._compiled.layout)}
                    )
                )
                self._saved, self._entries = state, self._entries | new

    async def _add(self, kept: list[tuple[Record, Example]], entries: dict[str, bytes]) -> None:
        capacity = self._settings.capacity
        if "secret" in self._entries:
            entries = entries | {"secret": self._entries["secret"]}
        async with self._changing:
            await self._write(lambda store: store.write(entries, [r for r, _ in kept], capacity))
            self._use((self.examples + [example for _, example in kept])[-capacity:])

    async def _erase(self) -> None:
        async with self._changing:
            # This must work with little disk and memory, so the rest waits for the next save.
            checkpoint = Checkpoint.of(self._node, cached=1)
            solitary = any(checkpoint.solitary)
            checkpoint = checkpoint.unlearned(self._compiled.layout)
            await self._write(
                lambda store: store.erase({"checkpoint": checkpoint.pack(self._compiled.layout)})
            )
            self._saved = None
            self._use([])
            if solitary:
                checkpoint.restore_models(self._node)

    def _use(self, examples: list[Example]) -> None:
        self.examples = examples
        self._node.trainer.set_examples(examples)
        if self._node.overlay.is_alone:
            self._node.trainer.train_alone()

    def _as_kept(self, record: object) -> tuple[Record, Example]:
        """What is stored and learned: no ignored names, and with --epsilon only the noisy copy."""
        encoder, task = self._compiled.encoder, self._compiled.task
        example = encoder.example(record)
        assert isinstance(record, dict)
        if self._settings.epsilon:
            # Made with the first record, or all copies of a disk image would share the secret.
            secret = self._entries.setdefault("secret", os.urandom(SECRET_SIZE))
            noise = RepeatableNoise(secret, encoder.example(record, noisy=True))  # before any cuts
            noisy = randomise(self._compiled, record, self._settings.epsilon, noise)
            return noisy, encoder.example(noisy, noisy=True)
        names = (feature.name for feature in task.features)
        features = dict(zip(names, encoder.in_order(record["features"]), strict=True))
        return {"features": features, "label": record["label"]}, example

    async def _write(self, change: Callable[[Store], None]) -> None:
        store = self._store
        assert store
        await self._off_loop(lambda: change(store))

    async def _off_loop(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)
