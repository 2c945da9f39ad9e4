"""Cuts lines at their junctions, so that those which meet share an end exactly."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from roadcore.arrays import Array

_SNAP_M = 0.75


def split_at_shared_points(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut lines wherever they share a vertex, and drop repeated pieces. Crossings without one stay bridges."""
    frame = frame[frame.length > 0]
    if frame.empty:
        return frame.reset_index(drop=True)
    xy, owner = shapely.get_coordinates(shapely.remove_repeated_points(frame.geometry.to_numpy()), return_index=True)
    _, place, uses = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True, return_counts=True)
    first = np.concatenate([[True], np.diff(owner) != 0])
    cut = (uses[place] > 1) & ~first & ~np.roll(first, -1)
    source = np.repeat(np.arange(len(xy)), 1 + cut)  # a cut vertex ends one piece and starts the next
    starts = first[source] | np.concatenate([[False], np.diff(source) == 0])
    pieces = shapely.linestrings(xy[source], indices=starts.cumsum() - 1)
    result = frame.iloc[owner[source][starts]].set_geometry(pieces, crs=frame.crs)
    return result[~pd.Series(shapely.to_wkb(shapely.normalize(pieces))).duplicated().to_numpy()].reset_index(drop=True)


def insert_points(lines: Array, owners: Array, points: Array) -> Array:
    """Return the lines with each point made a vertex of its line, at exactly its coordinates."""
    lines = np.array(lines, object)
    along = shapely.line_locate_point(lines[owners], shapely.points(points.reshape(-1, 2)))
    for owner, group in pd.Series(np.arange(len(owners))).groupby(owners).indices.items():
        xy = shapely.get_coordinates(lines[owner])
        known = np.concatenate([[0], np.hypot(*np.diff(xy, axis=0).T).cumsum()])
        fresh = [index for index in group[np.argsort(along[group])] if not (xy == points[index]).all(1).any()]
        slots = np.searchsorted(known, along[fresh]).clip(1, len(xy) - 1)
        lines[owner] = shapely.LineString(np.insert(xy, slots, points[fresh], axis=0))
    return lines


def connect_by_geometry(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give shared vertices to lines that have no node ids: near ends, ends on a side, crossings on one level.

    A file with no level tags whose junctions nearly all have their vertices keeps its crossings as bridges.
    """
    lines, ends = _snap_ends(frame.geometry.to_numpy())
    tree = shapely.STRtree(lines)
    end, touched = tree.query(shapely.points(ends), predicate="dwithin", distance=_SNAP_M)
    lines = insert_points(lines, touched, ends[end])
    one, other = shapely.STRtree(lines).query(lines, predicate="crosses")
    tags = frame.reindex(columns=["bridge", "tunnel", "layer"])
    level = pd.factorize(tags["bridge"].notna() * 100 - tags["tunnel"].notna() * 100)[0]
    keep = (
        (one < other) & (level[one] == level[other]) & (tags["bridge"].isna() & tags["tunnel"].isna()).to_numpy()[one]
    )
    one, other = one[keep], other[keep]
    if tags.notna().any(axis=None) or len(one) > 0.05 * len(ends):
        points, pair = shapely.get_coordinates(shapely.intersection(lines[one], lines[other]), return_index=True)
        lines = insert_points(lines, np.concatenate([one[pair], other[pair]]), np.vstack([points, points]))
    return frame.set_geometry(lines, crs=frame.crs)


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
    """Return lines that run between junctions. Ways with node ids keep exactly their mapped topology."""
    has_nodes = "nodes" in ways and ways["nodes"].map(len).any()
    return split_at_shared_points(ways if has_nodes or ways.empty else connect_by_geometry(ways))


def node_lines(lines: Array) -> Array:
    """Do as `node_ways` for bare lines."""
    return np.asarray(node_ways(gpd.GeoDataFrame(geometry=lines)).geometry.to_numpy())
