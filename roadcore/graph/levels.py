"""Which lines lie above which, so that a flyover makes no junction with the road under it."""

from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import unit
from roadcore.graph.vertices import as_complex

_APART_M = np.array([0.004, 0.003])
"""Lines meet only where their coordinates are equal, so a vertex is moved by this hair to part two levels."""
_STRAIGHT_ON = np.cos(np.radians(135))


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
    one, other = shapely.STRtree(lines).query(lines, predicate="crosses")
    chosen = (one < other) & (level[one] == level[other])
    if among is not None:
        chosen &= among[one] & among[other]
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
