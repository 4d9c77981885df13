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


def parquet(columns, metadata=None):
    data = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns, metadata=metadata), data)
    return data.getvalue()
