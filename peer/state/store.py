"""The state folder: one SQLite file with the records, the models and the known peers.

Every change is one transaction that is on disk when the call returns. Calls block, so a peer makes
them from a thread of their own. A store that cannot be trusted is refused and left as it is.

Deleting some rows makes SQLite move others, and leave copies of them that outlast their own
deletion. So rows are only appended, overwritten with zeros where they lie, or deleted all at once.
"""

import json
import os
import shutil
import sqlite3
import tempfile
import zlib
from array import array
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from gossip_learning.protocol.errors import DamagedError, InputError, StorageError
from gossip_learning.protocol.task.encoder import Record

FILE_NAME, JOURNAL = "peer.sqlite3", "peer.sqlite3-journal"
# The journal keeps this many bytes of the disk, so that a small change needs no further room.
RESERVE = 1 << 17
APPLICATION_ID = 0x474C524E
# Format 1 had no zeroed rows, and always a secret. Format 2 had no ids, and zeroed only the oldest
# rows. Up to format 3, `auto` and `mlp` stored models of another kind; see `earlier_model.py`. Each
# becomes format 4 with its first change.
FORMAT = 4
# The entry with the models and the known peers.
CHECKPOINT = "checkpoint"
# Zeroed rows are removed once there is one for every LIVE_PER_ZEROED records, or if few remain.
LIVE_PER_ZEROED, FEW_RECORDS = 8, 64
# On macOS, only the second reaches past the disk's own cache.
DURABLE = ("synchronous = FULL", "fullfsync = ON")
# SQLite does not notice a changed byte inside a value, hence the checksums.
SCHEMA = (
    "CREATE TABLE entries (name TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE records (id INTEGER PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)
# The checksum is erased too, since it could confirm a guess at the record. It becomes the least
# number with as many bytes, because SQLite moves a row whose size changes.
ZEROING = """UPDATE records SET value = zeroblob(length(value)), crc = CASE
    WHEN crc >= 1 << 31 THEN 1 << 31 WHEN crc >= 1 << 23 THEN 1 << 23
    WHEN crc >= 1 << 15 THEN 1 << 15 WHEN crc >= 1 << 7 THEN 1 << 7 ELSE 2 END
    WHERE id = ?"""
# A row that damage has filled with zeros has another checksum, and so is not taken for erased.
LIVE_ROWS = """SELECT id FROM records WHERE (
    crc IN (2, 1 << 7, 1 << 15, 1 << 23, 1 << 31) AND value = zeroblob(length(value))
    ) IS NOT 1 ORDER BY id"""


class _NoRoomError(StorageError):
    pass


class Store:
    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        # The rows that hold records, oldest first, once they have been looked up.
        self._rows: array[int] | None = None
        # A write that failed or was cut short may have left records in the free pages.
        self._are_free_pages_clean = False
        with self._explained():
            path = _private_file(folder) if folder else ":memory:"
            self._db = sqlite3.connect(path, timeout=0, isolation_level=None)
            try:
                self._open()
            except BaseException:
                self._db.close()
                raise

    @classmethod
    def existing(cls, folder: Path) -> "Store":
        if not (folder / FILE_NAME).is_file():
            raise InputError(f"{folder} is not a peer's state folder: it has no {FILE_NAME}")
        return cls(folder)

    def close(self) -> None:
        self._wipe(resize=False)
        self._db.close()

    def entries(self) -> dict[str, bytes]:
        """Without those that were set to nothing."""
        with self._explained():
            rows = self._db.execute("SELECT name, value, crc FROM entries").fetchall()
        return {name: value for name, value, crc in rows if self._verified(value, crc)}

    def records(self) -> list[Record]:
        return [*self.each_record()]

    def each_record(self) -> Iterator[Record]:
        """Oldest first. Those that were taught with an id have the key "id"."""
        with self._explained():
            yield from (json.loads(self._verified(*row)) for row in self._contents())

    def write(
        self,
        entries: Mapping[str, bytes],
        records: Iterable[Record | memoryview] = (),
        without: Collection[int] = (),
        oldest: int = 0,
    ) -> None:
        """Set entries, erase some records, and append these. A record may be `packed` already.

        Those at the places `without` are erased, and then so many of the `oldest`.
        """
        values = (each if isinstance(each, memoryview) else packed(each) for each in records)
        with self._change(erases=bool(without or oldest)):
            self._set(entries, leave_no_copy=bool(without))
            self._erase_rows(without, oldest)
            self._append((value, zlib.crc32(value)) for value in values)

    def require_room(self, size: int) -> None:
        """What a failed write has put on the disk stays in its spare blocks, so it is not begun."""
        with self._explained():
            spare = self._value("PRAGMA freelist_count") * self._value("PRAGMA page_size")
            if self.folder and size * 1.5 > shutil.disk_usage(self.folder).free + spare + 4096:
                raise StorageError(f"the disk that holds {self.folder} is full")

    def erase_one(self, place: int, entries: Mapping[str, bytes]) -> None:
        """Erase a record and replace these entries, even on a full disk.

        With no room for the journal, that is kept in memory, and a crash in that instant can damage
        the store. If the entries would make the file larger, the checkpoint is left out.
        """
        with suppress(_NoRoomError):
            self.write(entries, without=[place])
            return
        with self._in_place("MEMORY"):
            with suppress(_NoRoomError):
                self.write(entries, without=[place])
                return
            self._are_free_pages_clean = True
            self.write({**entries, CHECKPOINT: b""}, without=[place])
            self._are_free_pages_clean = False

    def erase(self, entries: Mapping[str, bytes]) -> None:
        """Erase all records and replace these entries, even on a full disk.

        With no room for a journal, the file is filled with zeros as far as it can be written, and a
        store without records takes its place. A crash in that instant damages it. If the new
        entries would make the file larger, the old ones stay, but for the checkpoint.
        """
        with suppress(_NoRoomError):
            with self._change(erases=True):
                self._set(entries, leave_no_copy=True)
                self._erase_rows((), oldest=len(self._live_rows()))
                self._clean_free_pages()
            with suppress(sqlite3.OperationalError):  # it only gives the space back
                self._db.execute("VACUUM")
            self._wipe()
            return
        others = {name: value for name, value in self.entries().items() if name != CHECKPOINT}
        with self._in_place("OFF"):
            pages, self._rows = self._pages(), None
            with suppress(sqlite3.Error):
                self._db.executescript("DELETE FROM records; DELETE FROM entries")
                self._clean_free_pages()
            for kept in ({**others, **entries}, others):
                with closing(Store(None)) as emptied:
                    emptied.write(kept)
                    if kept is others or emptied._pages() <= pages:
                        emptied._db.backup(self._db)
                        break

    def damaged(self) -> DamagedError:
        return DamagedError(
            f"the store in {self.folder} is damaged and was left as it is; "
            "restore it from a backup, or move it away to start afresh"
        )

    def _set(self, entries: Mapping[str, bytes], leave_no_copy: bool) -> None:
        """An entry's old value may show a record, as a model of that record alone does."""
        if leave_no_copy:
            entries = self.entries() | dict(entries)
            self._db.execute("DELETE FROM entries")
        rows = [(name, value, zlib.crc32(value)) for name, value in entries.items()]
        self._db.executemany("REPLACE INTO entries VALUES (?, ?, ?)", rows)

    def _append(self, rows: Iterable[tuple[object, object]]) -> None:
        live, last = self._live_rows(), self._last_row()
        self._db.executemany("INSERT INTO records (value, crc) VALUES (?, ?)", rows)
        live.extend(range(last + 1, self._last_row() + 1))

    def _last_row(self) -> int:
        return int(self._value("SELECT max(id) FROM records") or 0)

    def _live_rows(self) -> "array[int]":
        if self._rows is None:
            self._rows = array("q", (row for [row] in self._db.execute(LIVE_ROWS)))
        return self._rows

    def _contents(self) -> Iterator[tuple[object, object]]:
        """Of the live rows."""
        if live := set(self._live_rows()):
            query = "SELECT id, value, crc FROM records WHERE id >= ? ORDER BY id"
            rows = self._db.execute(query, [min(live)])
            yield from ((value, crc) for row, value, crc in rows if row in live)

    def _erase_rows(self, places: Collection[int], oldest: int) -> None:
        live = self._live_rows()
        erased = [live.pop(place) for place in sorted(places, reverse=True)]
        erased += live[:oldest]
        del live[:oldest]
        if not erased:
            return
        self._clean_free_pages()
        is_due = len(live) <= max((self._last_row() - len(live)) * LIVE_PER_ZEROED, FEW_RECORDS)
        if not live:
            self._db.execute("DELETE FROM records")
        elif is_due and self._has_room_for_a_copy():
            self._rewrite_records()
        else:
            self._db.executemany(ZEROING, zip(erased))

    def _clean_free_pages(self) -> None:
        """Puts each of them to use, and frees it again, which fills it with zeros."""
        if not self._are_free_pages_clean and self._value("PRAGMA freelist_count"):
            most_of_a_page = self._value("PRAGMA page_size") * 3 // 4
            self._db.execute("CREATE TABLE filler (value)")
            while self._value("PRAGMA freelist_count"):
                self._db.execute("INSERT INTO filler VALUES (?)", [bytes(most_of_a_page)])
            self._db.execute("DELETE FROM filler")
            self._db.execute("DROP TABLE filler")
        self._are_free_pages_clean = True

    def _rewrite_records(self) -> None:
        """Afterwards the ids count from 1, and no page holds anything but live records.

        They wait in a second table meanwhile, since they may not fit into memory. They move one by
        one, as SQLite would keep the pages that a larger statement changes in a temporary file.
        """
        run = self._db.execute
        run("CREATE TABLE waiting (value, crc)")
        self._db.executemany("INSERT INTO waiting VALUES (?, ?)", self._contents())
        run("DELETE FROM records")
        self._rows = None
        self._append(run("SELECT value, crc FROM waiting ORDER BY rowid"))
        run("DELETE FROM waiting")
        run("DROP TABLE waiting")

    @contextmanager
    def _in_place(self, journal: str) -> Iterator[None]:
        """For changes that must do without any further room on the disk."""
        with self._explained():
            self._wipe()
            most = self._value("PRAGMA max_page_count")
            # Only the mode OFF makes SQLite let go of the journal's file.
            for pragma in ("journal_mode = OFF", f"journal_mode = {journal}", "max_page_count = 1"):
                self._db.execute(f"PRAGMA {pragma}")
            try:
                yield
            finally:
                self._db.execute(f"PRAGMA max_page_count = {most}")
                self._db.execute("PRAGMA journal_mode = PERSIST")

    def _has_room_for_a_copy(self) -> bool:
        """One that failed for lack of room would stay behind in the disk's spare blocks."""
        pages = 3 * self._pages()
        free = shutil.disk_usage(self.folder or ".").free / self._value("PRAGMA page_size")
        return bool(pages < min(free, self._value("PRAGMA max_page_count")))

    def _wipe(self, resize: bool = True) -> None:
        """Overwrite the journal's copies of pages, before the disk can take its blocks back.

        No transaction may be open. A failure is not reported, since the change has been made.
        """
        if not self.folder:
            return
        with suppress(OSError), (self.folder / JOURNAL).open("r+b", buffering=0) as file:
            with suppress(OSError):
                while chunk := file.read(RESERVE):
                    if chunk != (zeros := bytes(len(chunk))):
                        file.seek(-len(chunk), os.SEEK_CUR)
                        file.write(zeros)
            os.fsync(file.fileno())
            if resize:
                file.truncate(min(size := file.seek(0, os.SEEK_END), RESERVE))
                file.write(bytes(max(RESERVE - size, 0)))

    def _pages(self) -> int:
        return int(self._value("PRAGMA page_count"))

    def _value(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _open(self) -> None:
        if not self.folder:
            self._db.executescript(";".join(SCHEMA))
        # The lock is held until the process ends. Erased records are overwritten with zeros.
        for pragma in ("locking_mode = EXCLUSIVE", "secure_delete = ON", *DURABLE):
            self._db.execute(f"PRAGMA {pragma}")
        # A journal that was deleted or cut would leave its pages on the disk, out of reach.
        self._db.execute("PRAGMA journal_mode = PERSIST")
        if self._value("PRAGMA application_id") != APPLICATION_ID:
            raise self.damaged()
        self._db.executescript("BEGIN EXCLUSIVE; COMMIT")
        if (version := self._value("PRAGMA user_version")) > FORMAT:
            raise InputError(
                f"the store in {self.folder} has format {version}, from a newer version of "
                "gossip-learning, and was left as it is; upgrade to open it"
            )
        if version < 1 or self._value("PRAGMA quick_check") != "ok":
            raise self.damaged()
        self._wipe(resize=False)

    def _verified(self, value: object, crc: object) -> bytes:
        if not isinstance(value, bytes) or zlib.crc32(value) != crc:
            raise self.damaged()
        return value

    @contextmanager
    def _change(self, erases: bool) -> Iterator[None]:
        """A transaction that first brings an earlier format up to date."""
        try:
            with self._explained(), self._db:
                self._db.execute("BEGIN EXCLUSIVE")
                if (version := self._value("PRAGMA user_version")) < FORMAT:
                    if version == 1:
                        self._rewrite_records()
                    self._db.execute(f"PRAGMA user_version = {FORMAT}")
                yield
        except BaseException:
            self._rows, self._are_free_pages_clean = None, False
            raise
        if erases:  # the journal has a copy of what was erased
            self._wipe()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(
                f"cannot use the state folder {self.folder}: {error.strerror}"
            ) from None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"another peer is running on the state folder {self.folder}"
                ) from None
            if code == sqlite3.SQLITE_FULL:
                raise _NoRoomError(f"the disk that holds {self.folder} is full") from None
            if code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                # SQLite reports a quota or a limit on a file's size as one of these.
                raise _NoRoomError(f"cannot write to {self.folder}: {error}") from None
            raise self.damaged() from None


def _private_file(folder: Path) -> Path:
    """A new one gets its name only when it is whole. So an empty file is always a damaged one."""
    if folder.is_file():
        raise InputError(f"the state folder {folder} is a file")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (path := folder / FILE_NAME).exists():
        with tempfile.TemporaryDirectory(dir=folder) as drafts:
            with closing(sqlite3.connect(draft := Path(drafts, FILE_NAME))) as db:
                db.executescript(";".join(["BEGIN", *SCHEMA, "COMMIT"]))
            draft.chmod(0o600)
            if not path.exists():
                (folder / JOURNAL).unlink(missing_ok=True)  # it would be played into the new file
                draft.rename(path)
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)
    return path


def packed(record: Record) -> bytes:
    """In UTF-8, as escapes take up to six times the room. Only half a surrogate pair needs them."""
    try:
        return to_json(record)
    except ValueError:
        return json.dumps(record).encode()
