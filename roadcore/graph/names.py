"""Tells which streets have one name, though it is spelt a little apart on a road's two carriageways."""

import re
from difflib import SequenceMatcher

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.graph.groups import linked_groups
from roadcore.text import bare, folded

_NEAR_M = 60
_LETTERS_FOR_A_SLIP = 7
"""Two names may differ in one letter for each so many, not counting words such as street, and in two at most."""
_SHORT_FOR = {
    "rd": "road", "st": "street", "ave": "avenue", "av": "avenue", "avda": "avenue", "avenida": "avenue",
    "blvd": "boulevard", "bd": "boulevard", "bulevar": "boulevard", "hwy": "highway", "pkwy": "parkway", "ln": "lane",
    "jl": "jalan", "jln": "jalan", "dr": "drive", "doutor": "drive", "doctor": "drive", "saint": "street",
}  # fmt: skip
"""St and Dr each stand for two words, which therefore count as one."""
_KINDS = {*_SHORT_FOR.values(), "calle", "carrera", "rua", "rue"}
_TELLING = re.compile(
    r"\d+|[ivx]+|[a-z]|north|south|east|west|norte|sur|sul|este|leste|oeste|nord|sud|est|ouest|utara|selatan|timur|barat"
)
"""The words by which the names of parallel streets differ."""


def name_codes(streets: gpd.GeoDataFrame) -> Array:
    """Number the streets' names, with -1 for none.

    Case, accents, spaces and the usual abbreviations make no difference. Nor does a slip of a letter or two between
    one-way streets that lie near each other.
    """
    tags = streets.reindex(columns=["name", "oneway"]).astype("str")
    written, spellings = pd.factorize(tags["name"])
    words = [[_SHORT_FOR.get(word, word) for word in folded(name).split("_")] for name in spellings]
    spelling, names = pd.factorize(pd.Series([bare(" ".join(own)) for own in words], dtype="str"))
    oneway = np.flatnonzero(tags["oneway"].isin(["yes", "-1"]).to_numpy() & (written >= 0))
    lines = streets.geometry.to_numpy()[oneway]
    near = written[oneway[shapely.STRtree(lines).query(lines, "dwithin", _NEAR_M)]]
    alike = [
        (spelling[one], spelling[other])
        for one, other in np.unique(near[:, near[0] < near[1]], axis=1).T
        if _differ_by_a_slip(names[spelling[one]], names[spelling[other]], _slips_allowed(words[one], words[other]))
    ]
    codes = linked_groups(np.array(alike, int).reshape(-1, 2), len(names))[spelling]
    return np.asarray(np.append(codes, -1)[written])


def _slips_allowed(one: list[str], other: list[str]) -> int:
    letters = min(sum(len(word) for word in words if word not in _KINDS) for words in (one, other))
    allowed = min(letters // _LETTERS_FOR_A_SLIP, 2)
    return allowed if allowed and _told(one) == _told(other) else 0


def _told(words: list[str]) -> list[str]:
    return [part for word in words for part in re.findall(r"\d+|\D+", word) if _TELLING.fullmatch(part)]


def _differ_by_a_slip(one: str, other: str, allowed: int) -> bool:
    if not allowed or abs(len(one) - len(other)) > allowed:
        return False
    shared = sum(block.size for block in SequenceMatcher(None, one, other).get_matching_blocks())
    return max(len(one), len(other)) - shared <= allowed
