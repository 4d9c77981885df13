"""Excel and OpenDocument workbooks."""

import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from datetime import time, timedelta
from functools import partial
from itertools import islice
from typing import Any
from xml.etree.ElementTree import iterparse

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from gossip_learning.protocol.errors import InputError, listing, quoted, suggestion
from gossip_learning.readers.grid import Row, read_grid
from gossip_learning.readers.table import Table, resolve

# The library holds a sheet's whole rectangle, blank or not, at four times a CSV cell's allowance.
CELL_WEIGHT = 4
# The column and row of a cell that is not blank.
_FILLED = re.compile(rb'[<:]c [^>]*?\br="([A-Z]{1,3})(\d{1,8})"[^>]*(?<!/)><(?!/)')
# OpenDocument writes every time as a duration. The library leaves those of a day or more as text.
_DURATION = re.compile(r"(-?)PT(\d{1,9})H(\d\d?)M(\d\d?(?:\.\d+)?)S")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# The last row of each merged cell, under its first row and column.
_Merges = dict[tuple[int, int], int]


def read(table: Table, data: bytes) -> None:
    is_open = b"META-INF/manifest.xml" in data
    if data.startswith(b"PK"):
        _check_extents(table, zipfile.ZipFile(io.BytesIO(data)))
    sheet = _sheet(table, CalamineWorkbook.from_filelike(io.BytesIO(data)), not is_open)
    if is_open:
        merges = _open_merges(zipfile.ZipFile(io.BytesIO(data)).read("content.xml"), sheet.name)
    else:
        merges = {first: end for first, (end, _) in sheet.merged_cell_ranges or ()}
    kind = "OpenDocument workbook" if is_open else "workbook"
    table.format, table.place = f"{kind}, sheet {quoted(sheet.name)}", "row"
    read_grid(table, islice(_rows(table, sheet, merges, is_open), table.hints.skip_lines, None))


def _check_extents(table: Table, archive: zipfile.ZipFile) -> None:
    """A sheet states its own extent, but that includes blank cells which are only formatted."""
    for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
        letters, rows = "", 0
        for cell in _FILLED.finditer(archive.read(name)):
            letters, rows = max(letters, cell[1].decode().rjust(3)), max(rows, int(cell[2]))
        columns = sum(ord(letter) % 32 * 26**n for n, letter in enumerate(reversed(letters)))
        problem = f"a sheet reaches to {letters.strip()}{rows}, over"
        table.limit.check_size(CELL_WEIGHT * columns * rows, problem)


def _sheet(table: Table, book: CalamineWorkbook, with_merges: bool) -> CalamineSheet:
    load = partial(book.get_sheet_by_name, load_merged_cells=with_merges)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names, wanted = [sheet.name for sheet in sheets], table.hints.sheet
    if wanted is not None:
        if (name := resolve(wanted, names)) is None:
            raise InputError(f"it has no sheet {quoted(wanted)}; {suggestion(wanted, names)}")
        return load(name)
    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    filled = {name: sheet for name in shown if (sheet := load(name)).height}
    # A single column beside a table is the notes on it.
    tables = [name for name, sheet in filled.items() if sheet.width > 1] or list(filled)
    if not tables:
        raise InputError("it has no rows of data")
    if len(tables) > 1:
        raise InputError(f"it has several sheets, {listing(map(quoted, tables))}", "give --sheet")
    if others := [quoted(name) for name in filled if name != tables[0]]:
        table.notes.append(f"sheets of one column are left out: {listing(others)}; see --sheet")
    return filled[tables[0]]


def _open_merges(content: bytes, sheet: str) -> _Merges:
    """The library does not know the merged cells of an OpenDocument file."""
    merges: _Merges = {}
    row = column = 0
    for _, part in iterparse(io.BytesIO(content)) if b"number-rows-spanned" in content else ():
        tag = part.tag.removeprefix(_TABLE)
        if tag in ("table-cell", "covered-table-cell"):
            if (height := int(part.get(_TABLE + "number-rows-spanned", 1))) > 1:
                merges[row, column] = row + height - 1
            column += int(part.get(_TABLE + "number-columns-repeated", 1))
        elif tag == "table-row":
            row, column = row + int(part.get(_TABLE + "number-rows-repeated", 1)), 0
        elif tag == "table":
            if part.get(_TABLE + "name") == sheet:
                break
            merges, row = {}, 0
        part.clear()
    return merges


def _rows(table: Table, sheet: CalamineSheet, merges: _Merges, is_open: bool) -> Iterator[Row]:
    left = sheet.start[1] if sheet.start else 0
    starting = {(top, column - left): end for (top, column), end in merges.items()}
    # For each column, the last row of the merged cell above.
    ends: dict[int, int] = {}
    cells: list[Any] = []
    for number, row in enumerate(sheet.iter_rows()):
        above, cells = cells, [_cell(cell, is_open) for cell in row]
        for place in range(len(cells)) if starting else ():
            if number <= ends.get(place, -1):
                cells[place] = above[place]
                table.note_row("a merged cell counts in each of its rows", number + 1)
            elif (number, place) in starting:
                ends[place] = starting[number, place]
        yield Row(number + 1, cells)


def _cell(cell: Any, is_open: bool) -> Any:
    """As a CSV file has it, but a fraction stays a number, which no decimal mark can mistake."""
    text = cell.strftime("PT%HH%MM%S.%fS") if isinstance(cell, time) else str(cell)
    if is_open and (parts := _DURATION.fullmatch(text)):
        cell = float(parts[1] + "1") * (3600 * int(parts[2]) + 60 * int(parts[3]) + float(parts[4]))
    elif isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else cell
    return unicodedata.normalize("NFC", str(cell)).strip()
