"""From a file's bytes to its lines, which are decoded as they are needed."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.limits import MAX_LINE, MIB, Limit
from gossip_learning.readers.unpacking import read_bytes

BLOCK = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Text:
    """In form NFC, with any line end as a line feed. Skipped lines are blank, so numbers hold."""

    def __init__(self, data: bytes, encoding: str | None, notes: list[str], skip: int = 0) -> None:
        self._data, self._skip = data, skip
        self._encoding = encoding or _unicode_encoding(data) or _guess_code_page(data, notes)
        try:
            io.TextIOWrapper(io.BytesIO(), self._encoding)
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {encoding!r}") from None
        if (place := _first_invalid(data, self._encoding)) is not None:
            line = data.count(b"\n", 0, place) + 1
            raise InputError(f"line {line} is not valid {self._encoding}", "give --encoding")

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
        stream = io.TextIOWrapper(io.BytesIO(self._data), self._encoding, newline="")
        if skipped := sum(1 for _ in islice(stream, self._skip)):
            yield "\n" * skipped
        while block := stream.read(BLOCK) + stream.readline(longest):
            block = block.replace("\ufeff", "").rstrip("\x1a\0")
            if "\0" in block:
                raise InputError("it is not a text file")
            # The first is what Python's csv module writes on Windows, unless it is told not to.
            block = block.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            yield unicodedata.normalize("NFC", block)


def read_text(path: Path) -> tuple[str, list[str]]:
    """The text of a small file, and notes on anything that was guessed."""
    notes: list[str] = []
    return Text(read_bytes(path, Limit(), notes), None, notes).whole(), notes


def _lines_of(block: str) -> list[str]:
    lines = block.removesuffix("\n").split("\n")
    if len(lines[-1]) >= MAX_LINE:
        raise InputError(f"it has a line of more than {MAX_LINE // MIB} MiB")
    return lines


def _first_invalid(data: bytes, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(data), MIB):
        try:
            decoder.decode(data[start : start + MIB], final=start + MIB >= len(data))
        except UnicodeError as error:
            return start + getattr(error, "start", 0)
    return None


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Separators and digits in unmarked UTF-16 leave a zero in every other byte.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if (place := _first_invalid(data, "utf-8")) is None:
        return "utf-8"
    # Mostly sound UTF-8 with a stray byte is a damaged file, not one in a code page.
    text = data[max(place - MIB, 0) : place + MIB].decode(errors="replace")
    sound = len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
    return "utf-8" if sound > 4 * text.count("\ufffd") else None


def _guess_code_page(data: bytes, notes: list[str]) -> str:
    if b"\0" in data:
        raise InputError("it is not a text file")
    place = _first_invalid(data, "utf-8") or 0
    line = data.count(b"\n", 0, place) + 1
    problem = InputError(f"line {line} is not UTF-8", "give --encoding, such as cp1252")
    try:
        from charset_normalizer import from_bytes  # comes with the formats extra
    except ImportError:
        raise problem from None
    nearby = data[max(place - BLOCK, 0) : place + 4 * MIB].splitlines()
    sample = b"\n".join(islice((line for line in nearby if not line.isascii()), 2000))
    # Accents scattered among ASCII letters give a detector too little to tell Latin code pages
    # apart, and the Western one is by far the commonest.
    high = bytes(byte >> 7 for byte in sample[:100_000])
    if 6 * high.count(b"\1\1\1") < high.count(1) and not re.search(
        b"[\x81\x8d\x8f\x90\x9d]", sample
    ):
        encoding = "cp1252"
    elif best := from_bytes(sample).best():
        encoding = best.encoding
    else:
        raise problem
    notes.append(f"not UTF-8, so read as {encoding}; if that is wrong, give --encoding")
    return encoding
