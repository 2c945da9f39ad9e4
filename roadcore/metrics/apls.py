"""Average path length similarity, as CosmiQ defines it."""

from itertools import pairwise

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from roadcore.arrays import Array
from roadcore.graph.network import Graph

_SPACING_M, _SHORTEST_PATH_M = 50.0, 10.0
_MOST_SOURCES = 2000


def apls(found: Array, reference: Array, snap_m: float = 4.0) -> float:
    """Return the harmonic mean of both directions. Lines are in metres and meet at their ends.

    On large networks, paths start from a fixed sample of 2,000 control points.
    """
    if not len(found) or not len(reference):
        return float(len(found) == len(reference))
    one, other = Graph.of(found), Graph.of(reference)
    one.dissolve()
    other.dissolve()
    there, back = _one_way(one, other, snap_m), _one_way(other, one, snap_m)
    return 2 * there * back / (there + back) if there + back else 0.0


def _one_way(source: Graph, target: Graph, snap_m: float) -> float:
    lines, others = source.lines(), target.lines()
    edge, along = _control_points(source)
    points = shapely.line_interpolate_point(lines[edge], along)
    snapped, nearest = shapely.STRtree(others).query_nearest(points, max_distance=snap_m, all_matches=False)
    here, own = _with_points(source, edge, along)
    there, placed = _with_points(target, nearest, shapely.line_locate_point(others[nearest], points[snapped]))
    twin = np.full(len(points), -1)
    twin[snapped] = placed
    starts = np.random.default_rng(0).permutation(len(points))[:_MOST_SOURCES]
    penalty, count = 0.0, 0
    for chunk in np.array_split(starts, len(starts) // 200 + 1):
        true = dijkstra(here, directed=False, indices=own[chunk])[:, own]
        got = dijkstra(there, directed=False, indices=twin[chunk].clip(0))[:, twin]
        got[twin[chunk] < 0], got[:, twin < 0] = np.inf, np.inf
        counted = np.isfinite(true) & (true >= _SHORTEST_PATH_M)
        penalty += np.minimum(1, np.abs(true[counted] - got[counted]) / true[counted]).sum()
        count += int(counted.sum())
    return float(1 - penalty / count) if count else 0.0


def _control_points(graph: Graph) -> tuple[Array, Array]:
    places, seen = [], set()
    for index, (edge, size) in enumerate(graph.lengths.items()):
        for node, along in zip(graph.ends(edge), (0.0, size), strict=True):
            if node not in seen:
                seen.add(node)
                places.append((index, along))
        if size >= 0.75 * _SPACING_M:
            places += [
                (index, along) for along in np.linspace(0, size, max(int(np.ceil(size / _SPACING_M)), 2) + 1)[1:-1]
            ]
    table = np.array(places)
    return table[:, 0].astype(int), table[:, 1]


def _with_points(graph: Graph, edges: Array, along: Array) -> tuple[coo_array, Array]:
    """Return the graph as a matrix with points put into its edges, and those points' numbers."""
    numbers = {node: number for number, node in enumerate(graph.nodes)}
    inserted = np.arange(len(edges)) + len(numbers)
    stops: dict[int, list[tuple[float, int]]] = {}
    for index, where, number in zip(edges.tolist(), along.tolist(), inserted.tolist(), strict=True):
        stops.setdefault(index, []).append((where, number))
    links: dict[tuple[int, int], float] = {}
    for index, (edge, size) in enumerate(graph.lengths.items()):
        first, last = graph.ends(edge)
        chain = [(0.0, numbers[first]), *sorted(stops.get(index, [])), (size, numbers[last])]
        for (start, a), (stop, b) in pairwise(chain):
            links[a, b] = min(max(stop - start, 1e-9), links.get((a, b), np.inf))
    total = len(numbers) + len(edges)
    return coo_array((list(links.values()), np.array(list(links), np.int32).T), shape=(total, total)).tocsr(), inserted
