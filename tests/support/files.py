"""Data files, made in memory."""

import io
import struct
import zipfile

import pyarrow
import pyarrow.parquet
import xlsxwriter


def write(folder, content, name="data"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(sheets, corner=(0, 0)):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"default_date_format": "dd.mm.yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows, corner[0]):
                sheet.write_row(number, corner[1], row)
    return data.getvalue()


def binary_workbook(rows, merged):
    """An .xlsb file of numbers. `merged` is a range's first and last row, and then its columns."""

    def record(kind, body=b""):
        number = [kind] if kind < 128 else [kind % 128 + 128, kind // 128]
        return bytes([*number, len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    extent = struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)
    sheet = record(129) + record(148, extent) + record(145)
    for number, row in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", number))
        filled = ((place, cell) for place, cell in enumerate(row) if cell is not None)
        sheet += b"".join(record(5, struct.pack("<I4xd", *each)) for each in filled)
    sheet += record(146) + record(177, struct.pack("<I", 1))
    sheet += record(176, struct.pack("<4I", *merged)) + record(178) + record(130)
    entry = record(156, struct.pack("<2I", 0, 1) + text("rId1") + text("s"))
    link = '<Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "xl/workbook.bin": record(131) + record(143) + entry + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
            "xl/worksheets/sheet1.bin": sheet,
        }
    )


def open_document(rows):
    """An .ods file. A cell is given as its XML attributes, or None if a merged one covers it."""
    spaces = (
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table")
    )
    cells = (
        "".join(f"<table:table-cell {c}/>" if c else "<table:covered-table-cell/>" for c in row)
        for row in rows
    )
    content = (
        f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
        '<table:table table:name="s">'
        + "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
        + "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def parquet(columns, metadata=None):
    data = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns, metadata=metadata), data)
    return data.getvalue()
