"""From a file's bytes to its text."""

import codecs
import gzip
import io
import sys
import unicodedata
import zlib
from pathlib import Path

from gossip_learning.protocol.errors import InputError

MAX_FILE_SIZE = 2 << 30

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"BZh91AY": "compressed with bzip2; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
}


def read_text(path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text of a file, or of standard input for "-", and notes on anything that was guessed."""
    data = _read_bytes(path)
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"it is {what}")
    notes = []
    encoding = encoding or _unicode_encoding(data)
    if encoding is None:
        encoding = _guess_code_page(data)
        notes.append(f"not UTF-8, so read as {encoding}; if that is wrong, give --encoding")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not valid {encoding}", "give --encoding") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not a text file")
    return unicodedata.normalize("NFC", text), notes


def _read_bytes(path: Path) -> bytes:
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_SIZE + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the gzip data is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_FILE_SIZE:
        raise InputError(f"it is larger than {MAX_FILE_SIZE >> 30} GiB; take a sample")
    return data


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Separators and digits in unmarked UTF-16 leave a zero in every other byte.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        # Mostly sound UTF-8 with a stray byte is a damaged file, not one in a code page.
        text = data.decode(errors="replace")
        sound = sum(not character.isascii() for character in text) - text.count("\ufffd")
        return "utf-8" if sound > 4 * text.count("\ufffd") else None
    return "utf-8"


def _guess_code_page(data: bytes) -> str:
    if b"\0" in data:
        raise InputError("it is not a text file")
    unusual = [(n, line) for n, line in enumerate(data.splitlines(), 1) if not line.isascii()]
    problem = InputError(f"line {unusual[0][0]} is not UTF-8", "give --encoding, such as cp1252")
    try:
        from charset_normalizer import from_bytes  # comes with the testbed extra
    except ImportError:
        raise problem from None
    sample = b"\n".join(line for _, line in unusual[:2000])
    # Accents scattered among ASCII letters give a detector too little to tell Latin code pages
    # apart, and the Western one is by far the commonest.
    high = bytes(byte >> 7 for byte in sample[:100_000])
    if 3 * high.count(b"\1\1\1") * 2 < high.count(1) and not set(sample) & set(
        b"\x81\x8d\x8f\x90\x9d"
    ):
        return "cp1252"
    best = from_bytes(sample).best()
    if best is None:
        raise problem
    return best.encoding
