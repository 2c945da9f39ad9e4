"""Finds the interchanges, in which the places where ramps part and merge are not intersections of their own."""

from collections.abc import Iterator
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from roadcore.arrays import Mask
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node

_RAMPS_APART_M = 120
"""Ramps this near each other belong to one interchange."""
_ALONG = np.cos(np.radians(40))
_HEADING_M = 15


class Interchange(NamedTuple):
    """The junctions of some ramps: the `gores`, where traffic only parts or merges, and the `terminals` on streets."""

    gores: set[Node]
    terminals: set[Node]


def interchanges(graph: Graph, streets: gpd.GeoDataFrame, rings: set[int]) -> Iterator[Interchange]:
    """Yield each group of ramps that leads to a motorway, or among which roads pass over each other.

    The graph's edges are numbered as the streets are. A node on one of the `rings` of roundabouts is no gore.
    """
    classes, lines = streets.reindex(columns=["highway"])["highway"].astype("str"), streets.geometry.to_numpy()
    is_ramp = classes.str.endswith("_link").to_numpy(bool)
    is_motorway = classes.str.startswith("motorway").to_numpy(bool)
    ramps = np.array([edge for edge in np.flatnonzero(is_ramp) if edge in graph.edges], int)
    near = shapely.STRtree(lines[ramps]).query(lines[ramps], "dwithin", _RAMPS_APART_M)
    count, group = connected_components(coo_array((np.ones(near.shape[1]), near), shape=(len(ramps),) * 2))
    tree = shapely.STRtree(lines)
    for own in (ramps[group == number] for number in range(count)):
        junctions = {node for edge in own for node in graph.ends(edge) if graph.degree(node) > 2}
        has_motorway = any(is_motorway[graph.nodes[node]].any() for node in junctions)
        if has_motorway or _has_flyover(tree, shapely.multilinestrings(lines[own]).convex_hull):
            gores = {
                node for node in junctions if rings.isdisjoint(graph.nodes[node]) and _is_gore(graph, node, is_ramp)
            }
            yield Interchange(gores, junctions - gores)


def _has_flyover(tree: shapely.STRtree, ground: shapely.Geometry) -> bool:
    lines = tree.geometries[tree.query(ground, "intersects")]
    one, other = shapely.STRtree(lines).query(lines, "crosses")
    return bool(shapely.intersects(shapely.intersection(lines[one], lines[other]), ground).any())


def _is_gore(graph: Graph, node: Node, is_ramp: Mask) -> bool:
    """Tell whether ramps and at most one road meet at a node, and all run along each other there."""
    edges = graph.nodes[node]
    headings = np.array([polylines.heading(graph.leaving(node, edge), _HEADING_M) for edge in edges])
    return bool((~is_ramp[edges]).sum() <= 2 and (np.abs(headings @ headings.T) > _ALONG).all(1).any())
