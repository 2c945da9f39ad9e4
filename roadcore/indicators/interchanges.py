"""Finds the interchanges, in which the places where ramps part and merge are not intersections of their own."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Mask
from roadcore.frames import is_ramp, optional
from roadcore.graph import polylines
from roadcore.graph.groups import linked_groups
from roadcore.graph.network import Graph, Node

_RAMPS_APART_M = 120
"""Ramps this near each other belong to one interchange."""
_MAIN_ROADS = ("motorway", "trunk", "primary")
"""Where a ramp joins any lesser street, at whatever angle, it makes an intersection of that street."""
_LARGE = 8
"""An interchange has so many gores, or more gores than terminals. Other ramps are the turning lanes of streets."""
_SPRAWL_M = 250
"""A large interchange counts once more for each part that lies this far from its other intersections."""
_ALONG = np.cos(np.radians(40))
_HEADING_M = 15


class Interchange(NamedTuple):
    """The junctions of some ramps: the `gores`, where traffic only parts or merges, and the `terminals` on streets."""

    gores: set[Node]
    terminals: set[Node]

    def standing_for_gores(self, gores: list[Node], counted: list[Node]) -> list[Node]:
        """Choose those of its gores that count, beside the intersections that it has already."""
        places = np.array(gores).reshape(-1, 2)
        if not gores or (counted and len(self.gores) < _LARGE):
            return []
        from_the_middle = [gores[index] for index in np.hypot(*(places - places.mean(0)).T).argsort(kind="stable")]
        if not counted:
            return from_the_middle[:1]
        chosen: list[Node] = []
        for gore in from_the_middle:
            if min(math.dist(gore, other) for other in counted + chosen) > _SPRAWL_M:
                chosen.append(gore)
        return chosen


def interchanges(graph: Graph, streets: gpd.GeoDataFrame, rings: set[int]) -> Iterator[Interchange]:
    """Yield each group of ramps that leads to a motorway, or among which roads pass over each other.

    The graph's edges are numbered as the streets are. A node on one of the `rings` of roundabouts is no gore.
    """
    classes, lines = optional(streets, "highway").astype("str"), streets.geometry.to_numpy()
    on_ramp = is_ramp(streets)
    is_motorway = classes.str.startswith("motorway").to_numpy(bool)
    is_local = ~on_ramp & ~classes.isin(_MAIN_ROADS).to_numpy()
    ramps = np.array([edge for edge in np.flatnonzero(on_ramp) if edge in graph.edges], int)
    near = shapely.STRtree(lines[ramps]).query(lines[ramps], "dwithin", _RAMPS_APART_M)
    group = linked_groups(near.T, len(ramps))
    tree = shapely.STRtree(lines)
    for own in (ramps[group == number] for number in np.unique(group)):
        junctions = {node for edge in own for node in graph.ends(edge) if graph.degree(node) > 2}
        has_motorway = any(is_motorway[graph.nodes[node]].any() for node in junctions)
        if has_motorway or _has_flyover(tree, shapely.multilinestrings(lines[own]).convex_hull):
            on_highways = {node for node in junctions if not is_local[graph.nodes[node]].any()}
            gores = {
                node for node in on_highways if rings.isdisjoint(graph.nodes[node]) and _is_gore(graph, node, on_ramp)
            }
            if len(gores) >= _LARGE or 2 * len(gores) >= len(junctions):
                yield Interchange(gores, junctions - gores)


def _has_flyover(tree: shapely.STRtree, ground: BaseGeometry) -> bool:
    lines = tree.geometries[tree.query(ground, "intersects")]
    one, other = shapely.STRtree(lines).query(lines, "crosses")
    return bool(shapely.intersects(shapely.intersection(lines[one], lines[other]), ground).any())


def _is_gore(graph: Graph, node: Node, on_ramp: Mask) -> bool:
    """Tell whether ramps and at most one road meet at a node, and all run along each other there."""
    edges = graph.nodes[node]
    headings = np.array([polylines.heading(graph.leaving(node, edge), _HEADING_M) for edge in edges])
    return bool((~on_ramp[edges]).sum() <= 2 and (np.abs(headings @ headings.T) > _ALONG).all(1).any())
