"""Removes detected lines that are not roads (after Manandhar et al. 2019, section 3.2.2).

The paper removes whatever lies on a roof, in vegetation or shadow, or in a car park. Real roads run under trees too,
so here those signs only raise the probability that a line needs. The thresholds were set by hand.

A car park's aisle looks like a street. What gives it away is its layout: it is short, it has a parallel line on each
side at the spacing of two rows of cars, and the ground between them is paved as it is. The lanes of a dense quarter may
be as close, but have roofs between them, and a boulevard's carriageways run on far longer. Those limits were set on the
training pictures of Las Vegas.
"""

from functools import partial
from itertools import compress

import networkx as nx
import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.graph.network import Graph
from roadcore.graph.polylines import as_shapes, heading, left_of, stations
from roadcore.probability import COVER, LINE, ROOF, SHADOW, VEGETATION, RoadProbability
from roadcore.profiles import along_lines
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
_LONGEST_M = 220
"""An aisle, with all that carries it straight on, is no longer than this."""
_SHORTEST_M = 12
_SPACING_M, _SPACING_TOLERANCE_M = 18, 7
"""Two bays of 5.5 m and an aisle of 7 m."""
_STEP_M = 5
_PARALLEL = np.cos(np.radians(30))
_FLANKED_SHARE = 0.4
_HEADING_OVER_M = 15
_BAYS_M = np.array([-9, -7, -5, 5, 7, 9])
_SAME_PAVING = 32
"""In grey levels: the most that any band's median on the bays may differ from that on the aisle."""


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
    road_probability = dict(zip(graph.edges, weighed[:, 0], strict=True))
    is_covered = weighed[:, 1] > _COVERED_SHARE
    needed = dict(zip(graph.edges, np.where(is_covered, _SURE, settings.confidence), strict=True))
    if settings.car_parks:
        _thin_out(graph, parking_aisles(graph, probability), dead_ends_too=True)
        _thin_out(
            graph, [edge for edge in _crowded_edges(graph) if road_probability[edge] < _SURE], dead_ends_too=False
        )
    for edge in graph.dangling_edges():
        if road_probability[edge] < needed[edge]:
            graph.remove(edge)
    _remove_islands(graph, road_probability, settings.island_m)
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


def _remove_islands(graph: Graph, probability: dict[int, float], shortest_m: float) -> None:
    for group in graph.components():
        lengths = [graph.lengths[edge] for edge in group]
        is_sure = np.average([probability[edge] for edge in group], weights=np.add(lengths, 1e-9)) > _SURE
        if sum(lengths) < (shortest_m if is_sure else _DOUBTFUL_ISLAND * shortest_m):
            for edge in group:
                graph.remove(edge)


def parking_aisles(graph: Graph, probability: RoadProbability) -> list[int]:
    """Return the edges that are the inner aisles of a car park. The road round its rim is not among them."""
    edges = [edge for edge, metres in graph.lengths.items() if _SHORTEST_M < metres < _LONGEST_M]
    edges = _with_neighbours(graph, edges, sides=2)
    edges = [edge for edge in edges if _straight_on_m(graph, edge) < _LONGEST_M]
    edges = _with_neighbours(graph, edges, sides=1)  # one alone is more often a carriageway between two others
    if not edges:
        return []
    lines = [graph.edges[edge] for edge in edges]
    contrasts = along_lines("bays", _contrast_with_bays, lines, probability, reach_m=_BAYS_M.max() + 1)
    return list(compress(edges, contrasts < _SAME_PAVING))


def _with_neighbours(graph: Graph, edges: list[int], sides: int) -> list[int]:
    """Keep the edges that have others of them alongside, at an aisle's spacing, on at least so many sides."""
    if not edges:
        return []
    along = stations(as_shapes([graph.edges[edge] for edge in edges]), _STEP_M)
    tree, neighbours = KDTree(along.xy), np.zeros(len(along.xy), int)
    for leftward_m in (_SPACING_M, -_SPACING_M):
        beside = along.xy + leftward_m * left_of(along.tangent)
        off_m, nearest = tree.query(beside, distance_upper_bound=_SPACING_TOLERANCE_M)
        theirs = along.tangent[np.minimum(nearest, len(beside) - 1)]
        neighbours += np.isfinite(off_m) & (np.abs((theirs * along.tangent).sum(1)) > _PARALLEL)
    return list(compress(edges, along.mean(neighbours >= sides) > _FLANKED_SHARE))


def _straight_on_m(graph: Graph, edge: int) -> float:
    """Return the length of an edge and of those that carry it straight on, up to too long for an aisle."""
    passed, total_m = {edge}, graph.lengths[edge]
    for node in graph.ends(edge):
        last = edge
        while total_m < _LONGEST_M:
            onward = -heading(graph.leaving(node, last), _HEADING_OVER_M)
            ahead = (
                other
                for other in graph.nodes[node]
                if other not in passed and heading(graph.leaving(node, other), _HEADING_OVER_M) @ onward > _PARALLEL
            )
            if (following := next(ahead, None)) is None:
                break
            first, second = graph.ends(following)
            last, node = following, second if first == node else first
            passed.add(following)
            total_m += graph.lengths[following]
    return total_m


def _contrast_with_bays(lines: Array, probability: RoadProbability) -> Array:
    """Return how far the colour beside each line is from its own. Medians leave the cars out."""
    contrasts = []
    for line in lines:
        along = stations(np.array([line]), 1.0)
        bays = along.xy + _BAYS_M[:, None, None] * left_of(along.tangent)
        patch = probability.around(shapely.get_coordinates(line), _BAYS_M.max(), colour=True)
        colours = np.asarray(patch.rgb)
        on_aisle, on_bays = (np.median(patch.at(colours, xy).reshape(-1, 3), axis=0) for xy in (along.xy, bays))
        contrasts.append(np.abs(on_bays - on_aisle).max())
    return np.array(contrasts)
