"""The cells of CSV files and workbooks, as people and spreadsheets save them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from roadcore.errors import InputError
from roadcore.sources.formats.files import Member
from roadcore.text import decoded

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
UNCALCULATED = "a formula with no stored result"
"""Stands in a cell of a workbook that a script wrote and no spreadsheet has opened."""
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Rows = dict[int, list[Any]]
"""The rows that hold anything, by their number from 1. An empty cell is "", and none ends a row."""


@dataclass(frozen=True)
class Sheet:
    """One sheet of a workbook, or one way of splitting a text file. `form` says in words how text was read."""

    name: str
    rows: Rows
    is_hidden: bool = False
    delimiter: str | None = None
    form: str = ""
    lengths: dict[int, int] = field(default_factory=dict)
    """How many cells each line of a text file has, with the empty ones at its end."""


def read_sheets(member: Member, encoding: str | None) -> list[Sheet]:
    """Return a workbook's sheets, or a text file split at each usual delimiter. The content tells which it is."""
    raw = member.read()
    if raw.startswith((_ZIP, _OLD_EXCEL)):
        return _workbook(raw, member)
    if re.match(rb"\W*<(\?xml|!doctype|html|table)", raw[:200], re.IGNORECASE):
        raise InputError(f"{member.name} is a web page or XML, whatever its name. Open it and save it as .xlsx.")
    text, said = decoded(raw, member.name, encoding)
    try:
        return [_split(text, mark, member.stem, said) for mark in _DELIMITERS if mark in text or mark == ","]
    except csv.Error as error:
        raise InputError(f"{member.name} is not a CSV file ({error}). Save it as .csv or .xlsx.") from error


def _split(text: str, delimiter: str, name: str, encoding: str) -> Sheet:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a boundary in WKT is one long cell
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    form = f"{encoding} text separated by {_DELIMITERS[delimiter]}"
    lengths = {number: len(row) for number, row in enumerate(rows, 1)}
    return Sheet(name, _filled(rows), delimiter=delimiter, form=form, lengths=lengths)


def _filled(rows: Iterable[Sequence[Any]]) -> Rows:
    found = {}
    for number, row in enumerate(rows, 1):
        if row.count(None) == len(row):  # formatting alone can make a row of 16,384 cells
            continue
        cells = ["" if cell is None else cell.strip() if isinstance(cell, str) else cell for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            found[number] = cells
    return found


def _workbook(raw: bytes, member: Member) -> list[Sheet]:
    from python_calamine import CalamineError

    try:
        if raw.startswith(_ZIP) and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist():
            return _xlsx(raw)
        return list(_other_workbook(raw))
    except (CalamineError, zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(
            f"{member.name} could not be read as a workbook ({error}). Save it as .xlsx or .csv, with no password."
        ) from error


def _xlsx(raw: bytes) -> list[Sheet]:
    sheets = list(_streamed(raw, data_only=True))
    for sheet, formulas in zip(sheets, _streamed(raw, data_only=False), strict=True):
        for number, written in formulas.rows.items():
            cells = sheet.rows.setdefault(number, [])
            cells += [""] * (len(written) - len(cells))
            for place, formula in enumerate(written):
                # A formula that can give empty text has no stored result either.
                if cells[place] == "" and formula != "" and '""' not in str(formula):
                    cells[place] = UNCALCULATED
    return sheets


def _streamed(raw: bytes, *, data_only: bool) -> list[Sheet]:
    """Read only the cells that the file holds: the size that it states takes in any cell that was ever formatted."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
        sheets = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows = _filled(sheet.iter_rows(values_only=True))
            sheets.append(Sheet(sheet.title, rows, is_hidden=sheet.sheet_state != "visible"))
        book.close()
    return sheets


def _other_workbook(raw: bytes) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    for about in book.sheets_metadata:
        cells = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
        yield Sheet(about.name, _filled(cells), is_hidden=about.visible != SheetVisibleEnum.Visible)
