"""UN-Habitat's table of SDG indicator 11.7.1 by city, in whose layout national offices report."""

from pathlib import Path

import pandas as pd

from roadcore.errors import InputError
from roadcore.settings import Columns
from roadcore.sources.formats.files import existing, members, split_layer
from roadcore.sources.formats.numbers import as_text, parse_numbers
from roadcore.sources.formats.tables import TABLE_SUFFIXES, read_tables
from roadcore.text import folded

HEADINGS = {
    "public_space_pct": (
        "Average share of the built-up area of cities that is open space for public use for all (%) [a]"
    ),
    "open_space_access_pct": "Average share of urban population with convenient access to open public spaces (%) [b]",
}
_TELLING = {
    "city": "city name",
    "public_space_pct": "open space for public use",
    "open_space_access_pct": "convenient access",
}


def read_published_cities(source: str | Path, columns: Columns) -> pd.DataFrame:
    """Return each `city` with its `public_space_pct` and `open_space_access_pct`. The regions' rows are left out."""
    files = members(existing(split_layer(source)[0]), TABLE_SUFFIXES)
    tables = [
        own for file in files for own in read_tables(file, lambda cells: len(_found(cells)) // 3, columns.encoding)
    ]
    if not tables:
        raise InputError(
            f"{source} is not UN-Habitat's table of SDG 11.7.1. Its header must have City Name, and the shares of open "
            "space for public use and of people with convenient access, as they are published."
        )
    cells = tables[0].cells
    names = _found(list(cells.columns))
    figures = {name: parse_numbers(cells[names[name]], str(source), columns.decimal) for name in HEADINGS}
    table = pd.DataFrame({"city": as_text(cells[names["city"]]), **figures})
    return table[table["city"] != ""]


def _found(headings: list[str]) -> dict[str, str]:
    return {name: own for own in headings for name, words in _TELLING.items() if folded(words) in folded(own)}
