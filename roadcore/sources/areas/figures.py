"""Population and product: which column holds each, and its values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.formats.numbers import Clues, parse_numbers
from roadcore.sources.formats.tables import YEAR
from roadcore.text import bare, counted, folded, listed

FIGURES = ("population", "gdp")
_WORDS = {
    "population": {
        "population", "pop", "popn", "totpop", "poptot", "totalpop", "poptotal", "totalpopulation", "inhabitants",
        "residents", "persons", "ttl", "poblacion", "pobtot", "populacao", "popolazione", "habitants", "habitantes",
        "abitanti", "einwohner", "bevolkerung", "inwoners", "penduduk", "nufus", "население", "населения",
        "人口", "pobtotal", "总人口", "인구", "السكان", "जनसंख्या",
    },
    "gdp": {"gdp", "cityproduct"},
}  # fmt: skip
"""`ttl` is HDX's T_TL: both sexes and all ages."""
_BOTH_SEXES = {"total", "totale", "tot", "both", "sexes", "all", "ages"}
_FILLERS = {
    "population": _BOTH_SEXES | {"census", "est", "estimate", "estimated", "number", "no", "of", "in", "resident"}
    | {"count", "ward", "jumlah", "численность", "عدد"},
    "gdp": {"total", "ppp", "million", "millions", "m", "mn", "usd", "us", "dollars", "in", "of"},
}  # fmt: skip
_CENSUS_YEARS = ("00", "01", "10", "11", "20", "21")
"""As in POP20. Any other two digits may be an age, as in POP65."""
_CODED_POPULATION = (("cd_", "v0001"), ("cvegeo", "pob1"))
"""How the ids of IBGE's census of 2022 and of INEGI's begin, and their codes for all people."""
_SEXES = {"male", "female"}
_SHORT_WORD = 7
"""A word of up to so many letters may be part of another by chance."""
_OTHER_UNITS = re.compile(r"thousand|(?<!\d)1?000s?(?!\d)|billion|capita|density|percent|%")


def _words(column: str) -> list[str]:
    """Split a heading into words, also where a usual one is run together with others."""
    apart = re.sub(r"(?<![a-z])(total)?(ward)?(population)(?![a-z])", r"\1_\2_\3", folded(column))
    return [bare(word) for word in re.findall(r"\d+|[^\d_]+", apart)]


def _is_year(word: str) -> bool:
    return bool(YEAR.fullmatch(word)) or word in _CENSUS_YEARS


def figure_columns(columns: Sequence[str], figure: str, wanted: str | None) -> list[str]:
    """List the columns that may hold a figure, or the one that a setting names.

    A column qualifies if its name is a word for the figure, with at most a year and words such as "total". So
    "Population Male" and "GDP per capita" do not. Columns with no year go before those with one.

    >>> figure_columns(["pop2010", "Total population (2020)", "pop_density"], "population", None)
    ['pop2010', 'Total population (2020)']
    """
    if wanted:
        return [wanted] if wanted in columns else [column for column in columns if folded(column) == folded(wanted)]
    plain: list[str] = []
    dated: list[str] = []
    for column in columns:
        words = [word for word in _words(column) if word not in _FILLERS[figure]]
        rest = [word for word in words if not _is_year(word)]
        is_named = "".join(rest) in _WORDS[figure] or (rest and set(rest) <= _WORDS[figure])
        if is_named and len(words) - len(rest) <= 1 and "%" not in column:
            (plain if rest == words else dated).append(column)
    if plain or dated or figure != "population":
        return plain or dated
    headings = {folded(column): column for column in columns}
    for code, people in _CODED_POPULATION:
        if people in headings and any(heading.startswith(code) for heading in headings):
            return [headings[people]]
    by_sex = {folded(column).removesuffix("s") for column in columns} >= _SEXES
    return [column for column in columns if by_sex and _words(column) and set(_words(column)) <= _BOTH_SEXES]


def near_misses(columns: Sequence[str], figure: str) -> list[str]:
    """List the columns whose names mention a figure, whatever else they say."""
    long_words = [word for word in _WORDS[figure] if len(word) > _SHORT_WORD]
    return [
        column
        for column in columns
        if _WORDS[figure].intersection(_words(column)) or any(word in bare(column) for word in long_words)
    ]


def figure_values(
    cells: "pd.Series[Any]", figure: str, names: Sequence[str], label: str, columns: Columns, clues: Clues
) -> Array:
    """Read a figure for the areas of some names. One that is missing or negative is NaN, with a warning."""
    values = np.array(parse_numbers(cells, label, columns.decimal, whole=clues if figure == "population" else None))
    where = f"Column {cells.name!r} of {label}"
    for flags, problem in (
        (np.isnan(values), "has no value"),
        (values < 0, "is negative, which is taken for missing,"),
    ):
        if flags.any():
            areas = [name for name, flag in zip(names, flags, strict=True) if flag]
            warn(f"{where} {problem} for {counted(len(areas), 'area')}: {listed(areas)}. Their {figure} is empty.")
    if _OTHER_UNITS.search(str(cells.name).lower().replace("2000", "")):
        unit = "a number of people" if figure == "population" else "millions of PPP dollars"
        warn(f"{where} was read as {unit}, but its name suggests another unit. If so, convert it.")
    return np.where(values < 0, np.nan, values)
