"""Joins new roads to a street network at real nodes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph
from roadcore.graph.noding import insert_points, split_at_shared_points

_REACH_M = 14.0
_VERTEX_M = 3.0


def attach(new: Array, network: Array, fixed: Array) -> tuple[Array, Array]:
    """Return new lines and network lines that share a vertex wherever a new line ends near, or crosses, another.

    Lines marked `fixed` (bridges and tunnels) are joined only at their ends.
    """
    lines = np.concatenate([network, new])
    free = np.concatenate([~fixed, np.ones(len(new), bool)])
    tree, graph = shapely.STRtree(lines), Graph.of(new)
    for node, edges in list(graph.nodes.items()):
        own = {len(network) + edge for edge in edges}
        near = [
            i for i in tree.query(shapely.Point(node), "dwithin", _REACH_M if len(edges) == 1 else 7.0) if i not in own
        ]
        options = [(line, _landing(np.array(node), lines[line], bool(free[line]))) for line in near]
        if len(edges) == 1:  # a dead end goes on ahead, not back to a street that it has just left
            ahead = -polylines.heading(graph.leaving(node, edges[0]), 8)
            options = [(i, p) for i, p in options if (p - node) @ ahead > 0.3 * np.hypot(*(p - node)) - 3]
        options = [
            (i, p) for i, p in options if np.hypot(*(p - node)) <= _REACH_M and (i < len(network) or len(edges) == 1)
        ]
        if not options:
            continue
        line, point = min(options, key=lambda option: np.hypot(*(option[1] - node)) + 3 * (option[0] >= len(network)))
        lines[line] = insert_points(lines[[line]], np.array([0]), point[None])[0]
        for index in own:
            lines[index] = _ending_at(lines[index], node, point)
    one, other = shapely.STRtree(lines).query(lines[len(network) :], predicate="crosses")
    one = one + len(network)
    keep = free[other] & (other < one)
    points, pair = shapely.get_coordinates(
        shapely.intersection(lines[one[keep]], lines[other[keep]]), return_index=True
    )
    lines = insert_points(lines, np.concatenate([one[keep][pair], other[keep][pair]]), np.vstack([points, points]))
    return lines[len(network) :], lines[: len(network)]


def _landing(point: Array, line: shapely.LineString, anywhere: bool) -> Array:
    """Return where to join a line: at an end or a vertex if one is close to the nearest point."""
    vertices = shapely.get_coordinates(line)
    nearest = shapely.get_coordinates(line.interpolate(line.project(shapely.Point(point))))[0]
    for choices, reach in ((vertices[[0, -1]], 2 * _VERTEX_M if anywhere else np.inf), (vertices, _VERTEX_M)):
        distances = np.hypot(*(choices - nearest).T)
        if distances.min() <= reach:
            return np.asarray(choices[distances.argmin()])
    return np.asarray(nearest)


def _ending_at(line: shapely.LineString, end: tuple[float, float], point: Array) -> shapely.LineString:
    """Move a line's end to a point, dropping whatever of it overshoots."""
    points = shapely.get_coordinates(line)
    backwards = tuple(points[0]) != end
    points = points[::-1] if backwards else points
    past = shapely.LineString(points).project(shapely.Point(point)) + 1.0
    keep = polylines.distances(points) > min(past, _REACH_M + 1)
    keep[-1] = True
    points = np.vstack([point, points[keep]])
    return shapely.LineString(points[::-1] if backwards else points)


def conflate(streets: gpd.GeoDataFrame, new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the streets, with their attributes and topology, and the new roads joined to them."""
    if new.empty:
        return streets
    fixed = streets.reindex(columns=["bridge", "tunnel"]).notna().any(axis=1).to_numpy()
    added, mapped = attach(new.geometry.to_numpy(), streets.geometry.to_numpy(), fixed)
    parts = [streets.set_geometry(mapped, crs=streets.crs), new.set_geometry(added, crs=streets.crs)]
    return split_at_shared_points(pd.concat(parts, ignore_index=True))
