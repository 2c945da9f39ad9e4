"""What tags say of how lines meet: their levels, their names, and roundabouts."""

import re
from difflib import SequenceMatcher
from functools import cache
from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import as_complex, left_of, stations, unit
from roadcore.text import bare, folded

_APART_M = np.array([0.004, 0.003])
"""Lines meet only where their coordinates are equal, so a vertex is moved by this hair to part two levels."""
_STRAIGHT_ON = np.cos(np.radians(135))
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
_LONGEST_RING_M = 450
_ROUNDNESS = 0.72
"""Area against that of a circle of the same perimeter. An oval twice as long as wide has 0.84."""
_SAMPLES = 16
_SHARPEST_TURN = np.radians(58)
"""In a sixteenth of the way round, a circle turns by 22 degrees and that oval by 51. A block's corner turns by more."""
_LONGEST_STRAIGHT = 3
_BARELY_A_TURN = np.radians(4)


def levels(lines: pd.DataFrame) -> Array:
    """Return each line's level: its `layer` or, if that is 0 or missing, 1 for a bridge and -1 for a tunnel."""
    tags = lines.reindex(columns=["bridge", "tunnel", "layer"])
    layer = pd.to_numeric(tags["layer"], errors="coerce").astype(float).fillna(0).to_numpy()
    is_tunnel = tags["tunnel"].notna() & (tags["tunnel"] != "building_passage")
    implied: Array = tags["bridge"].notna().to_numpy(int) - is_tunnel.to_numpy(int)
    return np.asarray(np.where(layer != 0, layer, implied), int)


def is_structure(lines: pd.DataFrame) -> Mask:
    """Mark bridges and tunnels."""
    return np.asarray(lines.reindex(columns=["bridge", "tunnel"]).notna().any(axis=1))


def crossing_on_one_level(lines: Array, level: Array, among: Mask | None = None) -> tuple[Array, Array]:
    """Return the numbers of the two lines of each pair that cross on one level. Each pair is given once."""
    one, other = shapely.STRtree(lines).query(lines)
    chosen = (one < other) & (level[one] == level[other])
    if among is not None:
        chosen &= among[one] & among[other]
    chosen[chosen] = shapely.crosses(lines[one[chosen]], lines[other[chosen]])
    return one[chosen], other[chosen]


def part_levels(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Part roads that pass each other on different levels, though both have a vertex where they cross.

    Software that cuts lines at every crossing leaves such vertices. A bridge's end is no such place: there, only one
    level runs straight on.
    """
    level = levels(frame)
    if not level.any():
        return frame
    xy, owner = shapely.get_coordinates(frame.geometry.to_numpy(), return_index=True)
    vertices = pd.DataFrame({"place": as_complex(xy), "level": level[owner]})
    places = vertices.groupby(pd.factorize(vertices["place"])[0])["level"]
    mixed = vertices[(places.transform("min") != places.transform("max")).to_numpy()]
    moved = xy.copy()
    for _, here in mixed.groupby(pd.factorize(mixed["place"])[0]):
        on_level = [here.index[here["level"] == own].to_numpy() for own in sorted(set(here["level"]), key=abs)]
        passing = [own for own in on_level if _runs_straight_on(xy, owner, own)]
        for step, own in enumerate(passing[1:], 1):
            moved[own] += step * _APART_M
    return frame.set_geometry(shapely.linestrings(moved, indices=owner), crs=frame.crs)


def _runs_straight_on(xy: Array, owner: Array, vertices: Array) -> bool:
    """Tell whether the lines at some vertices of one place lead away from it in two nearly opposite directions."""
    arms = [
        unit(xy[neighbour] - xy[vertex])
        for vertex in vertices
        for neighbour in (vertex - 1, vertex + 1)
        if 0 <= neighbour < len(xy) and owner[neighbour] == owner[vertex]
    ]
    return any(one @ other < _STRAIGHT_ON for one, other in combinations(arms, 2))


def name_codes(streets: gpd.GeoDataFrame) -> Array:
    """Number the streets' names, with -1 for none.

    Case, accents, spaces and the usual abbreviations make no difference. Nor does a slip of a letter or two between
    one-way streets that lie near each other.
    """
    tags = streets.reindex(columns=["name", "oneway"]).astype("str")
    written, spellings = pd.factorize(tags["name"])
    words = [_spelt_out(name)[0] for name in spellings]
    spelling, names = pd.factorize(pd.Series([_spelt_out(name)[1] for name in spellings], dtype="str"))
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


@cache
def _spelt_out(name: str) -> tuple[list[str], str]:
    words = [_SHORT_FOR.get(word, word) for word in folded(name).split("_")]
    return words, bare(" ".join(words))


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


def with_roundabouts(streets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Tag as roundabouts the rings of one-way streets that curve all the way round, with traffic circling one way.

    The streets are cut at their junctions.
    """
    tags = streets.reindex(columns=["oneway", "junction"]).astype("str")
    direction = tags["oneway"].map({"yes": 1, "-1": -1}).fillna(0).to_numpy()
    chosen = np.flatnonzero((direction != 0) & (streets.length < _LONGEST_RING_M))
    lines = streets.geometry.to_numpy()[chosen]
    faces = np.asarray(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shapely.polygonize(lines)))))
    around = shapely.length(faces)
    faces = faces[(around < _LONGEST_RING_M) & (4 * np.pi * shapely.area(faces) > _ROUNDNESS * around**2)]
    faces = faces[np.array([_curves_evenly(face.exterior) for face in faces], bool)]
    face, line = shapely.STRtree(lines).query(shapely.boundary(faces), "covers")
    circles = _all_one_way_round(faces, face, lines[line], direction[chosen[line]])
    on_ring = np.isin(np.arange(len(streets)), chosen[line[circles[face]]]) & tags["junction"].isna()
    return streets.assign(junction=tags["junction"].mask(on_ring, "roundabout")) if on_ring.any() else streets


def _curves_evenly(ring: shapely.LinearRing) -> bool:
    """Tell a circle or an oval from a block, which has straight sides and corners."""
    places = shapely.line_interpolate_point(ring, np.arange(2 * _SAMPLES) / (2 * _SAMPLES), normalized=True)
    xy = shapely.get_coordinates(places)
    before, after = unit(xy - np.roll(xy, 2, 0)), unit(np.roll(xy, -2, 0) - xy)
    turns = np.arccos(np.einsum("ij,ij->i", before, after).clip(-1, 1))
    return bool(turns.max() < _SHARPEST_TURN and (turns < _BARELY_A_TURN).sum() <= 2 * _LONGEST_STRAIGHT)


def _all_one_way_round(faces: Array, face: Array, lines: Array, direction: Array) -> Mask:
    """Mark the faces that lie on the same side of the traffic on all of their `lines`."""
    middles = stations(lines, np.inf)
    inward = shapely.get_coordinates(shapely.centroid(faces[face])) - middles.xy
    side = np.sign(np.einsum("ij,ij->i", inward, left_of(middles.tangent))) * direction
    return np.asarray(np.abs(np.bincount(face, side, len(faces))) == np.bincount(face, minlength=len(faces)))
