"""Keeps a node's records and models in step with its store, without blocking the loop."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from gossip_learning.peer.network.udp import now
from gossip_learning.peer.settings import Settings
from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.identity import identity, require_same
from gossip_learning.peer.state.repeatable_noise import SECRET_SIZE
from gossip_learning.peer.state.store import FILE_NAME, Store, packed
from gossip_learning.peer.state.teaching import Intake, Kept
from gossip_learning.protocol.errors import InputError, NotHeldError
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.spellings import as_id

T = TypeVar("T")

# The entry with the version of the file last given to --records.
RECORDS_FILE = "records file"
# The entry that counts the records that have changed since the checkpoint.
UNSAVED = "unsaved changes"
# A peer that is alone takes a step for each new record before it answers, within these limits.
MAX_STEPS_AT_ONCE, MAX_SECONDS_OF_STEPS = 100, 1.0


def was_taught(folder: Path | None, version: bytes) -> bool:
    if not (folder and (folder / FILE_NAME).is_file()):
        return False
    with closing(Store(folder)) as store:
        return store.entries().get(RECORDS_FILE) == version


class Persistence:
    """A record reaches the node only after it has reached the disk."""

    def __init__(self, node: Node, settings: Settings) -> None:
        # Oldest first. Each change makes a new list, and adds one to the revision.
        self.examples: list[Example] = []
        self.revision = 0
        self._ids: list[str | None] = []
        self._node = node
        self._compiled = node.compiled
        self._settings = settings
        self._thread = ThreadPoolExecutor(1, "store")
        self._changing = asyncio.Lock()
        self._store: Store | None = None
        self._entries: dict[str, bytes] = {}
        self._saved: object = None
        self._unsaved = 0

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
        self._unsaved = len(records)
        if stored := self._entries.pop("checkpoint", None):
            Checkpoint.unpack(stored, self._compiled).restore(self._node, now())
            self._unsaved = int(self._entries.get(UNSAVED, 0))
        ids = [record.pop("id", None) for record in records]
        examples = [self._compiled.encoder.example(each, bool(epsilon)) for each in records]
        self._use(examples, ids, self._unsaved)

    async def close(self) -> None:
        if self._store:
            await self._off_loop(self._store.close)
        self._thread.shutdown()

    async def teach(self, records: Iterable[object], place: str = "records[{}]: ") -> None:
        """All or none. They are gone through on another thread. `place` names one in an error."""
        # Shielded: a caller that gives up must not leave the disk ahead of the node.
        count = await asyncio.shield(self._add(lambda: self._kept(records, place), {}))
        await self._catch_up(count)

    async def teach_file(self, records: Sequence[Record], version: bytes) -> bool:
        """For a file that is named at every start, yet must not undo teaching or forgetting.

        Its version is no digest of its content, from which a forgotten record could be guessed.
        """
        if version == self._entries.get(RECORDS_FILE):
            return False
        assert self._store
        held: Counter[bytes] = Counter()
        for record in await self._off_loop(self._store.records):
            held[packed({key: record[key] for key in ("features", "label")})] += 1
        new = []
        for kept in self._kept(records[-self._settings.capacity :], ""):
            held[kept.stored] -= 1
            if held[kept.stored] < 0:
                new.append(kept)
        await self._add(lambda: new, {RECORDS_FILE: version})
        return True

    async def forget_all(self) -> None:
        await asyncio.shield(self._erase(None))

    async def forget(self, name: object) -> None:
        await asyncio.shield(self._erase(as_id(name)))
        await self._catch_up(len(self.examples))

    async def save(self) -> None:
        """Write the models and the known peers, if they have changed."""
        async with self._changing:
            state = (self._node.trainer.revision, set(self._node.overlay.remembered()))
            if state != self._saved and self._settings.state:
                checkpoint = Checkpoint.of(self._node)
                # An earlier release's folder gains its task, or that task's units.
                new = identity(self._compiled.task, self._settings.epsilon) | {UNSAVED: b"0"}
                new = {
                    name: value for name, value in new.items() if value != self._entries.get(name)
                }
                await self._write(
                    lambda store: store.write(new | {"checkpoint": checkpoint.pack()})
                )
                self._saved, self._entries, self._unsaved = state, self._entries | new, 0

    def _kept(self, records: Iterable[object], place: str) -> list[Kept]:
        epsilon = self._settings.epsilon
        # Made with the first record, or all copies of a disk image would share the secret.
        secret = self._entries.setdefault("secret", os.urandom(SECRET_SIZE)) if epsilon else b""
        return Intake(self._compiled, epsilon, secret).last(self._settings.capacity, records, place)

    async def _add(self, prepare: Callable[[], list[Kept]], entries: dict[str, bytes]) -> int:
        capacity = self._settings.capacity
        async with self._changing:
            kept = await self._off_loop(prepare)
            if kept and "secret" in self._entries:
                entries = entries | {"secret": self._entries["secret"]}
            names = {each.id for each in kept} - {None}
            replaced = [at for at, name in enumerate(self._ids) if name in names] if names else []
            added, left = [each.example for each in kept], _without(replaced, self.examples)
            gone = [self.examples[at] for at in replaced] + (left + added)[:-capacity]
            changed = _changes(gone, added)
            unsaved = {UNSAVED: b"%d" % (self._unsaved + changed)}
            stored = [each.stored for each in kept]
            await self._write(
                lambda store: store.write(entries | unsaved, stored, capacity, replaced)
            )
            self._entries, self._unsaved = self._entries | unsaved, self._unsaved + changed
            ids = _without(replaced, self._ids) + [each.id for each in kept]
            self._use((left + added)[-capacity:], ids[-capacity:], changed)
        return len(kept)

    async def _erase(self, name: str | None) -> None:
        """One record, or all. A model that is made of them alone starts again."""
        async with self._changing:
            if name and name not in self._ids:
                raise NotHeldError("no record with that id is held")
            # This must work with little disk and memory, so the rest waits for the next save.
            checkpoint = Checkpoint.of(self._node, cached=1).unlearned(self._compiled)
            changed = 1 if name else len(self.examples)
            own = identity(self._compiled.task, self._settings.epsilon) | {UNSAVED: b"%d" % changed}

            def entries() -> dict[str, bytes]:
                return own | {"checkpoint": checkpoint.pack()}

            if name:
                place = self._ids.index(name)
                await self._write(lambda store: store.erase_one(place, entries()))
                left = _without([place], self.examples), _without([place], self._ids)
            else:
                await self._write(lambda store: store.erase(entries()))
                left = [], []
            self._saved, self._entries, self._unsaved = None, self._entries | own, changed
            self._use(*left, changed, forgets=True)

    def _use(
        self, examples: list[Example], ids: list[str | None], changed: int, forgets: bool = False
    ) -> None:
        self.examples, self._ids = examples, ids
        self.revision += 1
        self._node.trainer.set_examples(examples, changed)
        if forgets:
            self._node.trainer.unlearn()
        if self._node.overlay.is_alone:
            self._node.trainer.train_alone()

    async def _catch_up(self, records: int) -> None:
        """`_use` has taken the first step."""
        deadline = time.monotonic() + MAX_SECONDS_OF_STEPS
        for _ in range(1, min(records, MAX_STEPS_AT_ONCE)):
            await asyncio.sleep(0)
            if not self._node.overlay.is_alone or time.monotonic() > deadline:
                break
            self._node.trainer.train_alone()

    async def _write(self, change: Callable[[Store], None]) -> None:
        store = self._store
        assert store
        await self._off_loop(lambda: change(store))

    async def _off_loop(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)


def _changes(gone: Sequence[Example], added: Sequence[Example]) -> int:
    """A record that is only taught again is none, and so does not wake the swarm."""
    if not gone:
        return len(added)
    before, after = (Counter(map(Example.content, each)) for each in (gone, added))
    return max((before - after).total(), (after - before).total())


def _without(places: Sequence[int], items: list[T]) -> list[T]:
    items = items.copy()
    for place in reversed(places):
        del items[place]
    return items
