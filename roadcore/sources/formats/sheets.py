"""The cells of CSV files and workbooks, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from roadcore.errors import InputError
from roadcore.sources.formats.files import Member
from roadcore.text import decode

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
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
    text = decode(raw, member.name, encoding)
    try:
        return [_split(text, mark, member.stem) for mark in _DELIMITERS if mark in text or mark == ","]
    except csv.Error as error:
        raise InputError(f"{member.name} is not a CSV file ({error}). Save it as .csv or .xlsx.") from error


def _split(text: str, delimiter: str, name: str) -> Sheet:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a boundary in WKT is one long cell
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    form = f"text separated by {_DELIMITERS[delimiter]}"
    lengths = {number: len(row) for number, row in enumerate(rows, 1)}
    return Sheet(name, _filled(rows), delimiter=delimiter, form=form, lengths=lengths)


def _filled(rows: Iterable[Sequence[Any]]) -> Rows:
    found = {}
    for number, row in enumerate(rows, 1):
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            found[number] = cells
    return found


def _workbook(raw: bytes, member: Member) -> list[Sheet]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        return [
            Sheet(
                about.name,
                _filled(book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)),
                is_hidden=about.visible != SheetVisibleEnum.Visible,
            )
            for about in book.sheets_metadata
        ]
    except CalamineError as error:
        raise InputError(
            f"{member.name} could not be read as a workbook ({error}). Save it as .xlsx or .csv, with no password."
        ) from error
