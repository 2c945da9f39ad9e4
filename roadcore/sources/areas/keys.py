"""Which columns hold the areas' ids and names: those of the usual publishers, and the usual words."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from roadcore.text import folded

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
