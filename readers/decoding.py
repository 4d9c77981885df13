"""From a file's bytes to its lines, which are decoded as they are needed."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.limits import MAX_LINE, MIB, Limit
from gossip_learning.readers.unpacking import read_bytes

BLOCK = 1 << 16
_NOT_TEXT = "it holds NUL characters, so it is damaged or not a text file"
# The legacy encodings in which tables are still saved. Rarer ones would win too often by chance.
_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 866, 874, 932, 949)]
_PAGES += ["iso8859-2", "iso8859-5", "koi8-r", "koi8-u", "euc_jp", "gb18030", "big5"]
# Signs of cp1252 such as £, ° and ½, where they start a word; and where they are inside one.
_LONE_SIGN = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xbf\xd7](?![\x80-\xff])")
_INNER_SIGN = re.compile(rb"[a-z][\xa3\xa5\xb1\xb3\xb6\xb9\xbc\xbe\xbf][a-z]")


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
                raise InputError(_NOT_TEXT)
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
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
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
        raise InputError(_NOT_TEXT)
    try:
        from chardet import detect_all  # comes with the formats extra
    except ImportError:
        return "utf-8"  # which is refused, with the line and the option to give
    # Digits, English words, signs and repeated cells would drown the evidence.
    start = max((_first_invalid(data, "utf-8") or 0) - BLOCK, 0)
    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", data[start : start + 4 * MIB]))
    sample = b" ".join(cell for cell in cells if not _LONE_SIGN.sub(b"", cell).isascii())
    pages: dict[str, Any] = {"include_encodings": _PAGES, "empty_input_encoding": "cp1252"}
    found = detect_all(sample, ignore_threshold=True, compat_names=False, **pages)
    scores = {guess["encoding"]: guess["confidence"] for guess in found}
    # A few accents fit many code pages, so the commonest one gets a head start.
    if "cp1252" in scores and not _INNER_SIGN.search(sample):
        scores["cp1252"] = 1.3 * scores["cp1252"] + 0.03
    encoding = max(scores, key=scores.__getitem__) or "utf-8"
    notes.append(f"not UTF-8, so read as {encoding}; if that is wrong, give --encoding")
    return encoding
