"""What a cell holds: an identifier, a list, or a number with either decimal mark and any grouping."""

import ast
import json
import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from roadcore.errors import InputError
from roadcore.notes import warn
from roadcore.text import without_footnote

_MISSING = {
    "", "na", "n/a", "n.a.", "n.d.", "nan", "null", "none", "no data", "-", "--", "–", "—", "..", "...", "…", ":", "*",
    "x", "(x)", "#n/a", "<na>",
}  # fmt: skip
_NUMBER = r"[-+]?(\d+|[1-9]\d{{0,2}}(\{group}\d\d\d?)*\{group}\d\d\d)?(\{mark}\d*)?([eE][+-]?\d+)?"
_MARKS = ".,"
_LOCAL_METRICS = str.maketrans({"−": "-", "٫": ".", "٬": " "})


class Clues(NamedTuple):
    """What the rest of a table suggests of its decimal mark."""

    other_cells: str | None = None
    """The one mark by which all its numbers can be read."""
    delimiter: str | None = None


def as_text(cells: Iterable[Any]) -> list[str]:
    """Write identifiers as text: 7.0 as 7, and a missing one as nothing."""
    return [_text(cell) for cell in cells]


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def structured(cell: Any) -> Any:
    """Return a list or a mapping as one, though a format that has neither stored it as JSON or as Python's text."""
    if isinstance(cell, np.ndarray):
        return cell.tolist()
    if isinstance(cell, str) and cell.startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(cell)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
    return cell


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number, or text that could be one."""
    if isinstance(cell, str):
        return any(_read(_plain(cell), mark) is not None for mark in _MARKS)
    return isinstance(cell, Number) and not isinstance(cell, bool)


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """Return the decimal mark of some cells, if only one reads all that are numbers."""
    marks = _possible_marks([_plain(cell) for cell in cells if isinstance(cell, str) and is_number(cell)], _MARKS)
    return marks[0] if len(marks) == 1 else None


def parse_numbers(
    cells: "pd.Series[Any]", name: str, decimal: str | None, *, whole: Clues | None = None
) -> list[float]:
    """Read a column of numbers, with NaN for those that are missing. The index gives the rows' numbers.

    1,234 could be either of two numbers. It is read if another cell or `decimal` settles which. Counts, for which
    `whole` is given, are also read as thousands, unless the table suggests that they have three decimals.
    """
    given = {row: cell for row, cell in cells.items() if _text(cell).lower() not in _MISSING}
    for row, cell in given.items():
        if not is_number(cell) or (not isinstance(cell, str) and not math.isfinite(cell)):
            shown = repr(str(cell).removesuffix(" 00:00:00"))
            raise InputError(f"Column {cells.name!r} of {name} has {shown} in row {row}. Write a plain number there.")
    texts = {row: _plain(cell) for row, cell in given.items() if isinstance(cell, str)}
    marks = _possible_marks(texts.values(), decimal or _MARKS)
    if not marks:
        problem = f"does not fit columns.decimal = {decimal!r}" if decimal else "mixes decimal points and commas"
        raise InputError(f"Column {cells.name!r} of {name} {problem}. Write all its numbers in one way.")
    mark = marks[0]
    doubtful = [row for row, text in texts.items() if _read(text, marks[0]) != _read(text, marks[-1])]
    if doubtful:
        where = f"{cells.to_dict()[doubtful[0]]!r} in column {cells.name!r} of {name}, row {doubtful[0]},"
        separator = "." if "." in texts[doubtful[0]] else ","
        _check_grouping(separator, whole, where, has_small=len(doubtful) < len(given))
        mark = _MARKS.replace(separator, "")
    numbers = given | {row: _read(text, mark) for row, text in texts.items()}
    return [float(numbers.get(row, math.nan)) for row in cells.index]


def _check_grouping(separator: str, whole: Clues | None, where: str, *, has_small: bool) -> None:
    """Return if a separator before three digits can be taken to group thousands, with a warning if it may not."""
    advice = 'Name the decimal mark: --set columns.decimal="," or "."'
    if whole is not None:
        usual = {",": ".", ";": ","}.get(whole.delimiter or "")
        suggested = whole.other_cells or usual
        # With no clue, a point is the likelier decimal mark, unless the column also has numbers without one.
        if suggested != separator and (suggested or separator == "," or has_small):
            if not whole.other_cells and whole.delimiter != ",":
                warn(f"{where} was read as thousands, but could have three decimals. {advice}")
            return
    raise InputError(f"{where} could be read two ways. {advice}")


def _possible_marks(texts: Iterable[str], marks: str) -> list[str]:
    distinct = set(texts)
    return [mark for mark in marks if all(_read(text, mark) is not None for text in distinct)]


def _plain(text: str) -> str:
    """Remove what a spreadsheet or a typist puts around a number, and the spaces that group its digits."""
    text = unicodedata.normalize("NFKC", without_footnote(text)).translate(_LOCAL_METRICS)
    return re.sub(r"(?<=\d)[\s'’](?=\d\d\d)|^['=\s\"$]+|[\s\"$]+$", "", text)


def _read(text: str, mark: str) -> float | None:
    group = _MARKS.replace(mark, "")
    if group in text and "e" in text.lower():
        return None
    if not re.match(r"[-+]?[.,]?\d", text) or not re.fullmatch(_NUMBER.format(group=group, mark=mark), text):
        return None
    return float(text.replace(group, "").replace(mark, "."))
