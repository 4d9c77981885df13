"""From the records that a peer is taught to what it stores and learns from."""

import hmac
import random
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gossip_learning.peer.settings import MAX_CAPACITY, Settings
from gossip_learning.peer.state.store import packed
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import randomise
from gossip_learning.protocol.task.spellings import as_id

SECRET_SIZE = 32


class Kept(NamedTuple):
    id: str | None
    # Where its packed form is in the lesson's buffer.
    start: int
    end: int
    example: Example


class Lesson:
    """Records that are to be kept all or none. They may arrive in several parts."""

    def __init__(self, compiled: CompiledTask, settings: Settings, secret: bytes) -> None:
        """The `secret` is behind the noise of --epsilon."""
        self.compiled, self.settings, self._secret = compiled, settings, secret
        # By id, or else by a number of its own.
        self.kept: dict[str | int, Kept] = {}
        # The store's entries that change with them, and the places of the held records that go.
        self.entries: dict[str, bytes] = {}
        self.without: Sequence[int] = ()
        # In one piece, since many small ones would leave holes among the examples that stay.
        self._packed = bytearray()
        self._given = compiled.fit.nothing

    def add(self, records: Iterable[object], place: str = "records[{}]: ") -> None:
        """A record replaces an earlier one with its id. `place` names one in an error."""
        encoder, fit, true = self.compiled.encoder, self.compiled.fit, []
        for position, given in enumerate(records, self._given.records):
            try:
                true.append(fit.example(record := _as_record(given)))
            except InputError as error:
                raise InputError(f"{place.format(position)}{error}") from None
            stored, name, start = self.as_stored(record), record.get("id"), len(self._packed)
            example = encoder.example(stored, noisy=True) if self.settings.epsilon else true[-1]
            self._packed += packed(stored)
            self.kept.pop(name or position, None)
            self.kept[name or position] = Kept(name, start, len(self._packed), example)
            require_room(len(self.kept), self.settings.capacity)
            if len(true) == 64:
                self._given, true = self._given + fit.of_records(true), []
        self._given += fit.of_records(true)

    @property
    def size(self) -> int:
        return len(self._packed)

    def packed(self) -> Iterator[memoryview]:
        whole = memoryview(self._packed)
        return (whole[each.start : each.end] for each in self.kept.values())

    @property
    def notes(self) -> list[str]:
        return self.compiled.fit.notes(self._given, self._given.records)

    def as_stored(self, record: Record) -> Record:
        """A valid record without its ignored names, or with --epsilon only its noisy copy."""
        encoder, epsilon = self.compiled.encoder, self.settings.epsilon
        if epsilon:
            # The id has no part in it, or one record under two ids would be two samples.
            noise = RepeatableNoise(self._secret, encoder.example(record, noisy=True))
            return record | randomise(self.compiled, record, epsilon, noise)
        values = encoder.in_order(record["features"])
        return record | {"features": dict(zip(encoder.columns, values, strict=True))}


class RepeatableNoise(random.Random):
    """The randomness behind --epsilon: unpredictable, yet always the same for the same record.

    So teaching a record again, even after forgetting it, gives an observer no second sample to
    average. It is HMAC-SHA-256 in counter mode, keyed by the folder's secret and the record.
    """

    def __init__(self, secret: bytes, example: Example) -> None:
        super().__init__()
        self._key = hmac.digest(secret, b"noise" + example.content(), "sha256")
        self._counter = 0

    def getrandbits(self, k: int) -> int:
        self._counter += 1
        block = hmac.digest(self._key, self._counter.to_bytes(8), "sha256")
        return int.from_bytes(block) >> 256 - k

    def random(self) -> float:
        return self.getrandbits(53) / (1 << 53)


def require_room(records: int, capacity: int | None) -> None:
    if capacity and records > capacity:
        raise InputError(
            f"these are more records than the peer's --capacity of {capacity}, so some would be "
            "lost at once, and none was taught; raise it, or leave it out"
        )
    if records > MAX_CAPACITY:
        raise InputError(
            f"a peer holds at most {MAX_CAPACITY} records, so none of these was taught; "
            "forget some, or give the peer a --capacity to let the oldest go"
        )


def _as_record(given: object) -> Record:
    if not isinstance(given, dict) or given.keys() - {"id"} != {"features", "label"}:
        raise InputError('a record is an object with "features", "label" and perhaps "id"')
    name = {} if given.get("id") is None else {"id": as_id(given["id"])}
    return {"features": given["features"], "label": given["label"]} | name
