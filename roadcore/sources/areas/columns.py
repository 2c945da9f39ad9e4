"""Finds the columns that hold the areas' ids, names and figures."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.formats.numbers import Clues, parse_numbers
from roadcore.sources.formats.tables import YEAR
from roadcore.text import bare, counted, folded, listed

_IDS = (
    "area_id", "id", "geoid", "geoid20", "geoid10", "code", "osm_id", "ward_no", "poltract", "shapeid", "pcode",
    "geo_id", "ward_id", "ward_code", "ward_number", "district_id", "district_code", "area_code", "codigo", "código",
    "код",
)  # fmt: skip
_NAMES = (
    "name", "area_name", "shapename", "nom", "nombre", "nome", "naam", "nbhd", "neighborhood", "neighbourhood",
    "ward_name", "ward", "district", "town", "title", "area", "label", "namelsad", "barrio", "bairro", "quartier",
    "commune", "comuna", "municipio", "município", "gemeinde", "stadtteil", "название", "наименование", "район",
    "名称", "الاسم",
)  # fmt: skip
_LEVELLED_IDS = (r"gid_(\d)", r"adm(?:in)?_?(\d)_?(?:pcode?|code)", r"id_(\d)")
_LEVELLED_NAMES = (
    r"name_(\d)",
    r"adm(?:in)?_?(\d)_?(?:name|name_en|en)",
    r"adm(?:in)?_?(\d)_?(?:name_)?[a-z]{2}",
)
"""GADM and HDX give each area the ids and names of all its parents too, numbered from the country down."""
_CENSUS_LEVELS = (
    (("cd_setor", "cd_geocodi"), ()),
    (("cd_fcu",), ("nm_fcu",)),
    (("cd_bairro", "cd_geocodb"), ("nm_bairro",)),
    (("cd_subdist", "cd_geocods"), ("nm_subdist",)),
    (("cd_dist", "cd_geocodd"), ("nm_dist", "nm_distrit")),
    (("cd_mun", "cd_geocmu", "cd_geocodm"), ("nm_mun", "nm_municip")),
    (("cd_uf", "cd_geocuf"), ("nm_uf", "nm_estado")),
    (("cve_mza",), ()),
    (("cve_ageb",), ()),
    (("cve_asen", "cve_col"), ("nom_asen", "nom_col")),
    (("cve_loc",), ("nom_loc",)),
    (("cve_mun",), ("nom_mun",)),
    (("cve_ent",), ("nom_ent",)),
)
"""The columns of ids and of names at each of IBGE's levels, and then at INEGI's, from the lowest up."""
_WARD_NUMBER = re.compile(r"[a-z]{0,6}(ward|wd)(nos?|nr|nums?|numbers?|ids?|codes?|)(new)?|(no|number)ofward")
"""Matches a heading without its digits and spaces, such as 2011WardNumbers or KGISWardNo."""
_ROW_NUMBERS = ("fid", "objectid", "objectid_1", "ogc_fid", "oid", "gid", "index", "no", "s_no", "sl_no", "row", "n")
"""Software and typists number rows under these names. Such numbers say nothing of which area a row is."""
_KEY_WORDS = re.compile(r"_?(no|nr|num|number|id|code|name)$")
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


class KeyColumns(NamedTuple):
    """The columns that may hold ids and names, the likeliest first."""

    ids: list[str]
    names: list[str]


def key_columns(columns: Sequence[str]) -> KeyColumns:
    """Find the usual columns of ids and of names. Of several administrative levels, only the lowest is the file's own.

    >>> key_columns(["GID_1", "NAME_1", "GID_2", "NAME_2", "VARNAME_2"])
    KeyColumns(ids=['GID_2'], names=['NAME_2'])
    """
    by_name = {folded(column): column for column in reversed(columns)}
    ids, names = _levelled(by_name, _LEVELLED_IDS), _levelled(by_name, _LEVELLED_NAMES)
    level = max([*ids.values(), *names.values()], default=None)
    own_ids = [column for column in ids if ids[column] == level]
    own_names = [column for column in names if names[column] == level]
    if level == 0 and "country" in by_name:
        own_names.append(by_name["country"])
    usual_names = [by_name[name] for name in _NAMES if name in by_name]
    other_names = [column for column in columns if "name" in column.lower() and column not in names]
    usual_ids = [by_name[name] for name in _IDS if name in by_name]
    wards = [
        column
        for name, column in by_name.items()
        if _WARD_NUMBER.fullmatch(re.sub(r"[\d_]", "", name)) and column not in usual_ids + usual_names
    ]
    census = _of_a_census(by_name)
    return KeyColumns(
        census.ids + own_ids + usual_ids + wards, census.names or own_names or usual_names or other_names or wards
    )


def _of_a_census(by_name: dict[str, str]) -> KeyColumns:
    """Return IBGE's or INEGI's columns for the lowest level in a file. INEGI's CVEGEO and NOMGEO are always its own."""
    ids, names = next((level for level in _CENSUS_LEVELS if any(name in by_name for name in level[0])), ((), ()))
    return KeyColumns(
        *([by_name[name] for name in own if name in by_name] for own in (("cvegeo", *ids), ("nomgeo", *names)))
    )


def _levelled(by_name: dict[str, str], patterns: Sequence[str]) -> dict[str, int]:
    return {
        column: int(found[1])
        for pattern in patterns
        for name, column in by_name.items()
        if (found := re.fullmatch(pattern, name))
    }


def is_row_number(column: str) -> bool:
    """Tell whether a column's name is one that rows are merely counted under."""
    return folded(column) in _ROW_NUMBERS or not folded(column)


def subject(column: str) -> str:
    """Return what a column identifies: `ward` for WARD, Ward No and ward_id alike."""
    return _KEY_WORDS.sub("", folded(column))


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
