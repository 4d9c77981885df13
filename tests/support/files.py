"""Data files, made in memory."""

import io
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
