"""CSV files and workbooks, as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from roadcore.errors import InputError
from roadcore.sources.vectors import existing
from roadcore.text import decode

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "-", "–", "—", "..", "...", "#n/a", "<na>"}
_NUMBER = r"\+?(\d+|[1-9]\d{{0,2}}(\{group}\d\d\d?)*\{group}\d\d\d)?(\{mark}\d*)?([eE][+-]?\d+)?"


def read_table(source: str | Path, is_header: Callable[[list[str]], bool], encoding: str | None = None) -> pd.DataFrame:
    """Read the table under the first row that `is_header` accepts. The index is the line or row number."""
    path = existing(source)
    sheets = _sheets(path) if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods") else _splits(path, encoding)
    for rows in sheets:
        for number, row in enumerate(rows[:50]):
            header = [str(cell).strip() for cell in row]
            if is_header(header):
                return _body(rows, number, header, path)
    raise InputError(
        f"{path} has no header row with a column that names the areas (id or name) and one of population or gdp. "
        "Rename the columns, or set columns.id, columns.name, columns.population and columns.gdp."
    )


def _sheets(path: Path) -> list[list[list[Any]]]:
    import openpyxl
    from openpyxl.utils.exceptions import InvalidFileException

    try:
        book = openpyxl.load_workbook(path, data_only=True)
    except (InvalidFileException, zipfile.BadZipFile, KeyError) as error:
        raise InputError(f"{path} is not an .xlsx workbook. Save it as .xlsx or .csv.") from error
    return [[["" if cell is None else cell for cell in row] for row in sheet.values] for sheet in book.worksheets]


def _splits(path: Path, encoding: str | None) -> list[list[list[Any]]]:
    text = decode(path.read_bytes(), str(path), encoding)
    try:
        return [list(csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)) for mark in ",;\t|"]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}). Save it as .csv or .xlsx.") from error


def _body(rows: list[list[Any]], start: int, header: list[str], path: Path) -> pd.DataFrame:
    body = {}
    for number, row in enumerate(rows[start + 1 :], start + 2):
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        if any(cell != "" for cell in cells[len(header) :]):
            raise InputError(
                f"{path}, line {number}, has more cells than the header. Put quotes around cells with commas."
            )
        if any(cell != "" for cell in cells) and cells != header:
            body[number] = (cells + [""] * len(header))[: len(header)]
    repeated = sorted({name for name in header if name and header.count(name) > 1})
    if repeated:
        raise InputError(f"{path} has two columns named {repeated[0]!r}. Rename or remove one.")
    return pd.DataFrame(list(body.values()), index=list(body), columns=header, dtype=object)


def parse_numbers(cells: "pd.Series[Any]", name: str, decimal: str | None, *, whole: bool = False) -> list[float]:
    """Read a column of numbers that are not negative, with either decimal mark and any grouping.

    1,234 could be either of two numbers. It is read only if another cell, `decimal` or `whole` settles which.
    """
    texts = {
        row: _plain(cell)
        for row, cell in cells.items()
        if isinstance(cell, str) and cell.strip().lower() not in _MISSING
    }
    marks = [mark for mark in (decimal or ".,") if all(_read(text, mark) is not None for text in texts.values())]
    if not marks:
        row = next((r for r, t in texts.items() if all(_read(t, mark) is None for mark in decimal or ".,")), None)
        problem = "mixes decimal points and commas" if row is None else f"has {cells[row]!r} in row {row}"
        raise InputError(f"Column {cells.name!r} of {name} {problem}. Write plain numbers that are not negative.")
    readings = [{row: _read(text, mark) or 0.0 for row, text in texts.items()} for mark in marks]
    if readings[0] != readings[-1]:
        if not whole:
            row = next(row for row in texts if readings[0][row] != readings[1][row])
            raise InputError(
                f"{cells[row]!r} in column {cells.name!r} of {name}, row {row}, could be read two ways. "
                'Name the decimal mark: --set columns.decimal="," or "."'
            )
        readings = [max(readings, key=lambda reading: sum(reading.values()))]
    return [
        readings[0].get(row, math.nan if isinstance(cell, str) or pd.isna(cell) else cell)
        for row, cell in cells.items()
    ]


def _plain(text: str) -> str:
    return re.sub(r"(?<=\d)[\s'’](?=\d\d\d)|^['=\s\"$]+|[\s\"$]+$", "", unicodedata.normalize("NFKC", text))


def _read(text: str, mark: str) -> float | None:
    group = "," if mark == "." else "."
    if not re.match(r"\+?[.,]?\d", text) or not re.fullmatch(_NUMBER.format(group=group, mark=mark), text):
        return None
    return float(text.replace(group, "").replace(mark, "."))


def as_text(cells: Sequence[Any]) -> list[str]:
    """Write identifiers as text: 7.0 as 7, and a missing one as nothing."""
    return [
        "" if pd.isna(cell) else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
        for cell in cells
    ]
