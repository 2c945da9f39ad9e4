"""Finds the turning lanes that cut the corner of an intersection, and so are part of it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import networkx as nx
import numpy as np

from roadcore.frames import is_ramp
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.settings import Indicators

_LONGEST_DETOUR = 1.7
"""The way round the corner is at most this many times as long as the lane. Round a block it is three times."""
_LONGEST_FORK_DETOUR = 2.5
"""Where two lanes fork, the way round may be by the other one."""
_UNMARKED_SHARE = 0.8
"""A lane that is known only by being one-way and unnamed must be this much shorter than `slip_m`."""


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


def _shortest_route(routes: nx.MultiGraph, start: Node, stop: Node, avoided: set[int], limit: float) -> list[Node]:
    """Return the nodes between two others on the shortest way that avoids some edges, if it is within `limit`."""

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
