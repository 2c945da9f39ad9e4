"""`centerlines`: from road probability to lines.

The skeleton's edges are centred and smoothed, with straight arms and tips. Points are x, y and the road's radius, in
metres. Lengths here are in radii, and were set by hand. An edge's shape follows from itself and the edges that it
meets, in no particular order, so any part of a city can be shaped alone.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import geopandas as gpd
import numpy as np

from roadcore.arrays import Array
from roadcore.centerline.fast_marching import march_line
from roadcore.centerline.skeleton import merge_junctions, prune_stubs, skeleton_graph
from roadcore.config import sections
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.parallel import bounding_box, boxes_of, map_jobs
from roadcore.probability import RoadProbability, checked
from roadcore.provenance import Provenance, with_provenance
from roadcore.settings import Centerline

_PLACERS: dict[str, Callable[[Array, RoadProbability, Centerline], Array]] = {
    "fast_marching": march_line,
    "thinning": lambda points, *_: points,
}
"""How each value of the setting `centerline.method` moves an edge of the skeleton."""
_SLACK_PX = 12
_BENT_RADII = 1.6
"""How far from a junction the skeleton is bent by it."""
_AIM_RADII = 2.5
"""The length of arm, beyond the bent part, that says where it points."""
_STIFFNESS = 0.05
"""How firmly a junction holds its place, where each arm pulls by up to 1."""
_TIP_RADII = 1.5
"""How far from a dead end the skeleton curls towards a corner."""
TIP_REACH_RADII = 5
"""How far beyond a tip the road's end is looked for."""
_SMOOTHING_RADII = 1.3
_NODE_DECIMALS = 3
"""Two machines that work out one junction must agree on it exactly."""


def centerlines(roads: RoadProbability, *, method: str = "fast_marching", **options: Any) -> gpd.GeoDataFrame:
    """Trace the middle of each road, as lines that run from junction to junction and share their ends exactly.

    Args:
        roads: The road probability.
        method: `fast_marching` (Zhou, Sun and Fu 2019) follows the ridge of the road. `thinning` keeps the skeleton.
        options: The [settings](settings.md) of `centerline`, such as `threshold`.

    Returns:
        Lines in the CRS of `roads`, with a point about every metre, and `source`, which is `detected`.

    >>> from affine import Affine
    >>> mask = np.zeros((40, 60), bool)
    >>> mask[17:24] = True
    >>> roads = RoadProbability(mask, transform=Affine(1, 0, 500_000, 0, -1, 40), crs="EPSG:32631")
    >>> centerlines(roads).length.round(-1).tolist()
    [60.0]
    """
    (settings,) = sections(options | {"method": method}, Centerline)
    lines = gpd.GeoDataFrame(geometry=extract_centerlines(checked(roads), settings).lines(), crs=roads.crs)
    return with_provenance(lines.assign(source="detected"), Provenance(roads, roads.imagery))


def extract_centerlines(probability: RoadProbability, settings: Centerline) -> Graph:
    """Return the roads in the probability as one graph in its CRS, with a point of x and y about every metre.

    The probability is thresholded and thinned, block by block. The whole skeleton is then rid of stubs, and of
    crossroads split in two, which settles what is joined to what. Last, each block shapes the edges that it owns: fast
    marching moves them to the middle of the road (Zhou, Sun and Fu 2019, section 2.2), and the bends that thinning
    makes near junctions and tips are undone. Edges run from junction to junction.
    """
    jobs = _shaping_jobs(_cleaned_skeleton(probability, settings), probability, settings)
    shaped = map_jobs("shape", jobs)
    del jobs  # and with them the skeleton, which is larger than the result
    return Graph(Graph(line for lines in shaped for line in lines).in_standard_order())


def _cleaned_skeleton(probability: RoadProbability, settings: Centerline) -> list[Array]:
    graph, at_edge = skeleton_graph(probability, settings)
    prune_stubs(graph, settings.stub_m, at_edge)
    merge_junctions(graph)
    prune_stubs(graph, settings.stub_m, at_edge)
    return graph.in_standard_order()


def _shaping_jobs(lines: list[Array], probability: RoadProbability, settings: Centerline) -> list[partial[list[Array]]]:
    """Give each block the edges that it owns, and those that meet them."""
    ends = [(node_at(points[0]), node_at(points[-1])) for points in lines]
    meeting: dict[Node, list[int]] = {}
    for index, nodes in enumerate(ends):
        for node in nodes:
            meeting.setdefault(node, []).append(index)
    boxes, jobs = boxes_of(lines), []
    for own in probability.by_block(boxes):
        needed = sorted({other for index in own for node in ends[index] for other in meeting[node]})
        given = [lines[index] for index in needed]
        reach_m = TIP_REACH_RADII * max(points[:, 2].max() for points in given) + _SLACK_PX * probability.grid.pixel_m
        near = probability.near_ground(bounding_box(boxes[needed], reach_m))
        jobs.append(partial(_shape, given, np.searchsorted(needed, own).tolist(), near, settings))
    return jobs


def _shape(lines: list[Array], own: list[int], probability: RoadProbability, settings: Centerline) -> list[Array]:
    place = _PLACERS[settings.method]
    graph = Graph(smoothed(place(points, probability, settings), probability.grid.pixel_m) for points in lines)
    shaped = with_straight_ends(graph, own, probability, settings.threshold)
    return [polylines.resample(points[:, :2], 1.0) for points in shaped]


def smoothed(points: Array, pixel_m: float) -> Array:
    """Space an edge's points a pixel apart, and smooth them over about the road's width."""
    by_width = max(3.0, _SMOOTHING_RADII * polylines.median(points[:, 2]) / pixel_m)
    by_length = polylines.length(points) / pixel_m / 10 + 0.1
    even = polylines.resample(points, pixel_m)
    even[:, :2] = polylines.smooth(even[:, :2], min(by_width, by_length))
    return even


def with_straight_ends(graph: Graph, edges: list[int], probability: RoadProbability, threshold: float) -> list[Array]:
    """Return some edges with their junctions moved to where the arms point, and their tips redrawn straight.

    A skeleton bends towards a side road, and curls at a dead end. A street does neither. The graph must hold every edge
    that meets these, and is not changed.
    """
    junction = cache(lambda node: _meeting_point(graph, node))
    lines = []
    for edge in edges:
        points = graph.edges[edge]
        for node in graph.ends(edge):
            if graph.degree(node) > 2 and (centre := junction(node)) is not None:
                points = np.vstack([centre, _from(points, _bent_m(graph, edge, centre[2]))])
            points = points[::-1]
        for node in graph.ends(edge):
            points = (_with_straight_tip(points, probability, threshold) if graph.degree(node) == 1 else points)[::-1]
        lines.append(points)
    return lines


def _bent_m(graph: Graph, edge: int, radius: float) -> float:
    return min(_BENT_RADII * radius, 0.45 * graph.lengths[edge])


def _meeting_point(graph: Graph, node: Node) -> Array | None:
    """Return the point nearest, by least squares, to the lines of a junction's arms beyond their bent parts.

    A junction with a loop stays as it is.
    """
    arms = {edge: graph.leaving(node, edge) for edge in graph.nodes[node]}
    if len(arms) < graph.degree(node):
        return None
    radius = max(points[0, 2] for points in arms.values())
    matrix, pull = _STIFFNESS * np.eye(2), np.zeros(2)
    for edge, points in arms.items():
        bent = _bent_m(graph, edge, radius)
        span = min(_AIM_RADII * radius, graph.lengths[edge] - bent)
        near, far = polylines.at(points[:, :2], np.array([bent, bent + span]))
        across = polylines.left_of(polylines.unit(far - near))
        weight = across[:, None] * across * (span / (_AIM_RADII * radius))
        matrix += weight
        pull += weight @ (near - node)
    shift = np.linalg.solve(matrix, pull)
    shift *= min(1, radius / max(np.hypot(*shift), 1e-9))  # it stays on the road
    return np.append((node + shift).round(_NODE_DECIMALS), radius)


def _with_straight_tip(points: Array, probability: RoadProbability, threshold: float) -> Array:
    """Redraw a line's start: to the edge of the imagery if the road leaves it, else to a radius from the road's end."""
    step = probability.grid.pixel_m / 2
    radius = polylines.median(polylines.at(points, np.linspace(0, 30, 9))[:, 2])
    rest = _from(points, min(_TIP_RADII * radius, 0.35 * polylines.length(points)))
    outward = -polylines.heading(rest, max(3 * radius, 8 * step))
    steps = np.arange(1, int(TIP_REACH_RADII * radius / step) + 6)
    ray = rest[0, :2] + steps[:, None] * step * outward
    patch = probability.around(ray, 0)
    on_road = patch.at(patch.line, ray) > threshold
    if on_road.all() or not on_road[0]:
        return points
    stop = int(on_road.argmin())
    ends_in_image = patch.at(patch.valid, ray[stop : stop + 4]).all()
    last = stop - 1 - (int(radius / step) if ends_in_image else 0)
    return np.vstack([np.append(ray[last], radius), rest]) if last >= 0 else rest


def _from(points: Array, along: float) -> Array:
    """Return the line from some distance on."""
    known = polylines.distances(points)
    later = min(int(known.searchsorted(along + 1e-6, "right")), len(points) - 1)
    return np.concatenate([polylines.at(points, np.array([along]), known), points[later:]])
