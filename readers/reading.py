"""From a file to its table, by the reader of its format, or to the reason why it is no table.

A reader whose library is optional, or slow to load, is imported only for a file that needs it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gossip_learning.protocol.errors import InputError, quoted, within
from gossip_learning.readers.decoding import Text, guess_encoding, read_bytes
from gossip_learning.readers.formats import arff, json_text, svmlight
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.table import Table

HEAD = 2048
_EXPORT = "export its table as CSV"
_OTHER_BINARY = {
    r".{257}ustar[ \0]": "a tar archive; unpack it and name the table",
    r"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive; unpack it and name the table",
    r"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|\x1f\x9d": "compressed with zstd, lz4 or .Z; unpack it",
    r"%PDF-": f"a PDF document; {_EXPORT}",
    r"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP": "an image",
    r"SQLite format 3\0": f"an SQLite database; {_EXPORT}",
    r"ARROW1\0|FEA1": f"an Arrow or Feather file; {_EXPORT}",
    r"MATLAB \d": f"a MATLAB file; {_EXPORT}",
    r"\x89HDF|CDF[\x01\x02]": f"an HDF5 or netCDF file; {_EXPORT}",
    r"\x93NUMPY": f"a NumPy array; {_EXPORT}",
    r"\x80[\x02-\x05]": f"a Python pickle; {_EXPORT}",
    r"RD[XA][23]\n|X\n\0\0\0": f"an R data file; {_EXPORT}",
    r"\$FL[23]@|<stata_dta>|.{84}SAS FILE|HEADER RECORD\*": f"SPSS, Stata or SAS data; {_EXPORT}",
    r"\x7fELF|MZ\x90\0": "a program",
}
_OTHER_TEXT = {
    r"(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(!doctype html|html|head|body|meta|table)[\s>]": (
        "a web page (HTML), not a table; download the raw file, or save the table as CSV"
    ),
    r"<\?xml\s|<(\w+)[^>\n]*>\s*<\w.*</\w": f"an XML document; {_EXPORT}",
    r"version \S+git-lfs\S+\s+oid ": "a Git LFS pointer, not the data; fetch it with git lfs pull",
    r"(\.\./)*(\.git)?/annex/objects/": "a git-annex pointer, not the data; run git annex get",
    r"\{\\rtf": f"an RTF document; {_EXPORT}",
    r'\{\s*"cells":.*"cell_type"': "a Jupyter notebook",
    r"40[134]: [a-z ]+\s*\Z": "a server's error message; download the file again",
}


def read_table(path: Path, hints: Hints | None = None, expected: Expected | None = None) -> Table:
    """The format is recognised by content."""
    table = Table(str(path), hints or Hints(), expected or Expected())
    with within(str(path)):
        _fill(table, read_bytes(path, table.limit, table.notes))
        if not table.lines:
            raise InputError("it has no rows of data")
    return table


def _fill(table: Table, data: bytes) -> None:
    hints = table.hints
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # any other zip is unpacked by now
        with _explained("an office document", "python-calamine"):
            from gossip_learning.readers.formats import workbook

            return workbook.read(table, data)
    if hints.sheet is not None:
        table.notes.append("it is no workbook, so --sheet does not apply")
    if data.startswith(b"PAR1\x15") or data[:4] == data[-4:] == b"PAR1":
        with _explained("a Parquet file", "pyarrow"):
            from gossip_learning.readers.formats import parquet

            return parquet.read(table, data)
    _refuse(_OTHER_BINARY, data[:HEAD].decode("latin-1"))
    text = Text(data, hints.encoding or guess_encoding(data, table.notes), hints.skip_lines)
    if not hints.separator:
        _refuse(_OTHER_TEXT, text.head(), re.IGNORECASE)
        if json_text.recognises(text):
            return json_text.read(table, text)
    table.limit.check_shape(text.line_count())
    if not hints.separator and arff.recognises(text):
        return arff.read(table, text)
    if not hints.separator and svmlight.recognises(text):
        return svmlight.read(table, text)
    from gossip_learning.readers.formats import delimited

    return delimited.read(table, text)


def _refuse(signatures: dict[str, str], start: str, flags: int = 0) -> None:
    for signature, what in signatures.items():
        if re.match(signature, start[:HEAD], re.DOTALL | flags):
            raise InputError(f"it is {what}")


@contextmanager
def _explained(what: str, library: str) -> Iterator[None]:
    """Turns a library's absence, and whatever it makes of a damaged file, into one line."""
    try:
        yield
    except ModuleNotFoundError:
        raise InputError(
            f"it is {what}, which needs {library}: pip install 'gossip-learning[formats]', "
            "or save it as CSV"
        ) from None
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"it is {what} that {library} cannot read: {quoted(str(error))}") from None
