"""From the records that a peer is taught to what it stores and learns from."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from gossip_learning.peer.state.repeatable_noise import RepeatableNoise
from gossip_learning.peer.state.store import packed
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.privacy import randomise
from gossip_learning.protocol.task.spellings import as_id


class Kept(NamedTuple):
    id: str | None
    stored: bytes
    example: Example


class Intake(NamedTuple):
    compiled: CompiledTask
    epsilon: float | None
    # Behind the noise of --epsilon.
    secret: bytes

    def last(self, capacity: int, records: Iterable[object], place: str) -> list[Kept]:
        """What would be left after teaching them one by one. `place` names one in an error."""
        kept: OrderedDict[str | int, Kept] = OrderedDict()
        for position, record in enumerate(records):
            try:
                new = self._as_kept(record)
            except InputError as error:
                raise InputError(f"{place.format(position)}{error}") from None
            kept[new.id or position] = new
            kept.move_to_end(new.id or position)
            if len(kept) > capacity:
                kept.popitem(last=False)
        return list(kept.values())

    def _as_kept(self, given: object) -> Kept:
        """Without ignored names, and with --epsilon only the noisy copy."""
        if not isinstance(given, dict) or given.keys() - {"id"} != {"features", "label"}:
            raise InputError('a record is an object with "features", "label" and perhaps "id"')
        name = None if given.get("id") is None else as_id(given["id"])
        record = {"features": given["features"], "label": given["label"]}
        encoder = self.compiled.encoder
        example = encoder.example(record)
        if self.epsilon:
            # The id has no part in it, or one record under two ids would be two samples.
            noise = RepeatableNoise(self.secret, encoder.example(record, noisy=True))  # before cuts
            record = randomise(self.compiled, record, self.epsilon, noise)
            example = encoder.example(record, noisy=True)
        else:
            names = (feature.name for feature in self.compiled.task.features)
            record["features"] = dict(zip(names, encoder.in_order(record["features"]), strict=True))
        return Kept(name, packed(record | {"id": name} if name else record), example)
