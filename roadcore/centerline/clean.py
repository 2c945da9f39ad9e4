"""Makes a skeleton into streets: no stubs, one node for a crossroads, straight arms, smooth lines.

Points are x, y and the road's radius, half its width, in metres. What thinning makes up grows with the road, so most
lengths here are in radii. They were set by hand. Every function changes the graph in place.
"""

import numpy as np

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.segmentation.evidence import Evidence

_PRUNING_ROUNDS = 4
"""Removing stubs may leave new ones."""
_LEAST_LOOP_RADII = 5
_BUMP_RADII = 1.5
"""A dead end shorter than this is a bump in the road's edge, even where the imagery ends."""
_MERGE_RADII = 1.25
"""Two junctions are one if the link between them is shorter than this many times the sum of their radii."""
_CROSSING_RADII = 3.0
"""The same, if two roads run straight through the link."""
_IN_LINE_RADII = 0.4
_BENT_RADII = 1.6
"""How far from a junction the skeleton is bent by it."""
_AIM_RADII = 2.5
"""The length of arm, beyond the bent part, that says where it points."""
_STIFFNESS = 0.05
"""How firmly a junction holds its place, where each arm pulls by up to 1."""
_TIP_RADII = 1.5
"""How far from a dead end the skeleton curls towards a corner."""
_SMOOTHING_RADII = 1.3


def prune_stubs(graph: Graph, stub_m: float, evidence: Evidence) -> None:
    """Remove dead ends too short to be roads, and loops too small to go round anything."""
    for _ in range(_PRUNING_ROUNDS):
        stubs = [edge for edge in graph.edges if _is_stub(graph, edge, stub_m, evidence)]
        for edge in stubs:
            graph.remove(edge)
        graph.dissolve()
        if not stubs:
            return


def _is_stub(graph: Graph, edge: int, stub_m: float, evidence: Evidence) -> bool:
    points, size, (first, last) = graph.edges[edge], graph.lengths[edge], graph.ends(edge)
    radius = points[:, 2].max()
    if first == last:
        return bool(size < _LEAST_LOOP_RADII * radius)
    tips = [node for node in (first, last) if graph.degree(node) == 1]
    if not tips or size >= max(stub_m, 2 * radius):
        return False
    x, y, tip_radius = graph.leaving(tips[0], edge)[0]
    leaves_image = not evidence.around(np.array([x, y]), tip_radius + evidence.grid.pixel_m).valid.all()
    return bool(size < _BUMP_RADII * radius or len(tips) == 2 or not leaves_image)


def merge_junctions(graph: Graph) -> None:
    """Make one node of junctions that lie within the same patch of road."""

    def is_inside(edge: int) -> bool:
        radii = graph.lengths[edge] / (graph.edges[edge][0, 2] + graph.edges[edge][-1, 2])
        if min(map(graph.degree, graph.ends(edge))) < 3:
            return False
        return bool(radii < _MERGE_RADII or (radii < _CROSSING_RADII and _is_crossing(graph, edge)))

    for group in graph.components(filter(is_inside, graph.edges)):
        members = {node: graph.leaving(node, edge)[0] for edge in group for node in graph.ends(edge)}
        cluster = np.array(list(members.values()))
        centre = cluster.mean(0)
        spread = np.hypot(*(cluster - centre)[:, :2].T).max()
        if spread > _CROSSING_RADII * centre[2]:
            continue  # a ladder of rungs, not one junction
        centre[2] = max(cluster[:, 2].max(), 0.6 * (centre[2] + spread))
        for edge in group:
            graph.remove(edge)
        for edge in {edge for node in members for edge in graph.nodes.get(node, ())}:
            first, last = graph.ends(edge)
            before = [centre] if first in members else []
            after = [centre] if last in members else []
            graph.add(np.vstack([*before, graph.edges[edge], *after]), edge)
    graph.dissolve()


def _is_crossing(graph: Graph, link: int) -> bool:
    """Tell whether two roads run straight through a link: the skeleton of a slanting crossroads is two forks."""
    radius = graph.edges[link][:, 2].max()
    spans = np.array([2, 6]) * radius

    def arms_at(node: Node) -> list[Array]:
        return [polylines.at(graph.leaving(node, edge), spans)[:, :2] for edge in graph.nodes[node] if edge != link]

    def in_line(arm: Array, opposite: Array) -> bool:
        (near, far), (opposite_near, opposite_far) = arm, opposite
        across = polylines.left_of(polylines.unit(far - opposite_far))
        off_line = (np.array([near, opposite_near]) - far) @ across
        return bool(np.abs(off_line).max() < _IN_LINE_RADII * radius)

    one, other = map(arms_at, graph.ends(link))
    if not len(one) == len(other) == 2:
        return False
    return all(map(in_line, one, other)) or all(map(in_line, one, reversed(other)))


def straighten_junctions(graph: Graph) -> None:
    """Move each junction to where its arms point. A skeleton bends towards a side road; a street does not."""
    without_loops = [node for node, edges in graph.nodes.items() if len(edges) > 2 and len(set(edges)) == len(edges)]
    for node in without_loops:
        _straighten(graph, node)


def _straighten(graph: Graph, node: Node) -> None:
    """Cut the bent part off each arm, and meet at the point nearest, by least squares, to the lines of the rest."""
    arms = {edge: graph.leaving(node, edge) for edge in graph.nodes[node]}
    radius = max(points[0, 2] for points in arms.values())
    cuts = {edge: min(_BENT_RADII * radius, 0.45 * graph.lengths[edge]) for edge in arms}
    matrix, pull = _STIFFNESS * np.eye(2), np.zeros(2)
    for edge, points in arms.items():
        span = min(_AIM_RADII * radius, graph.lengths[edge] - cuts[edge])
        near, far = polylines.at(points, np.array([cuts[edge], cuts[edge] + span]))[:, :2]
        across = polylines.left_of(polylines.unit(far - near))
        weight = np.outer(across, across) * span / (_AIM_RADII * radius)
        matrix += weight
        pull += weight @ (near - node)
    shift = np.linalg.solve(matrix, pull)
    shift *= min(1, radius / max(np.hypot(*shift), 1e-9))  # it stays on the road
    centre = np.append(node + shift, radius)
    for edge, points in arms.items():
        graph.add(np.vstack([centre, _from(points, cuts[edge])]), edge)


def finish_dead_ends(graph: Graph, evidence: Evidence, threshold: float) -> None:
    """Redraw each tip straight: to the edge of the imagery if the road leaves it, else to a radius from its end."""
    step, tips = evidence.grid.pixel_m / 2, graph.dead_ends()
    for group in evidence.groups(np.array(tips).reshape(-1, 2)):
        for index in group:
            _finish(graph, tips[index], evidence, threshold, step)


def _finish(graph: Graph, tip: Node, evidence: Evidence, threshold: float, step: float) -> None:
    edge = graph.nodes[tip][0]
    points = graph.leaving(tip, edge)
    radius = float(np.median(polylines.at(points, np.linspace(0, 30, 9))[:, 2]))
    rest = _from(points, min(_TIP_RADII * radius, 0.35 * graph.lengths[edge]))
    outward = -polylines.heading(rest, max(3 * radius, 8 * step))
    steps = np.arange(1, int(5 * radius / step) + 6)
    ray = rest[0, :2] + steps[:, None] * step * outward
    patch = evidence.around(ray, 0)
    on_road = patch.at(patch.line, ray) > threshold
    if on_road.all() or not on_road[0]:
        return
    stop = int(on_road.argmin())
    ends_in_image = patch.at(patch.valid, ray[stop : stop + 4]).all()
    last = stop - 1 - (int(radius / step) if ends_in_image else 0)
    graph.add(np.vstack([np.append(ray[last], radius), rest]) if last >= 0 else rest, edge)


def _from(points: Array, along: float) -> Array:
    """Return the line from some distance on."""
    later = polylines.distances(points) > along + 1e-6
    later[-1] = True
    return np.vstack([polylines.at(points, np.array([along])), points[later]])


def smooth_edges(graph: Graph, pixel_m: float) -> None:
    """Space each edge's points a pixel apart, and smooth them over about the road's width."""
    for edge, points in list(graph.edges.items()):
        by_width = max(3.0, _SMOOTHING_RADII * np.median(points[:, 2]) / pixel_m)
        by_length = graph.lengths[edge] / pixel_m / 10 + 0.1
        sigma = min(by_width, by_length)
        even = polylines.resample(points, pixel_m)
        even[:, :2] = polylines.smooth(even[:, :2], sigma)
        graph.add(even, edge)
