"""Finds the aisles of car parks among detected lines.

An aisle looks like a street, and a model may be as sure of it as of one. What gives it away is its layout: it is short,
it has a parallel line on each side at the spacing of two rows of cars, and the ground between them is paved as it is.
The lanes of a dense quarter may be as close, but have roofs between them. A boulevard's carriageways run on far longer.
The limits were set on the training pictures of Las Vegas.
"""

from itertools import compress

import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.graph.network import Graph
from roadcore.graph.polylines import as_shapes, heading, left_of, stations
from roadcore.probability import RoadProbability
from roadcore.segmentation.across import along_lines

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
