"""From a file to its lines: out of any compression, and decoded as they are needed."""

import io
import json
import os
import re
import sys
import unicodedata
import zipfile
from collections.abc import Iterator
from importlib import import_module
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import IO

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.readers.limits import MAX_LINE, MIB, UNPACKED, Limit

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
BLOCK = 1 << 16
_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# The older encodings in which tables are still saved. Rarer ones would win too often by chance.
_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 866, 932, 949)]
_PAGES += ["iso8859-2", "iso8859-5", "koi8-r", "koi8-u", "euc_jp", "gb18030", "big5"]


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
        data = _unpacked(data, limit, notes)
    return data


def _drain(stream: IO[bytes], limit: Limit, *what: str) -> bytes:
    kept = io.BytesIO()
    while block := stream.read(MIB):
        limit.check_size(kept.tell() + len(block), *what)
        kept.write(block)
    return kept.getvalue()


def _unpacked(data: bytes, limit: Limit, notes: list[str]) -> bytes:
    for name, (module, signature) in _COMPRESSIONS.items():
        if re.match(signature, data):
            try:
                if name == "zip":
                    return _only_table(data, limit, notes)
                return _drain(import_module(module).open(io.BytesIO(data)), limit, UNPACKED)
            except (InputError, MemoryError):
                raise
            except (ImportError, RuntimeError):
                problem = "has a password, or needs a method that this Python lacks; unpack it"
                raise InputError(f"the {name} data {problem}") from None
            except Exception:  # each module has errors of its own
                raise InputError(f"the {name} data is damaged or cut short") from None
    return data


def _only_table(data: bytes, limit: Limit, notes: list[str]) -> bytes:
    """Of a zip archive. An office document is left whole."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if _OFFICE_PARTS.intersection(archive.namelist()):
        limit.check_size(sum(member.file_size for member in archive.infolist()), UNPACKED)
        return data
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


def guess_encoding(data: bytes, notes: list[str]) -> str:
    """chardet reads only a beginning, so it is shown the file from where plain ASCII ends."""
    if not (first := re.search(rb"[^\x01-\x7f]", data)):
        return "ascii"
    import chardet  # late, since its models take 30 MiB

    start = max(first.start() - 100, 0) // 2 * 2  # so as not to split a character of UTF-16
    sample = data[start : start + MIB]
    found = chardet.detect(sample, include_encodings=_UNICODE + _PAGES, compat_names=False)
    encoding = found["encoding"] or "utf-8"
    if encoding not in _UNICODE and not data.isascii():
        notes.append(f"not UTF-8, so read as {encoding}; if that is wrong, give --encoding")
    return encoding


class Text:
    """In form NFC, with any line end as a line feed. Skipped lines are blank, so numbers hold."""

    def __init__(self, data: bytes, encoding: str, skip: int = 0) -> None:
        self._data, self._encoding, self._skip = data, encoding, skip

    def line_count(self) -> int:
        return max(self._data.count(b"\n"), self._data.count(b"\r") // 2)

    def head(self) -> str:
        """From the first character that is not blank. Its last line may be cut short."""
        filled = (block.lstrip() for block in self._blocks(BLOCK) if not block.isspace())
        return next(filled, "")

    def whole(self) -> str:
        return "".join(self._blocks(-1))

    def lines(self) -> Iterator[str]:
        return chain.from_iterable(map(_lines_of, self._blocks(MAX_LINE)))

    def _blocks(self, longest: int) -> Iterator[str]:
        """Each ends with a line, unless that goes on for more than `longest`."""
        source = io.BytesIO(self._data)
        try:
            stream = io.TextIOWrapper(source, self._encoding, newline="")
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {self._encoding!r}") from None
        try:
            if skipped := sum(1 for _ in islice(stream, self._skip)):
                yield "\n" * skipped
            while block := stream.read(BLOCK) + stream.readline(longest):
                yield _normalised(block)
        except UnicodeError as error:
            unread = error.object[error.start :] if isinstance(error, UnicodeDecodeError) else None
            line = self._data.count(b"\n", 0, source.tell() - len(unread)) + 1 if unread else 1
            problem = f"line {line} is not valid {self._encoding}"
            raise InputError(problem, "give --encoding") from None


def read_text(path: Path) -> tuple[str, list[str]]:
    """A small file in any form of Unicode, such as a task. Other bytes leave a note."""
    notes: list[str] = []
    data = read_bytes(path, Limit(), notes)
    text = _normalised(data.decode(json.detect_encoding(data), "replace"))
    return text, [*notes, "it is not UTF-8"] if "\ufffd" in text else notes


def _normalised(text: str) -> str:
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it holds NUL characters, so it is damaged or not a text file")
    # The first is what Python's csv module writes on Windows, unless it is told not to.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _lines_of(block: str) -> list[str]:
    lines = block.removesuffix("\n").split("\n")
    if len(lines[-1]) >= MAX_LINE:
        raise InputError(f"it has a line of more than {MAX_LINE // MIB} MiB")
    return lines
