"""Joins new roads to a street network at real nodes. The distances here were set by hand."""

from collections.abc import Container
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.polylines import insert_points
from roadcore.graph.tags import is_structure

REACH_M = 14.0
"""The farthest that the end of a new line is moved to meet another line."""
_JUNCTION_REACH_M = 7.0
"""How near a street must be to take in a junction of new lines."""
_VERTEX_M = 3.0
"""A join this near a vertex, or within twice this of an end, is made there, so that it cuts off no sliver."""
_PREFER_NETWORK_M = 3
"""Another new line must be this much nearer than a street to be joined in its place."""
_HEADING_M = 8
_AHEAD_COSINE, _ANY_WAY_M = 0.3, 4
"""A dead end is joined to what lies within about 70° of straight ahead or, as after an overshoot, this near."""


class _Landing(NamedTuple):
    """A point on line number `line` at which a new line might join it."""

    line: int
    point: Array


def attach(
    new: Array, network: Array, fixed: Array, reach_m: float = REACH_M, *, stay: Container[Node] = ()
) -> tuple[Array, Array]:
    """Return new lines and network lines that share a vertex wherever a new line ends near, or crosses, another.

    Lines marked `fixed` (bridges and tunnels) are joined only at their ends. The marks are those of the network,
    and then those of any new lines. Ends at the places that `stay` are not moved.
    """
    lines, first_new = np.concatenate([network, new]), len(network)
    free = np.concatenate([~fixed, np.ones(len(lines) - len(fixed), bool)])
    tree, graph = shapely.STRtree(lines), Graph.of(new)
    for node, edges in graph.nodes.items():
        if node in stay:
            continue
        own = {first_new + edge for edge in edges}
        is_dead_end = len(edges) == 1
        near = tree.query(shapely.Point(node), "dwithin", reach_m if is_dead_end else min(reach_m, _JUNCTION_REACH_M))
        others = [line for line in near if line not in own and (is_dead_end or line < first_new)]
        options = [_Landing(line, _landing(np.array(node), lines[line], bool(free[line]))) for line in others]
        if is_dead_end:
            options = _ahead(options, graph, node)
        if best := _nearest(options, node, first_new):
            lines[best.line] = insert_points(lines[[best.line]], np.array([0]), best.point[None])[0]
            for line in own:
                lines[line] = ending_at(lines[line], node, best.point)
    lines = _with_crossings(lines, first_new, free)
    return lines[first_new:], lines[:first_new]


def _ahead(options: list[_Landing], graph: Graph, tip: Node) -> list[_Landing]:
    """Keep what lies ahead: a dead end goes on, and not back to a street that it has just left."""
    (edge,) = graph.nodes[tip]
    outward = -polylines.heading(graph.leaving(tip, edge), _HEADING_M)

    def is_ahead(option: _Landing) -> bool:
        step = option.point - tip
        return bool(np.hypot(*step) <= _ANY_WAY_M or step @ outward > _AHEAD_COSINE * np.hypot(*step))

    return list(filter(is_ahead, options))


def _nearest(options: list[_Landing], node: Node, first_new: int) -> _Landing | None:
    def distance_m(option: _Landing) -> float:
        return float(np.hypot(*(option.point - node)))

    def cost(option: _Landing) -> float:
        return distance_m(option) + (_PREFER_NETWORK_M if option.line >= first_new else 0)

    return min((option for option in options if distance_m(option) <= REACH_M), key=cost, default=None)


def _with_crossings(lines: Array, first_new: int, free: Array) -> Array:
    """Put a vertex into both lines wherever a new one crosses a free one."""
    one, other = shapely.STRtree(lines).query(lines[first_new:], predicate="crosses")
    one = one + first_new
    keep = free[one] & free[other] & (other < one)  # two new lines find each other twice
    one, other = one[keep], other[keep]
    points, pair = shapely.get_coordinates(shapely.intersection(lines[one], lines[other]), return_index=True)
    return insert_points(lines, np.concatenate([one[pair], other[pair]]), np.vstack([points, points]))


def _landing(point: Array, line: shapely.LineString, anywhere: bool) -> Array:
    """Return where to join a line: at an end or a vertex if one is close to the nearest point."""
    vertices = shapely.get_coordinates(line)
    nearest = shapely.get_coordinates(line.interpolate(line.project(shapely.Point(point))))[0]
    end_reach = 2 * _VERTEX_M if anywhere else np.inf
    for choices, reach in ((vertices[[0, -1]], end_reach), (vertices, _VERTEX_M)):
        distances = np.hypot(*(choices - nearest).T)
        if distances.min() <= reach:
            return np.asarray(choices[distances.argmin()])
    return np.asarray(nearest)


def ending_at(line: shapely.LineString, end: Node, point: Array) -> shapely.LineString:
    """Move a line's end to a point, dropping whatever of it overshoots.

    `end` is the coordinates of the line's first or last vertex, and `point` the x and y that take its place.
    """
    points = shapely.get_coordinates(line)
    backwards = tuple(points[0]) != end
    points = points[::-1] if backwards else points
    past = shapely.LineString(points).project(shapely.Point(point)) + 1.0
    keep = polylines.distances(points) > min(past, REACH_M + 1)
    keep[-1] = True
    points = np.vstack([point, points[keep]])
    return shapely.LineString(points[::-1] if backwards else points)


def join_roads(streets: gpd.GeoDataFrame, new: gpd.GeoDataFrame, reach_m: float = REACH_M) -> gpd.GeoDataFrame:
    """Return the streets, with their attributes and topology, and the new roads joined to them.

    A new road stops short of the street that it meets, so its end is moved onto that street, and the street is cut
    there. Roads that cross are cut too, unless the street is a bridge or a tunnel. Both frames are in one CRS, in
    metres, and each piece keeps the columns of the row that it came from.

    >>> street = gpd.GeoDataFrame(geometry=[shapely.LineString([(0, 0), (100, 0)])])
    >>> side_road = gpd.GeoDataFrame(geometry=[shapely.LineString([(40, 6), (40, 80)])])
    >>> join_roads(street, side_road).length.tolist()
    [40.0, 60.0, 80.0]
    """
    if new.empty:
        return streets
    fixed = np.concatenate([is_structure(streets), is_structure(new)])
    added, mapped = attach(new.geometry.to_numpy(), streets.geometry.to_numpy(), fixed, reach_m)
    parts = [streets.set_geometry(mapped, crs=streets.crs), new.set_geometry(added, crs=streets.crs)]
    return split_at_shared_points(pd.concat(parts, ignore_index=True))
