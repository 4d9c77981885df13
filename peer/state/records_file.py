"""The file of `--records`. It is named at every start, and only its changes are applied.

So it undoes no teaching or forgetting. To tell what has changed, the store keeps a short digest of
each row. That could confirm a guess at the row, so it is kept only as long as the row is there.
"""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgpack

from gossip_learning.peer.state.teaching import Lesson
from gossip_learning.protocol.errors import InputError, counted, quoted, within
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.spellings import as_number
from gossip_learning.readers.records import read_records

# The store's entries: the last file's time and name, which is all that format 3 had, and the rows.
VERSION, ROWS = "records file", "rows of the records files"
_SIZE = 8
# A file at another path is a known one if this share of that one's rows are in their places.
_SAME = 0.9


class _Digests(NamedTuple):
    """Of a record: with its id, without it, and of the id alone."""

    whole: bytes
    bare: bytes
    id: bytes = b""


class _Known(NamedTuple):
    fingerprint: bytes = b""
    id_column: str | None = None
    # Differs if the file may have changed.
    stamp: list[int] | None = None
    # The digests of the rows, and of their ids.
    rows: bytes = b""
    ids: bytes = b""


def add_changes(lesson: Lesson, entries: Mapping[str, bytes], held: Iterable[Record]) -> list[str]:
    """The `lesson` gets the new and changed rows, and the places of those gone. Returns notes."""
    compiled, path, files = lesson.compiled, lesson.settings.records, _files(entries)
    staying = {place: each for place, each in files.items() if os.path.isfile(place)}
    if staying != files:
        lesson.entries[ROWS] = msgpack.packb(staying) if staying else b""
    if not path:
        return []
    place, stat = os.fsencode(path.resolve()), path.stat() if path.is_file() else None
    # A pipe has neither.
    version = os.fsencode(f"{stat.st_mtime_ns} {path.name}") if stat else b""
    stamp = [stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size] if stat else None
    now = _Known(compiled.fingerprint, lesson.settings.id_column, stamp)
    known = files.get(place, _Known())
    if stamp and now[:3] == known[:3]:
        return []
    if known.id_column and not now.id_column:
        raise InputError(
            f"{path} was taught with its ids; give --id-column {quoted(known.id_column)}"
        )
    # An earlier release kept no digests, and an earlier task's may differ for the same rows.
    was_taught = version == entries.get(VERSION) and known.fingerprint != now.fingerprint
    try:
        records, notes = read_records(
            path, compiled, id_column=now.id_column, takes_slips=was_taught or bool(known.rows)
        )
    except InputError as error:
        if was_taught:
            return []
        advice = error.advice and f"{error.advice} to `gossip-peer teach --file`"
        raise InputError(error.problem, advice) from None
    digests = [_digests(lesson.as_stored(record)) for record in records]
    rows = b"".join(each.whole for each in digests)
    now = now._replace(rows=rows, ids=b"".join(each.id for each in digests))
    if stamp:  # a pipe's rows are not kept anywhere
        staying[place] = now
    lesson.entries = {VERSION: version, ROWS: msgpack.packb(staying)}
    stored = [*map(_digests, held)]
    if was_taught:
        note = f"{len(records) - len(stored)} rows or more are not held; `teach --file` adds them"
        return [note] if len(records) > len(stored) and not files else []
    if not known.rows:
        known = next((each for each in files.values() if _has_moved(each, now)), known)
    others = b"".join(each.rows for each in files.values() if each is not known)
    lesson.without, new = _compared(_each(known.rows), _each(rows), stored, _each(others))
    wanted, notes = _not_overruled(new, known, now, stored), notes if new else []
    if len(wanted) < len(new):
        edited = counted(len(new) - len(wanted), "edited row")
        notes.append(f"left out {edited} whose record is gone or corrected; `teach` adds them")
    with within(str(path)):
        lesson.add(map(records.__getitem__, wanted), "a new or edited row: ")
    return notes


def after_migration(
    entries: Mapping[str, bytes], pairs: Iterable[tuple[Record, Record]]
) -> dict[str, bytes]:
    """The entries that let each record, from its old form to its new one, keep its row."""
    if not (files := _files(entries)):
        return {}
    new = {_digests(before).whole: _digests(after).whole for before, after in pairs}
    for place, known in files.items():
        files[place] = known._replace(rows=b"".join(new.get(n, n) for n in _each(known.rows)))
    return {ROWS: msgpack.packb(files)}


def _not_overruled(new: list[int], known: _Known, now: _Known, held: list[_Digests]) -> list[int]:
    """A row whose id has been forgotten is not taught even if it is edited.

    Under a new task every row may look edited, so then nor is one that has been corrected.
    """
    if not (known.ids and now.ids):
        return new
    if known.fingerprint == now.fingerprint:
        overruled = {*_each(known.ids)} - {each.id for each in held}
    else:
        intact = {each.whole for each in held}
        pairs = zip(_each(known.rows), _each(known.ids), strict=True)
        overruled = {name for row, name in pairs if row not in intact}
    ids = _each(now.ids)
    return [at for at in new if ids[at] not in overruled]


def _compared(
    before: list[bytes], now: list[bytes], held: list[_Digests], others: list[bytes]
) -> tuple[list[int], list[int]]:
    """The places of the held records whose rows are gone, and of the rows that are to be taught."""
    gone, without, equal = Counter(before) - Counter(now), [], Counter[bytes]()
    for place, (whole, bare, _) in enumerate(held):
        if gone[whole]:
            gone[whole] -= 1
            without.append(place)
        else:
            equal.update({whole, bare})
    # A record that was taught directly may have been put into the file too. Another file's was not.
    taught, new = Counter(before) | (equal - Counter(others)), []
    for place, row in enumerate(now):
        taught[row] -= 1
        new += [place] * (taught[row] < 0)
    return without, new


def _has_moved(known: _Known, now: _Known) -> bool:
    before = _each(known.rows)
    return sum(map(bytes.__eq__, before, _each(now.rows))) >= _SAME * len(before)


def _files(entries: Mapping[str, bytes]) -> dict[bytes, _Known]:
    stored = msgpack.unpackb(entries[ROWS]) if ROWS in entries else {}
    return {place: _Known(*fields) for place, fields in stored.items()}


def _each(digests: bytes) -> list[bytes]:
    return [digests[start : start + _SIZE] for start in range(0, len(digests), _SIZE)]


def _digest(text: str, key: bytes = b"") -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=_SIZE, key=key).digest()


def _digests(record: Record) -> _Digests:
    """None depends on how the file was saved, nor on absent values."""
    bare = _digest(json.dumps(_plain([record["features"], record["label"]]), sort_keys=True))
    if "id" not in record:
        return _Digests(bare, bare)
    return _Digests(_digest(record["id"], bare), bare, _digest(record["id"]))


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [*map(_plain, value)]
    return value if (number := as_number(value)) is None else number
