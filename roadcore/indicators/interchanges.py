"""Finds the ramps and turning lanes whose ends are no intersections of their own."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Mask, is_ramp, optional
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, linked_groups
from roadcore.settings import Indicators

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
_LONGEST_DETOUR = 1.7
"""The way round the corner is at most this many times as long as the lane. Round a block it is three times."""
_LONGEST_FORK_DETOUR = 2.5
"""Where two lanes fork, the way round may be by the other one."""
_UNMARKED_SHARE = 0.8
"""A lane that is known only by being one-way and unnamed must be this much shorter than `slip_m`."""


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


def _has_flyover(tree: shapely.STRtree, extent: BaseGeometry) -> bool:
    lines = tree.geometries[tree.query(extent, "intersects")]
    one, other = shapely.STRtree(lines).query(lines, "crosses")
    return bool(shapely.intersects(shapely.intersection(lines[one], lines[other]), extent).any())


def _is_gore(graph: Graph, node: Node, on_ramp: Mask) -> bool:
    """Tell whether ramps and at most one road meet at a node, and all run along each other there."""
    edges = graph.nodes[node]
    headings = np.array([polylines.heading(graph.leaving(node, edge), _HEADING_M) for edge in edges])
    return bool((~on_ramp[edges]).sum() <= 2 and (np.abs(headings @ headings.T) > _ALONG).all(1).any())


def chains(graph: Graph) -> list[list[int]]:
    """Group edges into the stretches between junctions: a street may change its tags on the way."""
    left, found = set(graph.edges), []
    for first in graph.edges:
        if first in left:
            left.remove(first)
            chain = [first]
            for edge in chain:
                for node in graph.ends(edge):
                    if graph.degree(node) == 2:
                        fresh = set(graph.nodes[node]) & left
                        left -= fresh
                        chain.extend(fresh)
            found.append(chain)
    return found


def junction_ends(graph: Graph, chain: Sequence[int]) -> list[Node]:
    """Return a chain's two ends if both are junctions, and else nothing."""
    ends = [node for edge in chain for node in graph.ends(edge) if graph.degree(node) != 2]
    return ends if len(ends) == 2 and min(map(graph.degree, ends)) > 2 else []


def remove_slip_lanes(graph: Graph, streets: gpd.GeoDataFrame, settings: Indicators) -> None:
    """Take the slip lanes out of the streets' graph, so that their ends are no junctions.

    A slip lane is a short link, or an unnamed one-way lane between named streets, whose ends are also joined by a way
    round one corner. They go one at a time, the longest first, so a road that forks into two links keeps one.
    """
    if not settings.slip_m or not settings.merge_m:
        return
    tags = streets.reindex(columns=["oneway", "name", "junction"]).astype("str")
    is_link = is_ramp(streets)
    is_named = tags["name"].notna().to_numpy()
    is_lane = (tags["oneway"].isin(["yes", "-1"]) & tags["junction"].isna()).to_numpy() & ~is_named
    lanes = []
    for chain in chains(graph):
        if (is_link[chain].all() or is_lane[chain].all()) and (ends := junction_ends(graph, chain)):
            size = sum(graph.lengths[edge] for edge in chain)
            joins_named = all(is_named[graph.nodes[node]].any() for node in ends)
            longest = settings.slip_m * (1 if is_link[chain].all() else _UNMARKED_SHARE * joins_named)
            if size <= longest:
                lanes.append((round(size, 1), sorted(ends), chain))
    if not lanes:
        return
    lanes_at = Counter(node for _, ends, _ in lanes for node in ends)
    routes = graph.to_networkx()
    for size, (start, stop), chain in sorted(lanes, reverse=True):
        detour = _LONGEST_FORK_DETOUR if max(lanes_at[start], lanes_at[stop]) > 1 else _LONGEST_DETOUR
        route = _shortest_route(routes, start, stop, set(chain), detour * size)
        if _turns_one_corner(graph, route, settings):
            for edge in chain:
                routes.remove_edge(*graph.ends(edge), key=edge)
                graph.remove(edge)


def _shortest_route(routes: Any, start: Node, stop: Node, avoided: set[int], limit: float) -> list[Node]:
    """Return the nodes between two others on the shortest way that avoids some edges, if it is within `limit`."""
    import networkx as nx

    def length(_one: Node, _other: Node, edges: dict[int, Any]) -> float | None:
        return min((about["length"] for edge, about in edges.items() if edge not in avoided), default=None)

    try:
        _, route = nx.single_source_dijkstra(routes, start, stop, cutoff=limit, weight=length)
    except nx.NetworkXNoPath:
        return []
    return list(route[1:-1])


def _turns_one_corner(graph: Graph, route: list[Node], settings: Indicators) -> bool:
    """Tell whether the junctions on a route are there, and are near enough each other to be one intersection."""
    junctions = [node for node in route if graph.degree(node) > 2]
    return bool(junctions) and polylines.length(np.array(junctions)) <= max(settings.divided_m, settings.merge_m)
