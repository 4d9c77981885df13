"""Numbers as spreadsheets write them: decimal commas, grouped thousands, units."""

import re

from gossip_learning.peer.files.column import Column
from gossip_learning.peer.files.table import Table
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.spellings import as_number

_SPACES = " '\u2019\u00a0\u202f\u2009"
_UNIT = re.compile(r"^[$€£¥]\s*|(?<=^[+-])[$€£¥]|\s*[%$€£¥]$")
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_PATTERNS = {
    style: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{decimal}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for style, (decimal, group) in _MARKS.items()
}


def plain(cell: str, style: str) -> str | None:
    """The plain spelling of a number with that decimal mark, or None if it is no number."""
    text = _UNIT.sub("", cell.replace("\u2212", "-"))
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + _UNIT.sub("", text[1:-1])
    if text.endswith("-"):
        text = "-" + text[:-1]
    if not _PATTERNS[style].fullmatch(text):
        return None
    decimal, group = _MARKS[style]
    text = re.sub(f"[{group}{_SPACES}]", "", text).replace(decimal, ".")
    return None if as_number(text) is None else text


def looks_numeric(cell: str) -> bool:
    return as_number(cell) is not None or any(plain(cell, style) for style in _MARKS)


def normalise(table: Table, stated: str | None, usual: str | None) -> None:
    """Respell numeric columns plainly. Cells like 1,234 follow the rest of the file.

    `usual` is the style to assume for 1.234 if nothing else in the file decides.
    """
    columns = {name: _deciding_cells(table.parsed(name)) for name in table.names}
    columns = {name: cells for name, cells in columns.items() if cells}
    readings = {name: _readings(cells) for name, cells in columns.items()}
    evidence = {next(iter(styles)) for styles in readings.values() if len(styles) == 1}
    for name, styles in readings.items():
        if len(styles) == 2 and styles["point"] != styles["comma"]:
            style = stated or (next(iter(evidence)) if len(evidence) == 1 else None)
            if style is None and not any("," in cell for cell in columns[name]):
                style = usual
            if style is None:
                raise _ambiguity(table, name, styles)
        else:
            style = next(iter(styles))
        _respell(table, name, styles[style])


def _deciding_cells(column: Column) -> list[str]:
    """The cells that may show a column's style or need respelling; none if it is not numeric."""
    if column.words:
        cells = list(dict.fromkeys(column.filled()))
        return cells if _mostly_numeric(cells) else []
    # Plain numbers differ between the styles only at a point, and one like 0.5 settles the matter.
    pointed: dict[str, None] = {}
    for cell in column.filled():
        if "." in cell and cell not in pointed:
            if plain(cell, "point") and not plain(cell, "comma"):
                return [cell]
            pointed[cell] = None
    return list(pointed)


def _mostly_numeric(cells: list[str]) -> bool:
    sample = cells[:200]
    return 2 * sum(map(looks_numeric, sample)) > len(sample)


def _readings(cells: list[str]) -> dict[str, dict[str, str]]:
    """For each style that reads the most cells, their plain spellings."""
    styles = {
        style: {cell: text for cell in cells if (text := plain(cell, style))} for style in _MARKS
    }
    most = max(map(len, styles.values()))
    return {style: spellings for style, spellings in styles.items() if len(spellings) == most}


def _ambiguity(table: Table, name: str, styles: dict[str, dict[str, str]]) -> InputError:
    point, comma = styles["point"], styles["comma"]
    row = next(i for i, cell in enumerate(table.column(name)) if point.get(cell) != comma.get(cell))
    return InputError(
        f"line {table.lines[row]}: the number in column {quoted(name)} reads differently with a "
        "decimal point and a decimal comma",
        "give --decimal point or --decimal comma",
    )


def _respell(table: Table, name: str, spellings: dict[str, str]) -> None:
    changed = {cell: text for cell, text in spellings.items() if cell != text}
    units = {unit.strip() for cell in changed for unit in _UNIT.findall(cell)}
    if len(units) > 1:
        raise InputError(f"column {quoted(name)} mixes the units {' and '.join(sorted(units))}")
    if units:
        table.notes.append(f"column {quoted(name)} is read as numbers without {units.pop()}")
    if changed:
        table.respell(name, changed)
