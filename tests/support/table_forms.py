"""One table, saved in each of the ways in which people and their programs save tables."""

import csv
import gzip
import io
import re
import unicodedata
from datetime import datetime

import openpyxl
import pyarrow
import pyarrow.parquet

NUMBER = re.compile(r"-?\d+(\.\d+)?(e-?\d+)?")
MOMENT = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")


def text(rows, delimiter=",", newline="\n", **options):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, lineterminator=newline, **options).writerows(rows)
    return stream.getvalue()


def cells(rows, change, only=None):
    return [[change(cell) if not only or only.fullmatch(cell) else cell for cell in row] for row in rows]


def typed(cell):
    if NUMBER.fullmatch(cell):
        return float(cell)
    return datetime.fromisoformat(cell) if MOMENT.fullmatch(cell) else cell or None


def workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in cells(rows, typed):
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def parquet(rows):
    columns, stream = zip(*cells(rows[1:], typed), strict=True), io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(dict(zip(rows[0], map(list, columns), strict=True))), stream)
    return stream.getvalue()


def dated(rows, spelling):
    return text(cells(rows, lambda cell: datetime.fromisoformat(cell).strftime(spelling), MOMENT)).encode()


def decimal_commas(rows):
    return cells(rows, lambda cell: cell.replace(".", ","), NUMBER)


def titled(rows):
    blanks = [""] * (len(rows[0]) - 1)
    return [["Données du site, octobre", *blanks], ["", *blanks], *rows]


FORMS = {
    "clean": lambda rows: text(rows).encode(),
    "byte-order mark": lambda rows: text(rows, newline="\r\n").encode("utf-8-sig"),
    "old Mac lines": lambda rows: text(rows, newline="\r").encode(),
    "UTF-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: text(titled(rows)).encode("cp1252"),
    "accents apart": lambda rows: unicodedata.normalize("NFD", text(rows)).encode(),
    "tabs": lambda rows: text(rows, "\t").encode(),
    "semicolons": lambda rows: text(decimal_commas(rows), ";").encode(),
    "quoted decimal commas": lambda rows: text(decimal_commas(rows)).encode(),
    "declared delimiter": lambda rows: ("sep=;\n" + text(rows, ";")).encode(),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL).encode(),
    "capital header": lambda rows: text([*cells(rows[:1], str.upper), *rows[1:]]).encode(),
    "padded": lambda rows: text(cells(rows, lambda cell: f"  {cell}\u00a0 ")).encode(),
    "empty rows": lambda rows: text([x for row in rows for x in ([], row, [""] * len(row))]).encode(),
    "trailing delimiter": lambda rows: text([[*row, ""] for row in rows]).encode(),
    "title": lambda rows: ("Site report\nExported on: 2 May\n\n" + text(rows)).encode(),
    "joined files": lambda rows: (
        text(rows[:3]).encode("utf-8-sig") + text(rows[:1] + rows[3:]).encode("utf-8-sig")
    ),
    "row index": lambda rows: text([[at - 1 if at else "", *row] for at, row in enumerate(rows)]).encode(),
    "columns reversed": lambda rows: text([row[::-1] for row in rows]).encode(),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "xlsx": workbook,
    "xlsx with a title": lambda rows: workbook(titled(rows)),
    "Parquet": parquet,
}
DATE_FORMS = {
    "ISO with T and Z": lambda rows: dated(rows, "%Y-%m-%dT%H:%M:%SZ"),
    "German dates": lambda rows: dated(rows, "%d.%m.%Y %H:%M:%S"),
    "American dates": lambda rows: dated(rows, "%m/%d/%y %I:%M:%S %p"),
    "month names": lambda rows: dated(rows, "%a, %d %b %Y %H:%M:%S"),
    "compact dates": lambda rows: dated(rows, "%Y%m%dT%H%M%S"),
}
