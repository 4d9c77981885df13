"""A file's bytes, out of any compression, and never more of them than the limit."""

import io
import os
import re
import sys
import zipfile
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.readers.limits import MIB, UNPACKED, Limit

MAX_LAYERS = 3
# Each with its module, which a small build of Python may lack.
_COMPRESSIONS = {
    "gzip": ("gzip", rb"\x1f\x8b"),
    "bzip2": ("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    "xz": ("lzma", rb"\xfd7zXZ"),
    "zip": ("zipfile", rb"PK(\x03\x04|\x05\x06)"),
}
# Office documents are zip archives too.
_OFFICE_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
# What comes with a table in a download.
_BESIDE_A_TABLE = re.compile(
    r"(readme|licen[cs]e|copying|citation).*|index|thumbs\.db|\..*"
    r"|.*\.(names?|info|md|rst|pdf|docx?|rtf|html?|png|jpe?g)",
    re.IGNORECASE,
)


def read_bytes(path: Path, limit: Limit, notes: list[str]) -> bytes:
    """Of standard input for "-"."""
    try:
        if str(path) == "-":
            data = _drain(sys.stdin.buffer, limit)
        else:
            with path.open("rb") as file:
                limit.check_size(os.fstat(file.fileno()).st_size)
                data = _drain(file, limit)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    for _ in range(MAX_LAYERS):
        if (inner := _unpacked(data, limit, notes)) is None:
            break
        data = inner
    return data


def _drain(stream: IO[bytes], limit: Limit, *what: str) -> bytes:
    kept = io.BytesIO()
    while block := stream.read(MIB):
        limit.check_size(kept.tell() + len(block), *what)
        kept.write(block)
    return kept.getvalue()


def _unpacked(data: bytes, limit: Limit, notes: list[str]) -> bytes | None:
    for name, (module, signature) in _COMPRESSIONS.items():
        if re.match(signature, data):
            try:
                if name == "zip":
                    return _only_table(zipfile.ZipFile(io.BytesIO(data)), limit, notes)
                return _drain(import_module(module).open(io.BytesIO(data)), limit, UNPACKED)
            except (InputError, MemoryError):
                raise
            except (ImportError, RuntimeError):
                problem = "has a password, or needs a method that this Python lacks; unpack it"
                raise InputError(f"the {name} data {problem}") from None
            except Exception:  # each module has errors of its own
                raise InputError(f"the {name} data is damaged or cut short") from None
    return None


def _only_table(archive: zipfile.ZipFile, limit: Limit, notes: list[str]) -> bytes | None:
    """None for an office document, which is left whole."""
    if _OFFICE_PARTS.intersection(archive.namelist()):
        limit.check_size(sum(member.file_size for member in archive.infolist()), UNPACKED)
        return None
    files = [name for name in archive.namelist() if not name.endswith("/")]
    tables = [name for name in files if not _BESIDE_A_TABLE.fullmatch(PurePosixPath(name).name)]
    if not tables:
        raise InputError("it is a zip archive that holds no table")
    if len(tables) > 1:
        names = listing(map(quoted, tables))
        raise InputError(f"it is a zip archive of several files, {names}; unpack it and name one")
    notes.append(f"read {quoted(tables[0])} from the zip archive")
    with archive.open(tables[0]) as member:
        return _drain(member, limit, UNPACKED)
