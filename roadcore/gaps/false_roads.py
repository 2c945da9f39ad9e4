"""Removes detected lines that are not roads (after Manandhar et al. 2019, section 3.2.2).

The paper removes whatever lies on a roof, in vegetation or shadow, or in a car park. Real roads run under trees too,
so here those signs only raise the probability that a line needs. The thresholds were set by hand, unless they say
otherwise.
"""

from functools import partial

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.gaps.car_parks import parking_aisles
from roadcore.graph.network import Graph
from roadcore.graph.polylines import stations
from roadcore.probability import COVER, LINE, ROOF, SHADOW, VEGETATION, RoadProbability
from roadcore.segmentation.across import along_lines
from roadcore.settings import Filters

_SURE = 0.85
"""A line with this mean probability stays, whatever it lies on."""
_COVERED_SHARE = 0.7
_CAR_PARK_RADIUS_M = 30
_BRANCHES_PER_M2 = 0.0025
"""Junctions denser than this, which is 8 within the radius, are a car park's. The figure is the paper's."""
_WAY_ROUND_M = 200
_DOUBTFUL_ISLAND = 2
"""An island that is not sure must be this many times as long to stay."""


def remove_false_roads(
    graph: Graph, probability: RoadProbability, settings: Filters, *, has_infrared: bool = False
) -> None:
    """Remove, in place, car parks' aisles and doubtful meshes, then doubtful dead ends, then small islands.

    No route between sure roads is cut. A mask is taken at its word, and nothing is removed from it.

    Args:
        graph: Detected lines in the probability's CRS, with their gaps repaired.
        probability: Road probability and ground cover.
        settings: Which filters run, and the least probability of a dead end and length of an island.
        has_infrared: Whether vegetation and shadow were measured by NDVI. Without it, only roofs count against a line.
    """
    if probability.is_mask or not graph.edges:
        return
    wrong_cover = (ROOF, VEGETATION, SHADOW) if settings.cover and has_infrared else (ROOF,)
    weighed = along_lines("weigh", partial(_weigh, wrong_cover=wrong_cover), list(graph.edges.values()), probability)
    chance = dict(zip(graph.edges, weighed[:, 0], strict=True))
    is_covered = weighed[:, 1] > _COVERED_SHARE
    needed = dict(zip(graph.edges, np.where(is_covered, _SURE, settings.confidence), strict=True))
    if settings.car_parks:
        _thin_out(graph, parking_aisles(graph, probability), dead_ends_too=True)
        _thin_out(graph, [edge for edge in _crowded_edges(graph) if chance[edge] < _SURE], dead_ends_too=False)
    for edge in graph.dangling_edges():
        if chance[edge] < needed[edge]:
            graph.remove(edge)
    _remove_islands(graph, chance, settings.island_m)
    graph.dissolve()


def _weigh(lines: Array, probability: RoadProbability, wrong_cover: tuple[int, ...]) -> Array:
    """Return each line's mean probability, and its share on the wrong cover."""
    along = stations(lines, 2.0)
    planes = probability.sample(along.xy)
    return np.column_stack([along.mean(planes[:, LINE] / 255), along.mean(np.isin(planes[:, COVER], wrong_cover))])


def _crowded_edges(graph: Graph) -> list[int]:
    """Return the edges that have crowded junctions at both ends."""
    junctions = [node for node in graph.nodes if graph.degree(node) > 2]
    if not junctions:
        return []
    counts = KDTree(junctions).query_ball_point(junctions, _CAR_PARK_RADIUS_M, return_length=True)
    densities = counts / (np.pi * _CAR_PARK_RADIUS_M**2)
    crowded = {node for node, density in zip(junctions, densities, strict=True) if density > _BRANCHES_PER_M2}
    return [edge for edge in graph.edges if crowded.issuperset(graph.ends(edge))]


def _thin_out(graph: Graph, edges: list[int], *, dead_ends_too: bool) -> None:
    """Remove each of some edges in turn, if there is still a short way round it."""
    if not edges:
        return
    routes = graph.to_networkx()
    for edge in edges:
        first, last = graph.ends(edge)
        routes.remove_edge(first, last, edge)
        is_dead_end = dead_ends_too and min(graph.degree(first), graph.degree(last)) == 1
        way_round_m = _WAY_ROUND_M + graph.lengths[edge]
        if is_dead_end or last in nx.single_source_dijkstra_path_length(routes, first, way_round_m, weight="length"):
            graph.remove(edge)
        else:
            routes.add_edge(first, last, edge, length=graph.lengths[edge])


def _remove_islands(graph: Graph, chance: dict[int, float], shortest_m: float) -> None:
    for group in graph.components():
        lengths = [graph.lengths[edge] for edge in group]
        is_sure = np.average([chance[edge] for edge in group], weights=np.add(lengths, 1e-9)) > _SURE
        if sum(lengths) < (shortest_m if is_sure else _DOUBTFUL_ISLAND * shortest_m):
            for edge in group:
                graph.remove(edge)
