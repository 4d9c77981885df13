"""The file of `--records`. It is named at every start, and only its changes are applied.

So it undoes no teaching or forgetting. To tell what has changed, the store keeps a short digest of
each row. That could confirm a guess at the row, so it is kept only as long as the row is there.
"""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from gossip_learning.peer.settings import Settings
from gossip_learning.peer.state.teaching import Lesson, require_room
from gossip_learning.protocol.errors import InputError, within
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.spellings import as_number
from gossip_learning.readers.records import read_records

# The store's entries: the file's time and name, and its rows. Up to format 3 there was only one.
VERSION, ROWS = "records file", "rows of the records file"
_SIZE = 8


class Changes(NamedTuple):
    entries: dict[str, bytes]
    # The places of the held records whose rows are gone.
    without: Sequence[int] = ()
    notes: Sequence[str] = ()


class _Known(NamedTuple):
    path: bytes = b""
    fingerprint: bytes = b""
    # Differs if the file may have changed, or is read in another way.
    stamp: Any = None
    digests: bytes = b""


def changes_of(
    settings: Settings,
    compiled: CompiledTask,
    entries: Mapping[str, bytes],
    held: Iterable[Record],
    lesson: Lesson,
) -> Changes:
    """The new and changed rows are added to the `lesson`."""
    known = _Known(*msgpack.unpackb(entries[ROWS])) if ROWS in entries else _Known()
    if not (path := settings.records):
        return Changes({ROWS: b""} if known.path and not os.path.exists(known.path) else {})
    version, stamp = b"", None
    if path.is_file():
        stat = path.stat()
        version = os.fsencode(f"{stat.st_mtime_ns} {path.name}")
        stamp = [stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, settings.id_column]
    now = _Known(os.fsencode(path.absolute()), compiled.fingerprint, stamp)
    if stamp and now[:3] == known[:3]:
        return Changes({})
    # An earlier release kept no digests, and an earlier task's may differ for the same rows.
    was_taught = version == entries.get(VERSION) and known.fingerprint != now.fingerprint
    try:
        records, notes = _read(path, compiled, settings.id_column)
    except InputError:
        if was_taught:
            return Changes({})
        raise
    rows = [_digests(lesson.as_stored(record)[0]) for record in records]
    now = now._replace(digests=b"".join(whole for whole, _ in rows))
    changed = {VERSION: version, ROWS: msgpack.packb(now)}
    if was_taught:
        return Changes(changed)
    before = Counter(known.digests[n : n + _SIZE] for n in range(0, len(known.digests), _SIZE))
    # Another file, or a pipe, adds to the records. It does not take the last one's place.
    is_same = stamp and now.path == known.path
    gone = before - Counter(whole for whole, _ in rows) if is_same else Counter()
    without, staying = [], Counter[bytes]()
    for place, (whole, bare) in enumerate(map(_digests, held)):
        if gone[whole]:
            gone[whole] -= 1
            without.append(place)
        else:
            staying.update({whole, bare})
    before |= staying
    new = []
    for place, (whole, _) in enumerate(rows):
        before[whole] -= 1
        new += [place] * (before[whole] < 0)
    with within(str(path)):
        require_room(len(rows) * bool(new), settings.capacity)
        lesson.add(map(records.__getitem__, new))
    return Changes(changed, without, notes if new else ())


def _read(
    path: Path, compiled: CompiledTask, id_column: str | None
) -> tuple[Sequence[Record], list[str]]:
    try:
        return read_records(path, compiled, id_column=id_column)
    except InputError as error:
        advice = error.advice and f"{error.advice} to `gossip-peer teach --file`"
        raise InputError(error.problem, advice) from None


def _digests(record: Record) -> tuple[bytes, bytes]:
    """With its id and without. Neither depends on how the file was saved, nor on absent values."""
    text = json.dumps(_plain([record["features"], record["label"]]), sort_keys=True)
    bare = hashlib.blake2b(text.encode(), digest_size=_SIZE).digest()
    if "id" not in record:
        return bare, bare
    return hashlib.blake2b(record["id"].encode(), digest_size=_SIZE, key=bare).digest(), bare


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [*map(_plain, value)]
    return value if (number := as_number(value)) is None else number
