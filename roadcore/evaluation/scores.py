"""Scores lines against a reference: completeness, correctness, quality and APLS."""

from itertools import pairwise

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra
from shapely.geometry.base import BaseGeometry
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask
from roadcore.geo import Grid
from roadcore.graph.matching import share_near
from roadcore.graph.network import Graph

_STUB_PX = 8
_SPACING_M = 50.0
"""The most that control points lie apart along an edge."""
_SHORTEST_PATH_M = 10.0
_MOST_SOURCES = 2000


def matched_share(lines: Array, others: Array, within_m: float) -> float:
    """Return the share of the lines' length that lies near the others. No lines at all are all matched."""
    lengths = shapely.length(lines)
    return float(np.average(share_near(lines, others, within_m), weights=lengths)) if lengths.sum() else 1.0


def quality(completeness: float, correctness: float) -> float:
    """Return Q: matched length as a share of all the length that either side has."""
    both = completeness * correctness
    return both / (completeness + correctness - both) if both else 0.0


def line_scores(found: Array, reference: Array, within_m: float = 4.0) -> dict[str, float]:
    """Score shapely lines in metres against a reference, by length.

    `completeness` is the share of the reference that has a found line within `within_m`, and `correctness` the share
    of what was found that has a reference line as near. `quality` is matched length over matched, missed and false
    length together (Manandhar et al. 2019, Eq. 2 to 4).

    >>> reference = shapely.linestrings([[(0, 0), (100, 0)], [(0, 50), (100, 50)]])
    >>> line_scores(reference[:1], reference)
    {'completeness': 0.5, 'correctness': 1.0, 'quality': 0.5}
    """
    complete, correct = matched_share(reference, found, within_m), matched_share(found, reference, within_m)
    return {
        "completeness": complete,
        "correctness": correct,
        "quality": quality(complete, correct),
    }


def label_lines(label: Mask, grid: Grid) -> Array:
    """Return a label's skeleton, less dead ends under 8 pixels. Pixel stairs, which add length, are removed."""
    from roadcore.centerline.skeleton import trace_skeleton  # every report clips lines, and need not load Numba

    graph = Graph(grid.to_map(line - 1) for line in trace_skeleton(np.pad(skeletonize(label), 1)))
    graph.dissolve()
    for edge in graph.dangling_edges():
        if graph.lengths[edge] < _STUB_PX * grid.pixel_m:
            graph.remove(edge)
    graph.dissolve()
    return np.asarray(shapely.simplify(graph.lines(), grid.pixel_m))


def clip_lines(lines: Array, area: BaseGeometry) -> Array:
    """Return the parts of lines inside an area. Lines wholly inside are left as they are."""
    lines = np.array(lines, object)
    shapely.prepare(area)
    lines = lines[shapely.intersects(area, lines)]
    crossing = ~shapely.contains(area, lines)
    parts = shapely.get_parts(shapely.intersection(lines[crossing], area))
    return np.concatenate([lines[~crossing], parts[shapely.length(parts) > 0]])


def apls(found: Array, reference: Array, snap_m: float = 4.0) -> float:
    """Score from 0 to 1 how well routes through the found lines match those through the reference.

    Control points are put along one network and snapped, within `snap_m`, to the other. Each pair of them loses the
    relative difference between its two shortest routes, or 1 if the other network has none. The score is the harmonic
    mean of both directions. On large networks, routes start from a fixed sample of 2,000 control points.

    Both arrays hold shapely lines in metres that meet at their ends. A short break costs much:

    >>> whole = shapely.linestrings([[(0, 0), (200, 0)]])
    >>> broken = shapely.linestrings([[(0, 0), (98, 0)], [(102, 0), (200, 0)]])
    >>> round(apls(whole, whole), 2), round(apls(broken, whole), 2)
    (1.0, 0.57)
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
    nearest_along = shapely.line_locate_point(others[nearest], points[snapped])
    source_matrix, own = _with_points(source, edge, along)
    target_matrix, placed = _with_points(target, nearest, nearest_along)
    twin = np.full(len(points), -1)  # each control point's number in the target, or -1 if it has none
    twin[snapped] = placed
    starts = np.random.default_rng(0).permutation(len(points))[:_MOST_SOURCES]
    penalty, count = 0.0, 0
    for chunk in np.array_split(starts, len(starts) // 200 + 1):
        true = dijkstra(source_matrix, directed=False, indices=own[chunk])[:, own]
        got = dijkstra(target_matrix, directed=False, indices=twin[chunk].clip(0))[:, twin]
        got[twin[chunk] < 0] = np.inf
        got[:, twin < 0] = np.inf
        counted = np.isfinite(true) & (true >= _SHORTEST_PATH_M)
        penalty += np.minimum(1, np.abs(true[counted] - got[counted]) / true[counted]).sum()
        count += int(counted.sum())
    return float(1 - penalty / count) if count else 0.0


def _control_points(graph: Graph) -> tuple[Array, Array]:
    """Return the edge, and the distance along it, of each node and of points spread between them."""
    places, seen = [], set()
    for index, (edge, size) in enumerate(graph.lengths.items()):
        for node, along in zip(graph.ends(edge), (0.0, size), strict=True):
            if node not in seen:
                seen.add(node)
                places.append((index, along))
        if size >= 0.75 * _SPACING_M:
            pieces = max(int(np.ceil(size / _SPACING_M)), 2)
            places += [(index, along) for along in np.linspace(0, size, pieces + 1)[1:-1]]
    edges, alongs = zip(*places, strict=True)
    return np.array(edges), np.array(alongs)


def _with_points(graph: Graph, edges: Array, along: Array) -> tuple[csr_array, Array]:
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
            length = max(stop - start, 1e-9)  # in a sparse matrix, 0 would be no link
            links[a, b] = min(length, links.get((a, b), np.inf))
    total = len(numbers) + len(edges)
    ends = np.array(list(links), np.int32).T
    return coo_array((list(links.values()), ends), shape=(total, total)).tocsr(), inserted
