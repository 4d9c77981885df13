"""Excel and OpenDocument workbooks."""

import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from gossip_learning.protocol.errors import InputError, listing, quoted, suggestion
from gossip_learning.readers.formats.libraries import reading
from gossip_learning.readers.grid import read_grid
from gossip_learning.readers.layout import Row
from gossip_learning.readers.table import Table, at_position

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_ZIP = b"PK\x03\x04"
_LEGACY = b"\xd0\xcf\x11\xe0"
# The library holds a sheet's whole rectangle, blank or not, at four times a CSV cell's allowance.
CELL_WEIGHT = 4


def recognises(data: bytes) -> bool:
    """Any other zip has been unpacked by now."""
    return data.startswith((_ZIP, _LEGACY))


def read(table: Table, data: bytes) -> None:
    with reading("a workbook", "python-calamine"):
        if data.startswith(_ZIP):
            _check_parts(table, zipfile.ZipFile(io.BytesIO(data)))
        elif not any(name.encode("utf-16-le") in data for name in ("Book", "book", "Encrypted")):
            raise InputError("it is an office document, but no workbook")
        from python_calamine import CalamineWorkbook

        sheet = _sheet(table, CalamineWorkbook.from_filelike(io.BytesIO(data)))
    table.format, table.place = f"workbook, sheet {quoted(sheet.name)}", "row"
    if any(top != bottom for (top, _), (bottom, _) in sheet.merged_cell_ranges or ()):
        table.notes.append("a cell that is merged downwards counts in each of its rows")
    read_grid(table, islice(_rows(sheet), table.hints.skip_lines, None))


def _check_parts(table: Table, archive: zipfile.ZipFile) -> None:
    names = archive.namelist()
    is_open = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
    if not is_open and not any(name.startswith("xl/") for name in names):
        raise InputError("it is an office document, but no workbook")
    for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, names):
        with archive.open(name) as part:
            corner = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,8})"', part.read(4096))
        if corner:
            columns = sum((letter - 64) * 26**n for n, letter in enumerate(reversed(corner[1])))
            size = CELL_WEIGHT * columns * int(corner[2])
            table.limit.check_size(
                size, f"a sheet reaches to {(corner[1] + corner[2]).decode()}, over"
            )


def _sheet(table: Table, book: "CalamineWorkbook") -> "CalamineSheet":
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names, wanted = [sheet.name for sheet in sheets], table.hints.sheet
    if wanted is not None:
        if wanted not in names:
            wanted = at_position(wanted, names) or wanted
        if wanted not in names:
            raise InputError(f"it has no sheet {quoted(wanted)}; {suggestion(wanted, names)}")
        return book.get_sheet_by_name(wanted)
    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    filled = {name: sheet for name in shown if (sheet := book.get_sheet_by_name(name)).height}
    # A single column beside a table is the notes on it.
    tables = [name for name, sheet in filled.items() if sheet.width > 1] or list(filled)
    if not tables:
        raise InputError("it has no rows of data")
    if len(tables) > 1:
        raise InputError(f"it has several sheets, {listing(map(quoted, tables))}", "give --sheet")
    if others := [quoted(name) for name in filled if name != tables[0]]:
        table.notes.append(f"sheets of one column are left out: {listing(others)}; see --sheet")
    return filled[tables[0]]


def _rows(sheet: "CalamineSheet") -> Iterator[Row]:
    left = sheet.start[1] if sheet.start else 0
    merged: dict[int, list[tuple[int, int]]] = {}
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        merged.setdefault(top, []).append((column - left, bottom))
    # For each column, the merged cell above and its last row.
    carried: dict[int, tuple[Any, int]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        cells = list(map(_cell, row))
        for place, (cell, bottom) in carried.items():
            cells[place] = cell if number <= bottom else cells[place]
        for place, bottom in merged.get(number, ()):
            if 0 <= place < len(cells):
                carried[place] = cells[place], bottom
        yield Row(number + 1, cells)


def _cell(cell: Any) -> Any:
    """As a CSV file has it, but a fraction stays a number, which no decimal mark can mistake."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else cell
    return unicodedata.normalize("NFC", str(cell)).strip()
