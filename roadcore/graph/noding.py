"""Cuts lines at their junctions, so that those which meet share an end exactly."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.graph.levels import is_structure, levels, part_levels
from roadcore.graph.repeats import without_repeats
from roadcore.graph.vertices import as_complex, insert_points
from roadcore.notes import understood
from roadcore.text import counted

_SNAP_M = 0.75
_MOST_BRIDGES = 0.05
"""Crossings with no vertex, for each line end, above which a file is taken to have no vertices at its junctions."""
_NOTABLE_M = 10


def split_at_shared_points(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut lines wherever they share a vertex, and drop repeated pieces. Crossings without one stay bridges."""
    frame = frame[frame.length > 0]
    if frame.empty:
        return frame.reset_index(drop=True)
    xy, owner = shapely.get_coordinates(shapely.remove_repeated_points(frame.geometry.to_numpy()), return_index=True)
    _, place, uses = np.unique(as_complex(xy), return_inverse=True, return_counts=True)
    first = np.concatenate([[True], np.diff(owner) != 0])
    cut = (uses[place] > 1) & ~first & ~np.roll(first, -1)
    source = np.repeat(np.arange(len(xy)), 1 + cut)  # a cut vertex ends one piece and starts the next
    starts = first[source] | np.concatenate([[False], np.diff(source) == 0])
    pieces = shapely.linestrings(xy[source], indices=starts.cumsum() - 1)
    result = frame.iloc[owner[source][starts]].set_geometry(pieces, crs=frame.crs)
    return result[~pd.Series(shapely.to_wkb(shapely.normalize(pieces))).duplicated().to_numpy()].reset_index(drop=True)


def connect_by_geometry(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give shared vertices to lines that have no node ids: near ends, ends on a side, crossings on one level.

    A file with no level tags whose junctions nearly all have their vertices keeps its crossings as bridges.
    """
    level, on_structure = levels(frame), is_structure(frame)
    lines, ends = _snap_ends(frame.geometry.to_numpy())
    end, touched = shapely.STRtree(lines).query(shapely.points(ends), predicate="dwithin", distance=_SNAP_M)
    lines = insert_points(lines, touched, ends[end])
    one, other = shapely.STRtree(lines).query(lines, predicate="crosses")
    keep = (one < other) & (level[one] == level[other]) & ~on_structure[one] & ~on_structure[other]
    one, other = one[keep], other[keep]
    has_levels = frame.reindex(columns=["bridge", "tunnel", "layer"]).notna().any(axis=None)
    points, pair = shapely.get_coordinates(shapely.intersection(lines[one], lines[other]), return_index=True)
    unmarked = ~np.isin(as_complex(points), as_complex(shapely.get_coordinates(lines)))
    if has_levels or len(one) > _MOST_BRIDGES * len(ends):
        lines = insert_points(lines, np.concatenate([one[pair], other[pair]]), np.vstack([points, points]))
        if unmarked.any() and not has_levels:
            understood("osm", "No line has a level (columns.level), so lines that cross are taken to meet.")
    elif unmarked.any():
        bridges = counted(int(unmarked.sum()), "crossing")
        understood("osm", f"Taken for bridges, as the lines share no vertex there: {bridges}.")
    return part_levels(frame.set_geometry(lines, crs=frame.crs))


def _snap_ends(lines: Array) -> tuple[Array, Array]:
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    first = np.concatenate([[True], np.diff(owner) != 0])
    ends = np.flatnonzero(first | np.roll(first, -1))
    pairs = KDTree(xy[ends]).query_pairs(_SNAP_M, output_type="ndarray")
    groups = connected_components(coo_array((np.ones(len(pairs)), pairs.T), shape=(len(ends),) * 2), directed=False)[1]
    places = xy[ends[np.unique(groups, return_index=True)[1]]]
    xy[ends] = places[groups]
    return shapely.linestrings(xy, indices=owner), places


def node_ways(ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return lines that run between junctions, with each street once. Noded ways keep exactly their mapped topology."""
    is_noded = ways["is_noded"].any() if "is_noded" in ways else "nodes" in ways and ways["nodes"].map(len).any()
    ways = ways[ways.length > 0].drop(columns=["is_noded", "is_area"], errors="ignore").reset_index(drop=True)
    if ways.empty:
        return ways
    ways = ways.iloc[_best_first(ways)]
    connected = ways if is_noded else connect_by_geometry(ways)
    distinct = without_repeats(connected)
    pieces = split_at_shared_points(distinct.assign(place_in_file=distinct.index))
    if (repeated_m := connected.length.sum() - pieces.length.sum()) > _NOTABLE_M:
        understood("osm", f"Counted once, though drawn twice: {repeated_m / 1000:,.2f} km of street.")
    return pieces.sort_values("place_in_file", kind="stable").drop(columns="place_in_file").reset_index(drop=True)


def _best_first(ways: gpd.GeoDataFrame) -> Array:
    """Order ways by how much they say, so that which of two copies is kept does not depend on the file's order."""
    tags = ways.reindex(columns=["highway", "name", "lanes", "width", "bridge", "tunnel"])
    is_classed = tags["highway"].notna() & (tags["highway"] != "road")
    text = [pd.factorize(tags[column], sort=True)[0] for column in ("name", "highway")]
    length_m, said = ways.length.round(1).to_numpy(), tags.notna().sum(axis=1).to_numpy()
    return np.lexsort((*text, *ways.bounds.round(1).to_numpy().T, length_m, -said, ~is_classed.to_numpy()))
