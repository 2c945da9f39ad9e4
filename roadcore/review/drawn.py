"""Joins the lines that reviewers drew to a network, and keeps a road that both have from counting twice."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.conflation.joining import ending_at, join_roads
from roadcore.graph.matching import NONE, alongside, lines_near, pieces
from roadcore.graph.network import Graph, linked_groups
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.polylines import as_complex, insert_points, line_ends, move_vertices
from roadcore.review.history import Drawn
from roadcore.review.locating import IDENTICAL_M, RIVAL_M, as_rows, in_metres, is_mapped

JOIN_M = 4.0
"""A drawn end joins a street this near. It is less than for a proposal, as a person may draw a dead end on purpose."""
_TWIN_M, _SHORTEST_TWIN_M = 6.0, 25.0
"""A drawn line and another are one road where they run this near, for this long or for 40% of their length."""
_TWIN_IF_UNTOLD_M = 8.0
"""For a line that does not say how clear its ground was. No two streets fit side by side in less."""
_CLEARANCE_M = 2.0


def extent_around(line: shapely.LineString, streets: Array) -> tuple[float, tuple[bool, bool]]:
    """Return how near a street would have to come to be this line's twin, and which of its ends meet a street.

    A street that is already there is no twin, as the reviewer saw it and drew another.
    """
    near = streets[lines_near(streets, np.array([line]), RIVAL_M + _CLEARANCE_M)]
    beside = alongside(np.array([line]), near, RIVAL_M + _CLEARANCE_M).pairs
    nearest_m = pd.Series(beside.distance).groupby(beside.one).min()
    is_beside = len(nearest_m) > min(_SHORTEST_TWIN_M, 0.4 * line.length)
    clear_m = nearest_m.median() - _CLEARANCE_M if is_beside else RIVAL_M
    first, last = (bool(shapely.dwithin(near, end, JOIN_M).any()) for end in shapely.get_point(line, [0, -1]))
    return round(float(np.clip(clear_m, _TWIN_M, RIVAL_M)), 1), (first, last)


def with_drawn(streets: gpd.GeoDataFrame, drawn: Sequence[Drawn]) -> tuple[gpd.GeoDataFrame, Array]:
    """Join drawn lines to the streets, and return the metres of each that were added.

    Where one doubles a street, the map outranks it, and it outranks the rest.
    """
    if not drawn:
        return streets, np.zeros(0)
    new = gpd.GeoDataFrame([line.columns for line in drawn], geometry=in_metres(drawn, streets), crs=streets.crs)
    new = new.astype({name: streets[name].dtype for name in new if name in streets}).assign(number=range(len(new)))
    twin_m = np.array([line.twin_m or _TWIN_IF_UNTOLD_M for line in drawn])
    mapped, ends = is_mapped(streets), line_ends(new.geometry.to_numpy()).xy
    new = without_twins(new, streets.geometry.to_numpy()[mapped], twin_m)
    unmapped = without_twins(streets[~mapped], new.geometry.to_numpy(), others_within_m=twin_m[new["number"]])
    streets = pd.concat([streets[mapped], unmapped], ignore_index=True)

    must_meet = {tuple(end) for own, line in zip(ends, drawn, strict=True) for end in own[list(line.joins)]}
    lines: Array = np.array([_led_to_streets(line, must_meet, streets) for line in new.geometry.to_numpy()], object)
    added_m = np.bincount(new["number"], new.length, len(drawn))
    return joined(streets, new.drop(columns="number").set_geometry(lines, crs=new.crs)), added_m


def joined(streets: gpd.GeoDataFrame, new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Join lines that a reviewer placed to the streets that they end at, cross or pass the end of."""
    if new.empty:
        return streets
    lines = join_roads(streets, new.set_geometry(_through_dead_ends(new, streets), crs=new.crs), reach_m=JOIN_M)
    return _with_nodes_merged(lines, line_ends(streets.geometry.to_numpy()).xy)


def _with_nodes_merged(lines: gpd.GeoDataFrame, older_ends: Array) -> gpd.GeoDataFrame:
    """Make one node of any that only rounding keeps apart. An older one stays put, as other streets may end there."""
    nodes = np.unique(line_ends(lines.geometry.to_numpy()).xy.reshape(-1, 2), axis=0)
    nodes = nodes[np.argsort(~np.isin(as_complex(nodes), as_complex(older_ends)), kind="stable")]
    pairs = KDTree(nodes).query_pairs(IDENTICAL_M, output_type="ndarray")
    if not len(pairs):
        return lines
    _, first, group = np.unique(linked_groups(pairs, len(nodes)), return_index=True, return_inverse=True)
    moves = {complex(as_complex(nodes[node])): nodes[first[group[node]]] for node in np.unique(pairs)}
    return split_at_shared_points(lines.set_geometry(move_vertices(lines.geometry.to_numpy(), moves), crs=lines.crs))


def without_twins(
    roads: gpd.GeoDataFrame, others: Array, within_m: Array | float = np.inf, others_within_m: Array | float = np.inf
) -> gpd.GeoDataFrame:
    """Return roads less the stretches that run along other lines.

    Args:
        roads: Lines in metres. A road that is cut in two gives two rows with the same columns.
        others: The shapely lines that they must not repeat.
        within_m: How near another line must be to count, for all roads or for each.
        others_within_m: The same for all the others or for each. The lesser of the two distances holds.
    """
    lines = roads.geometry.to_numpy()
    reach_m = min(np.max(within_m, initial=0), np.max(others_within_m, initial=0))
    near = lines_near(others, lines, reach_m)
    found = alongside(lines, others[near], reach_m)
    own_m, their_m = np.broadcast_to(within_m, len(lines)), np.broadcast_to(others_within_m, len(others))[near]
    found = found.only(found.pairs.distance <= np.minimum(own_m[found.lines], their_m[found.guides]))
    cut = pieces(lines, found.own, np.minimum(found.last_guide(), 0), _SHORTEST_TWIN_M)
    return as_rows(roads, cut.line[cut.label == NONE], cut.shape[cut.label == NONE])


def _led_to_streets(
    line: shapely.LineString, must_meet: set[tuple[float, ...]], streets: gpd.GeoDataFrame
) -> shapely.LineString:
    """Lead each end that met a street when it was drawn to that street, which may have shifted since."""
    for end in [end for end in (line.coords[0], line.coords[-1]) if end in must_meet]:
        near = streets.geometry.to_numpy()[streets.sindex.query(shapely.Point(end), "dwithin", distance=RIVAL_M)]
        if len(near) and not shapely.dwithin(near, shapely.Point(end), JOIN_M).any() and line.length > 2 * RIVAL_M:
            landing = shapely.shortest_line(shapely.Point(end), shapely.MultiLineString(list(near))).coords[1]
            line = ending_at(line, (end[0], end[1]), np.array(landing))
    return line


def _through_dead_ends(new: gpd.GeoDataFrame, streets: gpd.GeoDataFrame) -> Array:
    """Return drawn lines, led through the ends of the streets that stop just beside them."""
    lines, ends = new.geometry.to_numpy(), np.array(Graph.of(streets.geometry.to_numpy()).dead_ends()).reshape(-1, 2)
    end, line = shapely.STRtree(lines).query_nearest(shapely.points(ends), JOIN_M, all_matches=False)
    is_beside = shapely.distance(shapely.points(ends[end]), shapely.boundary(lines[line])) > JOIN_M
    # A vertex that was snapped to such an end lies a hair from it, once it has been stored in degrees.
    lines = np.array([shapely.snap(own, shapely.multipoints(ends), IDENTICAL_M) for own in lines], object)
    return insert_points(lines, line[is_beside], ends[end[is_beside]])
