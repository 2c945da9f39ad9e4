"""Removes detected lines that are not roads (after Manandhar et al. 2019)."""

import numpy as np
from scipy.spatial import KDTree

from roadcore.graph.network import Graph
from roadcore.graph.polylines import stations
from roadcore.segmentation.evidence import COVER, LINE, ROOF, SHADOW, VEGETATION, Evidence
from roadcore.settings import Filters

_SURE = 0.85
_BRANCHES_PER_M2 = 0.0025
_CAR_PARK_RADIUS_M = 30


def remove_false_roads(graph: Graph, evidence: Evidence, settings: Filters, *, has_infrared: bool = False) -> None:
    """Remove, in place, doubtful dead ends, islands and car park meshes. No route between sure roads is cut."""
    if evidence.is_mask or not graph.edges:
        return
    along = stations(graph.lines(), 2.0)
    values = evidence.sample(along.xy)
    chance = dict(zip(graph.edges, along.mean(values[:, LINE] / 255), strict=True))
    wrong_cover = (ROOF, VEGETATION, SHADOW) if settings.cover and has_infrared else (ROOF,)
    covered = dict(zip(graph.edges, along.mean(np.isin(values[:, COVER], wrong_cover)) > 0.7, strict=True))
    for edge in _car_park_edges(graph) if settings.car_parks else ():
        if chance[edge] < _SURE and _has_way_round(graph, edge):
            graph.remove(edge)
    for edge in [edge for edge in graph.edges if 1 in map(graph.degree, graph.ends(edge))]:
        if chance[edge] < (_SURE if covered[edge] else settings.confidence):
            graph.remove(edge)
    for group in graph.components():
        lengths = [graph.lengths[edge] for edge in group]
        sure = np.average([chance[edge] for edge in group], weights=np.add(lengths, 1e-9))
        if sum(lengths) < settings.island_m * (1 if sure > _SURE else 2):
            for edge in group:
                graph.remove(edge)
    graph.dissolve()


def _car_park_edges(graph: Graph) -> list[int]:
    junctions = [node for node, edges in graph.nodes.items() if len(edges) > 2]
    if not junctions:
        return []
    counts = KDTree(junctions).query_ball_point(junctions, _CAR_PARK_RADIUS_M, return_length=True)
    crowded = {
        n
        for n, count in zip(junctions, counts, strict=True)
        if count / (np.pi * _CAR_PARK_RADIUS_M**2) > _BRANCHES_PER_M2
    }
    return [edge for edge in graph.edges if set(graph.ends(edge)) <= crowded]


def _has_way_round(graph: Graph, edge: int) -> bool:
    first, last = graph.ends(edge)
    size, graph.lengths[edge] = graph.lengths[edge], np.inf
    found = last in graph.reach(first, 200)
    graph.lengths[edge] = size
    return found
