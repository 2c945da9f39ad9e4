"""Finds the table on a sheet: its header, which may follow a title and take several rows, and the rows below it."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from roadcore.errors import InputError
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.numbers import as_text, is_number
from roadcore.text import decode

IsHeader = Callable[[list[str]], int]
"""Says how sure it is that some names are the header: 0 if they are not, and more for more signs."""
YEAR = re.compile(r"(19|20)\d\d")
WKT_COLUMNS = (
    "wkt",
    "geometry",
    "geom",
    "the_geom",
    "wkt_geom",
    "geometry_wkt",
    "wkb",
    "wkb_geometry",
    "geo",
    "geo_shape",
)
"""Only such a column makes a table by itself. Any other lone cell is a title."""
_SPLIT_NUMBER = re.compile(r"\t\d{1,3}\t\d{3}\b")
_TITLE_ROWS = 50
_MOST_HEADER_ROWS = 3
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


@dataclass(frozen=True)
class Table:
    """Cells by column name and row number. `name` is what follows `#` to choose it."""

    name: str
    label: str
    """What a message calls it."""
    cells: pd.DataFrame
    sheet: Sheet
    overflowing: frozenset[int]
    """Rows of a text file that have more cells than the header: footnotes, or a comma with no quotes around it."""

    def column(self, name: str) -> "pd.Series[Any]":
        """Return a column, which must be the only one of its name."""
        if list(self.cells.columns).count(name) > 1:
            raise InputError(f"{self.label} has two columns named {name!r}. Rename or remove one.")
        return self.cells[name]

    @property
    def heading(self) -> str:
        """All the text above the first row of cells: the title and the header."""
        first = min(self.cells.index, default=0)
        return " ".join(str(cell) for number, row in self.sheet.rows.items() if number < first for cell in row)

    def check_rows(self, used: "pd.Index[Any]") -> None:
        """Refuse to use a row whose cells may have slipped into the wrong columns."""
        if slipped := sorted(self.overflowing.intersection(used)):
            raise InputError(
                f"{self.label}, line {slipped[0]}, has more cells than the header. Put quotes around cells with commas."
            )


def read_tables(member: Member, is_header: IsHeader, encoding: str | None) -> list[Table]:
    """Return the table on each sheet of a workbook, or the one table in a text file.

    Args:
        member: The file, which may lie in an archive.
        is_header: Tells a table's header from the titles and notes above it. A sheet with no such row is left out.
        encoding: The user's, for text that is not Unicode.
    """
    sheets = read_sheets(member, encoding)
    tables = [table for sheet in sheets if (table := _table_on(sheet, member, is_header))]
    if tables and sheets[0].delimiter:
        return [max(tables, key=lambda table: (is_header(list(table.cells.columns)), len(table.cells.columns)))]
    return tables


def _table_on(sheet: Sheet, member: Member, is_header: IsHeader) -> Table | None:
    found = _best_header(sheet.rows, is_header)
    if found is None:
        return None
    header, last = found
    width = len(header)
    rows = {
        number: cells
        for number, cells in sheet.rows.items()
        if number > last and cells != sheet.rows[last] and not _is_hxl(cells)
    }
    if width == 1 and sheet.delimiter:  # the commas of WKT need no quotes where semicolons part the columns
        rows = {number: [",".join(row)] for number, row in rows.items()}
    cells = [(row + [""] * width)[:width] for row in rows.values()]
    overflowing = _overflowing(rows, sheet.lengths, width, last) if sheet.delimiter else []
    if sheet.delimiter:
        name, label = member.stem, member.name
    else:
        name = f"{member.stem}/{sheet.name}" if member.inner else sheet.name
        label = f"{member.name} (sheet {sheet.name})"
    frame = pd.DataFrame(cells, index=list(rows), columns=header, dtype=object)
    return Table(name, label, frame, sheet, frozenset(overflowing))


def _best_header(rows: Rows, is_header: IsHeader) -> tuple[list[str], int] | None:
    """Choose among the headers above the first figures: a title with commas in it can pass for one."""
    accepted = [(header, last) for header, last in _headers(rows) if is_header(header) and not _is_hxl(header)]
    if not accepted:
        return None
    first = next((number for number, row in rows.items() if number > accepted[0][1] and _has_data(row)), None)
    if first is None:
        return accepted[0]
    above = [(header, last) for header, last in accepted if last < first]
    return max(above, key=lambda found: (is_header(found[0]), len(found[0]) == len(rows[first])))


def _has_data(row: list[Any]) -> bool:
    return any(is_number(text) and not YEAR.fullmatch(text) for text in as_text(row))


def _is_hxl(row: list[Any]) -> bool:
    """Tell the row of hashtags, such as `#adm2+name`, that HDX puts under a header."""
    return all(re.match(r"#[a-z]|$", str(cell)) for cell in row)


def _overflowing(rows: Rows, lengths: dict[int, int], width: int, header_row: int) -> list[int]:
    """Tell the rows that a stray delimiter has lengthened from those with a remark or an empty cell beside them."""
    all_end_in_delimiter = all(lengths[number] > len(row) for number, row in rows.items())
    longest = lengths[header_row] + all_end_in_delimiter
    return [
        number
        for number, row in rows.items()
        if any(map(is_number, row[width:])) or (lengths[number] > longest and _SPLIT_NUMBER.search("\t".join(row)))
    ]


def _headers(rows: Rows) -> Iterator[tuple[list[str], int]]:
    """Yield each possible header from the top, with the number of its last row."""
    for number in islice(rows, _TITLE_ROWS):
        filled = list(filter(None, as_text(rows[number])))
        if len(filled) < 2 and [cell.lower() for cell in filled] not in ([name] for name in WKT_COLUMNS):
            continue
        block = _header_rows([as_text(rows.get(number + depth, [])) for depth in range(_MOST_HEADER_ROWS)])
        last = number + len(block) - 1
        above = as_text(rows.get(number - 1, []))
        has_parent = bool(above) and not above[0]
        header = _joined(block)
        names = [name for name in header if name]
        if len(set(names)) == len(names) or not has_parent:
            yield header, last
        if has_parent:
            yield _joined([above, *block]), last


def _header_rows(rows: list[list[str]]) -> list[list[str]]:
    """Return the first row, with those below it that give units or divide its cells, as the sexes do Population."""
    top, depth = rows[0], 1
    first = next(place for place, cell in enumerate(top) if cell)
    above = top + [""] * max(map(len, rows))
    for count, row in enumerate(rows[1:], 2):
        labels = {place: cell for place, cell in enumerate(row) if cell and place > first}
        has_units = all(cell.startswith("(") for cell in labels.values())
        if not labels or row[first] not in ("", top[first]) or _has_data(row) or _is_hxl(row):
            break
        if has_units or any(above[place] in ("", above[place - 1]) for place in labels):
            depth = count
    return rows[:depth]


def _joined(block: list[list[str]]) -> list[str]:
    """Name each column by its cells from the top down. A merged cell holds its text in its first column alone."""
    names: list[str] = []
    path: list[str] = [""] * len(block)
    for place in range(max(map(len, block))):
        cells = [row[place] if place < len(row) else "" for row in block]
        own_from = next((depth for depth, cell in enumerate(cells) if cell), 0)
        path = path[:own_from] + cells[own_from:]
        names.append(" ".join(" ".join(dict.fromkeys(path)).split()))
    return names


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
            if about.typ == SheetTypeEnum.WorkSheet
        ]
    except CalamineError as error:
        raise InputError(
            f"{member.name} could not be read as a workbook ({error}). Save it as .xlsx or .csv, with no password."
        ) from error
