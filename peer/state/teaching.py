"""From the records that a peer is taught to what it stores and learns from."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from gossip_learning.peer.settings import MAX_CAPACITY
from gossip_learning.peer.state.repeatable_noise import RepeatableNoise
from gossip_learning.peer.state.store import packed
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import randomise
from gossip_learning.protocol.task.spellings import as_id


class Kept(NamedTuple):
    id: str | None
    # Where its packed form is in the lesson's buffer.
    start: int
    end: int
    example: Example


class Lesson:
    """Records that are to be kept all or none. They may arrive in several parts."""

    def __init__(
        self, compiled: CompiledTask, capacity: int | None, epsilon: float | None, secret: bytes
    ) -> None:
        """The `secret` is behind the noise of --epsilon."""
        self._compiled, self._capacity = compiled, capacity
        self._epsilon, self._secret = epsilon, secret
        # By id, or else by a number of its own.
        self.kept: dict[str | int, Kept] = {}
        # In one piece, since many small ones would leave holes among the examples that stay.
        self._packed = bytearray()
        self._given = compiled.fit.nothing

    def add(self, records: Iterable[Any], place: str = "records[{}]: ") -> None:
        """A record replaces an earlier one with its id. `place` names one in an error."""
        given: list[Example] = []
        for position, record in enumerate(records, self._given.records):
            try:
                stored, example, true = self.as_stored(record)
            except InputError as error:
                raise InputError(f"{place.format(position)}{error}") from None
            name = stored.get("id")
            self.kept.pop(name or position, None)
            start = len(self._packed)
            self._packed += packed(stored)
            self.kept[name or position] = Kept(name, start, len(self._packed), example)
            require_room(len(self.kept), self._capacity)
            given.append(true)
            if len(given) == 64:
                self._given, given = self._given + self._compiled.fit.of_records(given), []
        self._given += self._compiled.fit.of_records(given)

    @property
    def size(self) -> int:
        return len(self._packed)

    def packed(self) -> Iterator[memoryview]:
        whole = memoryview(self._packed)
        return (whole[each.start : each.end] for each in self.kept.values())

    @property
    def notes(self) -> list[str]:
        return self._compiled.fit.notes(self._given, self._given.records)

    def as_stored(self, given: object, is_new: bool = True) -> tuple[Record, Example, Example]:
        """Without ignored names, and with --epsilon only the noisy copy.

        Also gives that encoded, and the true record encoded.
        """
        if not isinstance(given, dict) or given.keys() - {"id"} != {"features", "label"}:
            raise InputError('a record is an object with "features", "label" and perhaps "id"')
        name = {} if given.get("id") is None else {"id": as_id(given["id"])}
        record = {"features": given["features"], "label": given["label"]}
        encoder, true = self._compiled.encoder, self._compiled.fit.example(record, is_new)
        if self._epsilon:
            # The id has no part in it, or one record under two ids would be two samples.
            before_cuts = encoder.example(record, noisy=True)
            noise = RepeatableNoise(self._secret, before_cuts)
            record = randomise(self._compiled, record, self._epsilon, noise)
            return record | name, encoder.example(record, noisy=True), true
        names = (feature.name for feature in self._compiled.task.features)
        record["features"] = dict(zip(names, encoder.in_order(record["features"]), strict=True))
        return record | name, true, true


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
