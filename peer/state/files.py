"""The state folder's two files, where SQLite's own handling of them would not do."""

import os
import sqlite3
import tempfile
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from gossip_learning.protocol.errors import InputError

FILE_NAME = "peer.sqlite3"
# The journal keeps this many bytes of the disk, so that a small change needs no further room.
RESERVE = 1 << 17


def private_file(folder: Path, schema: Iterable[str]) -> Path:
    """A new one gets its name only when it is whole. So an empty file is always a damaged one."""
    if folder.is_file():
        raise InputError(f"the state folder {folder} is a file")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (path := folder / FILE_NAME).exists():
        with tempfile.TemporaryDirectory(dir=folder) as drafts:
            with closing(sqlite3.connect(draft := Path(drafts, FILE_NAME))) as db:
                db.executescript(";".join(["BEGIN", *schema, "COMMIT"]))
            draft.chmod(0o600)
            if not path.exists():
                _journal(folder).unlink(missing_ok=True)  # it would be played into the new file
                draft.rename(path)
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)
    return path


def wipe_journal(folder: Path, resize: bool) -> None:
    """Overwrite the copies of pages that are in it, before the disk can take its blocks back.

    No transaction may be open. A failure is not reported, since the change has been made.
    """
    with suppress(OSError), _journal(folder).open("r+b", buffering=0) as file:
        with suppress(OSError):
            while chunk := file.read(RESERVE):
                if chunk != (zeros := bytes(len(chunk))):
                    file.seek(-len(chunk), os.SEEK_CUR)
                    file.write(zeros)
        os.fsync(file.fileno())
        if resize:
            file.truncate(min(size := file.seek(0, os.SEEK_END), RESERVE))
            file.write(bytes(max(RESERVE - size, 0)))


def _journal(folder: Path) -> Path:
    return folder / f"{FILE_NAME}-journal"
