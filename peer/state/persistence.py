"""Keeps a node's records and models in step with its store, without blocking the loop."""

import asyncio
import os
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import Self, TypeVar

from gossip_learning.peer.monitor import log
from gossip_learning.peer.network.udp import now
from gossip_learning.peer.settings import MAX_CAPACITY, Settings
from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.identity import Stored, identity
from gossip_learning.peer.state.records_file import add_changes
from gossip_learning.peer.state.store import CHECKPOINT, Store
from gossip_learning.peer.state.teaching import SECRET_SIZE, Lesson, require_room
from gossip_learning.peer.status import Taught
from gossip_learning.protocol.errors import InputError, NotHeldError, counted
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.fit import LATEST, Shares

T = TypeVar("T")

# The entries that count the records that have changed since the checkpoint, and all pushed out.
UNSAVED, PUSHED_OUT = "unsaved changes", "pushed out"
# A peer that is alone takes a step for each new record before it answers, within these limits.
MAX_STEPS_AT_ONCE, MAX_SECONDS_OF_STEPS = 100, 1.0
# A swarm learns from a record in many small steps. So one that has been pushed out of the store
# stays in memory for this many cycles.
LINGERING_CYCLES = 30


class Persistence:
    """A record reaches the node only after it has reached the disk."""

    def __init__(self, node: Node, settings: Settings, store: Store, thread: Executor) -> None:
        # Oldest first. Each change makes new lists, and adds one to the revision.
        self.examples: list[Example] = []
        self.ids: list[str | None] = []
        self.revision = 0
        self._node, self._compiled, self._settings = node, node.compiled, settings
        self._store = store
        self._off_loop = partial(asyncio.get_running_loop().run_in_executor, thread)
        # It starts only once it is used.
        self._training, self._is_open = ThreadPoolExecutor(1, "training"), True
        self._changing = asyncio.Lock()
        self._identity = identity(node.compiled.task, settings.epsilon)
        # The store's entries, but for the checkpoint.
        self._entries: dict[str, bytes] = {}
        # Stored with the first record, or all copies of a disk image would share the secret.
        self._secret = os.urandom(SECRET_SIZE)
        self._saved: object = None
        self._tally = self._compiled.fit.nothing
        self._health: tuple[dict[str, Shares], str | None] | None = None
        # Each with the cycle in which it was pushed out.
        self._lingering: deque[tuple[int, Example]] = deque(maxlen=MAX_CAPACITY)

    @classmethod
    @asynccontextmanager
    async def opened(cls, node: Node, settings: Settings) -> AsyncIterator[Self]:
        run = asyncio.get_running_loop().run_in_executor
        with ThreadPoolExecutor(1, "store") as thread:
            store = await run(thread, Store, settings.state)
            persistence = cls(node, settings, store, thread)
            try:
                await persistence._restore()
                yield persistence
            finally:
                persistence._is_open = False
                await run(thread, persistence._training.shutdown)
                await run(thread, store.close)

    async def train(self, work: Callable[[], None]) -> None:
        """Runs work on the trainer. With a user's model, one thread runs all of it, in order."""
        if not self._compiled.has_users_model:
            work()
        elif self._is_open:
            await asyncio.wrap_future(self._training.submit(work))

    def new_lesson(self) -> Lesson:
        return Lesson(self._compiled, self._settings, self._secret)

    async def prepare(self, lesson: Lesson, records: Iterable[object]) -> None:
        await self._off_loop(lesson.add, records)

    async def teach(
        self, records: Iterable[object], place: str = "records[{}]: ", lesson: Lesson | None = None
    ) -> Taught:
        """All or none, with those that the `lesson` has. `place` names one in an error."""
        lesson = lesson or self.new_lesson()

        async def change() -> tuple[int, int]:
            async with self._changing:
                await self._off_loop(lesson.add, records, place)
                return await self._keep(lesson)

        # Shielded: a caller that gives up must not leave the disk ahead of the node.
        pushed_out, to_learn = await asyncio.shield(change())
        answer = Taught(records=len(self.examples), pushed_out=pushed_out)
        await self._catch_up(to_learn)
        return answer | {"notes": notes} if (notes := lesson.notes) else answer

    async def forget(self, name: str | None) -> None:
        """The record with that id, or else all."""
        await asyncio.shield(self._erase(name))
        await self._catch_up(len(self.examples))

    async def save(self) -> None:
        """Write the models and the known peers, if they have changed."""
        async with self._changing:
            state = (self._node.trainer.revision, set(self._node.overlay.remembered()))
            if state != self._saved and self._settings.state:
                await self._commit(self._store.write, {UNSAVED: b"0"}, Checkpoint.of(self._node))
                self._saved = state

    async def end_lingering(self) -> None:
        count, last = len(self._lingering), self._node.counters.cycle - LINGERING_CYCLES
        while self._lingering and self._lingering[0][0] < last:
            self._lingering.popleft()
        if len(self._lingering) < count:
            await self._train_on_all(changed=0)

    @property
    def pushed_out(self) -> int:
        return self._count(PUSHED_OUT)

    @property
    def health(self) -> tuple[dict[str, Shares], str | None]:
        """The status's `features`, and a problem. Randomised copies tell nothing of either."""
        if not self._health and not self._settings.epsilon:
            fit = self._compiled.fit
            latest = fit.of_records(self.examples[-LATEST:])
            self._health = fit.shares(self._tally), fit.problem(self._tally, latest)
        return self._health or ({}, None)

    def _count(self, entry: str) -> int:
        return int(self._entries.get(entry, 0))

    async def _restore(self) -> None:
        store, settings, compiled = self._store, self._settings, self._compiled
        self._entries = entries = await self._off_loop(store.entries)
        if is_new := not entries:
            await self._commit(store.write, self._identity)
        Stored(store, entries).require(compiled.task, settings.epsilon)
        self._secret = entries.get("secret", self._secret)
        # First, so that a large file and the records are not in memory together.
        lesson = self.new_lesson()
        notes = await self._off_loop(add_changes, lesson, entries, store.each_record())
        await self._off_loop(self._load)
        if (count := len(self.examples)) and settings.epsilon and "secret" not in entries:
            raise store.damaged()
        if count > (settings.capacity or MAX_CAPACITY):
            raise InputError(f"{store.folder} holds more records than fit; give --capacity {count}")
        if checkpoint := entries.pop(CHECKPOINT, None):
            Checkpoint.unpack(checkpoint, compiled).restore(self._node, now())
        else:
            entries[UNSAVED] = b"%d" % count
        await self._use(self._count(UNSAVED), added=self.examples)
        if lesson.entries:
            await self._keep(lesson)
        if is_new and settings.state:
            log.info("%s held no store, so this is a new peer", settings.state)
        if lesson.kept or lesson.without:
            taught = counted(len(lesson.kept), "new or changed row")
            gone = counted(len(lesson.without), "record")
            log.info("%s: taught %s, and erased %s", settings.records, taught, gone)
        for note in (*notes, *lesson.notes):
            log.warning("%s: %s", settings.records, note)

    def _load(self) -> None:
        """One by one, since a parsed record takes five times the room of an encoded one."""
        for record in self._store.each_record():
            self.ids.append(record.get("id"))
            if self._settings.epsilon:
                self.examples.append(self._compiled.encoder.example(record, noisy=True))
            else:
                self.examples.append(self._compiled.fit.example(record, is_new=False))

    async def _keep(self, lesson: Lesson) -> tuple[int, int]:
        """Returns how many records were pushed out, and how many are to be learned anew."""
        kept, capacity = lesson.kept.values(), self._settings.capacity
        places = {at for at, name in enumerate(self.ids) if name in lesson.kept} | {*lesson.without}
        added, left = [each.example for each in kept], _without(places, self.examples)
        if not capacity:
            require_room(len(left) + len(added), None)
        excess = max(len(left) + len(added) - (capacity or MAX_CAPACITY), 0)
        replaced, pushed = [self.examples[at] for at in places], left[:excess]
        changed, forgets = _changes(replaced, pushed, added)
        entries = lesson.entries | {UNSAVED: b"%d" % (self._count(UNSAVED) + changed)}
        entries |= {PUSHED_OUT: b"%d" % (self.pushed_out + excess)} if excess else {}
        entries |= {"secret": self._secret} if kept and self._settings.epsilon else {}
        checkpoint = self._unlearned(wholly=False) if forgets else None
        write = partial(self._store.write, records=lesson.packed(), without=places, oldest=excess)
        await self._off_loop(self._store.require_room, lesson.size)
        await self._commit(write, entries, checkpoint)
        await self._let_go(pushed)
        self.examples = left[excess:] + added
        self.ids = _without(places, self.ids)[excess:] + [each.id for each in kept]
        await self._use(changed, added, replaced + pushed, forgets)
        return excess, len(self.examples if forgets else added)

    async def _erase(self, name: str | None) -> None:
        """A model that is made of the records alone starts again."""
        async with self._changing:
            if name and name not in self.ids:
                raise NotHeldError("no record with that id is held")
            places = [self.ids.index(name)] if name else range(len(self.ids))
            erase = partial(self._store.erase_one, places[0]) if name else self._store.erase
            await self._commit(erase, {UNSAVED: b"%d" % len(places)}, self._unlearned(not name))
            if not name:
                self._lingering.clear()
                await self.train(self._node.trainer.forget_past)
            gone = [self.examples[at] for at in places]
            self.examples, self.ids = _without(places, self.examples), _without(places, self.ids)
            await self._use(len(places), gone=gone, forgets=True)

    def _unlearned(self, wholly: bool) -> Checkpoint:
        """This must work with little disk and memory, so the rest waits for the next save."""
        self._saved = None
        return Checkpoint.of(self._node, cached=1).unlearned(self._compiled, wholly)

    async def _commit(
        self,
        write: Callable[[dict[str, bytes]], None],
        entries: dict[str, bytes],
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """Has the entries written that are new to the store.

        A model means something only in its task's units, which an earlier release's folder may
        lack. So the task goes with every checkpoint.
        """
        entries = entries | self._identity if checkpoint else entries
        new = {name: value for name, value in entries.items() if value != self._entries.get(name)}
        await self._off_loop(
            lambda: write(new | {CHECKPOINT: checkpoint.pack()} if checkpoint else new)
        )
        self._entries |= new

    async def _let_go(self, pushed: Sequence[Example]) -> None:
        node = self._node
        if pushed:
            await self.train(partial(node.trainer.let_go, pushed))
        if node.trainer.sharing != "waiting" and not node.overlay.is_alone:
            self._lingering.extend((node.counters.cycle, each) for each in pushed)

    async def _use(
        self,
        changed: int,
        added: Sequence[Example] = (),
        gone: Sequence[Example] = (),
        forgets: bool = False,
    ) -> None:
        """Tells the node that the `examples` have changed."""
        self._health = None
        self._tally += self._compiled.fit.of_records(added) - self._compiled.fit.of_records(gone)
        await self._train_on_all(changed)
        if forgets:
            await self.train(self._node.trainer.unlearn)
        if self._node.overlay.is_alone:
            await self.train(self._node.trainer.train_alone)
        self.revision += 1

    async def _train_on_all(self, changed: int) -> None:
        lingering = [example for _, example in self._lingering]
        examples = lingering + self.examples
        await self.train(partial(self._node.trainer.set_examples, examples, changed))

    async def _catch_up(self, records: int) -> None:
        """`_use` has taken the first step."""
        deadline = time.monotonic() + MAX_SECONDS_OF_STEPS
        for _ in range(1, min(records, MAX_STEPS_AT_ONCE)):
            await asyncio.sleep(0)
            if not self._node.overlay.is_alone or time.monotonic() > deadline:
                break
            await self.train(self._node.trainer.train_alone)


def _changes(
    replaced: Sequence[Example], pushed: Sequence[Example], added: Sequence[Example]
) -> tuple[int, bool]:
    """How many records change, and whether one is corrected, which forgets what it was.

    A record that is only taught again is no change, and so does not wake the swarm.
    """
    if not (replaced or pushed):
        return len(added), False
    old, out, new = (Counter(map(Example.content, each)) for each in (replaced, pushed, added))
    gone = old + out
    return max((gone - new).total(), (new - gone).total()), bool(old - new)


def _without(places: Collection[int], items: list[T]) -> list[T]:
    return [item for at, item in enumerate(items) if at not in places] if places else items
