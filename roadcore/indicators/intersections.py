"""Places where three or more streets meet."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.settings import Indicators

_ROUNDABOUT_M = 260
_SAME_ARM = np.cos(np.radians(40))


def find_intersections(streets: gpd.GeoDataFrame, divided: Array, settings: Indicators) -> gpd.GeoDataFrame:
    """Return one point for each intersection, with the number of `streets` that meet and of `nodes` merged.

    Streets meet only where they share an end, so a bridge is none. Junction nodes are merged when a street
    of `merge_m` or less links them, when they lie on one roundabout, or across the median of a divided road.
    """
    graph = Graph.of(streets.geometry)
    tags = streets.reindex(columns=["oneway", "junction"])
    is_divided = divided > 0.5
    ring = _roundabout_edges(streets, tags["junction"].isin(["roundabout", "circular"]).to_numpy())
    inner = ring if settings.merge_roundabouts else set()
    ring_nodes = {node for edge in inner for node in graph.ends(edge)}
    for chain in _chains(graph):
        ends = [node for edge in chain for node in graph.ends(edge) if graph.degree(node) != 2]
        size = sum(graph.lengths[edge] for edge in chain)
        if len(ends) == 2 and min(map(graph.degree, ends)) > 2:
            crosses_median = size <= settings.divided_m and all(
                any(is_divided[e] and e not in chain for e in graph.nodes[node]) for node in ends
            )
            fork_of_ring = (
                size <= settings.divided_m
                and sum(end in ring_nodes for end in ends) == 1
                and _forks(graph, ends, ring_nodes)
            )
            if (
                size <= settings.merge_m
                or fork_of_ring
                or (crosses_median and _spans_median(graph, chain, ends, is_divided))
            ):
                inner.update(chain)
    groups = [{node for edge in group for node in graph.ends(edge)} for group in graph.components(inner)]
    grouped = set().union(*groups)
    groups += [{node} for node, edges in graph.nodes.items() if len(edges) > 2 and node not in grouped]
    oneway = tags["oneway"].isin(["yes", "-1"]).to_numpy() if settings.divided_m else is_divided
    rows = []
    for group in groups:
        nodes = sorted(node for node in group if graph.degree(node) > 2)
        if nodes and (arms := _count_arms(graph, group, inner, divided > 0.2, oneway)) > 2:
            rows.append((*np.mean(nodes, 0), arms, len(nodes)))
    table = np.array(sorted(rows)).reshape(-1, 4)
    counts = {"streets": table[:, 2].astype(int), "nodes": table[:, 3].astype(int)}
    return gpd.GeoDataFrame(counts, geometry=shapely.points(table[:, :2]), crs=streets.crs)


def _chains(graph: Graph) -> list[list[int]]:
    """Group edges into the stretches between junctions: a street may change its tags on the way."""
    left, chains = set(graph.edges), []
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
            chains.append(chain)
    return chains


def _forks(graph: Graph, ends: list[Node], ring_nodes: set[Node]) -> bool:
    """Tell whether a road splits here into the entry and the exit of a roundabout."""
    outer = next(node for node in ends if node not in ring_nodes)
    return sum(bool(ring_nodes & set(graph.ends(edge))) for edge in graph.nodes[outer]) > 1


def _spans_median(graph: Graph, chain: list[int], ends: list[Node], is_divided: Array) -> bool:
    """Tell whether a short link runs across a divided road at both of its ends, not along it."""
    across = polylines.unit(np.subtract(ends[0], ends[1]))
    return all(
        any(
            is_divided[edge]
            and edge not in chain
            and abs(polylines.heading(graph.leaving(node, edge), 15) @ across) < 0.8
            for edge in graph.nodes[node]
        )
        for node in ends
    )


def _count_arms(graph: Graph, group: set[Node], inner: set[int], is_divided: Array, oneway: Array) -> int:
    """Count the streets that leave a junction. Two carriageways that leave side by side are one."""
    count, halves = 0, list[Array]()
    for node in sorted(group):
        for edge in graph.nodes[node]:
            if edge in inner or (set(graph.ends(edge)) <= group and graph.lengths[edge] < 40):
                continue
            if is_divided[edge] or (oneway[edge] and graph.lengths[edge] < 40):
                direction = polylines.heading(graph.leaving(node, edge), 25)
                twin = next((index for index, other in enumerate(halves) if other @ direction > _SAME_ARM), None)
                if twin is not None:
                    del halves[twin]
                    continue
                halves.append(direction)
            count += 1
    return count


def _roundabout_edges(streets: gpd.GeoDataFrame, tagged: Array) -> set[int]:
    """Return the edges of rings that are tagged as roundabouts, or are small and round."""
    edges = set(np.flatnonzero(tagged).tolist())
    lines = streets.geometry.to_numpy()
    short = np.flatnonzero(shapely.length(lines) < _ROUNDABOUT_M)
    faces = shapely.get_parts(shapely.polygonize(lines[short]))
    around = shapely.length(faces)
    rings = faces[(around < _ROUNDABOUT_M) & (4 * np.pi * shapely.area(faces) > 0.92 * around**2)]
    return edges | set(short[shapely.STRtree(lines[short]).query(rings, predicate="covers")[1]].tolist())
