"""From a file's bytes to its lines, which are decoded as they are needed."""

import io
import json
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.limits import MAX_LINE, MIB, Limit
from gossip_learning.readers.unpacking import read_bytes

BLOCK = 1 << 16
_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# The older encodings in which tables are still saved. Rarer ones would win too often by chance.
_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 866, 932, 949)]
_PAGES += ["iso8859-2", "iso8859-5", "koi8-r", "koi8-u", "euc_jp", "gb18030", "big5"]


def guess_encoding(data: bytes, notes: list[str]) -> str:
    """From all the bytes, since the only accent may be in the last row."""
    import chardet  # late, since it takes more memory than most files do

    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=_UNICODE + _PAGES, compat_names=False
    )
    encoding = found["encoding"] or "utf-8"
    if encoding not in _UNICODE:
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
    return text, notes + ["it is not UTF-8"] * ("\ufffd" in text)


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
