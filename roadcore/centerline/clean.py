"""Makes a skeleton into streets: no stubs, one node for a crossroads, straight arms, smooth lines.

Points are x, y and the road's radius.
"""

import numpy as np

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.segmentation.evidence import Evidence

_MERGE_RADII, _CROSSING_RADII = 1.25, 3.0


def prune_stubs(graph: Graph, stub_m: float, evidence: Evidence) -> None:
    """Remove dead ends too short to be roads, and loops too small to go round anything."""
    for _ in range(4):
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
        return bool(size < 5 * radius)
    tips = [node for node in (first, last) if graph.degree(node) == 1]
    if not tips or size >= max(stub_m, 2 * radius):
        return False
    tip = graph.leaving(tips[0], edge)[0]
    leaves_image = not evidence.around(tip[:2], tip[2] + evidence.grid.pixel_m).valid.all()
    return bool(size < 1.5 * radius or len(tips) == 2 or not leaves_image)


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
            graph.add(
                np.vstack([*[centre] * (first in members), graph.edges[edge], *[centre] * (last in members)]), edge
            )
    graph.dissolve()


def _is_crossing(graph: Graph, link: int) -> bool:
    """Tell whether two roads run straight through a link: the skeleton of a slanting crossroads is two forks."""
    radius = graph.edges[link][:, 2].max()
    spans = np.array([2, 6]) * radius
    one, other = (
        [polylines.at(graph.leaving(node, edge), spans)[:, :2] for edge in graph.nodes[node] if edge != link]
        for node in graph.ends(link)
    )

    def in_line(arm: Array, opposite: Array) -> bool:
        across = polylines.left_of(polylines.unit(arm[1] - opposite[1]))
        return bool(np.abs((np.array([arm[0], opposite[0]]) - arm[1]) @ across).max() < 0.4 * radius)

    return len(one) == len(other) == 2 and any(all(map(in_line, one, arms)) for arms in (other, other[::-1]))


def straighten_junctions(graph: Graph) -> None:
    """Move each junction to where its arms point. A skeleton bends towards a side road; a street does not."""
    for node in [node for node, edges in graph.nodes.items() if len(edges) > 2 and len(set(edges)) == len(edges)]:
        arms = {edge: graph.leaving(node, edge) for edge in graph.nodes[node]}
        old = next(iter(arms.values()))[0]
        radius = max(points[0, 2] for points in arms.values())
        normal_matrix, pull, cuts = 0.05 * np.eye(2), np.zeros(2), {}
        for edge, points in arms.items():
            cuts[edge] = cut = min(1.6 * radius, 0.45 * graph.lengths[edge])
            span = min(2.5 * radius, graph.lengths[edge] - cut)
            near, far = polylines.at(points, np.array([cut, cut + span]))[:, :2]
            across = polylines.left_of(polylines.unit(far - near))
            weight = np.outer(across, across) * span / (2.5 * radius)
            normal_matrix, pull = normal_matrix + weight, pull + weight @ (near - old[:2])
        shift = np.linalg.solve(normal_matrix, pull)
        centre = np.append(old[:2] + shift * min(1, radius / max(np.hypot(*shift), 1e-9)), radius)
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
    rest = _from(points, min(1.5 * radius, 0.35 * graph.lengths[edge]))
    outward = -polylines.heading(rest, max(3 * radius, 8 * step))
    ray = rest[0, :2] + np.arange(1, int(5 * radius / step) + 6)[:, None] * step * outward
    patch = evidence.around(ray, 0)
    on_road = patch.at(patch.line, ray) > threshold
    if on_road.all() or not on_road[0]:
        return
    stop = int(on_road.argmin())
    last = stop - 1 - (int(radius / step) if patch.at(patch.valid, ray[stop : stop + 4]).all() else 0)
    graph.add(np.vstack([np.append(ray[last], radius), rest]) if last >= 0 else rest, edge)


def _from(points: Array, along: float) -> Array:
    """Return the line from some distance on."""
    later = polylines.distances(points) > along + 1e-6
    later[-1] = True
    return np.vstack([polylines.at(points, np.array([along])), points[later]])


def smooth_edges(graph: Graph, pixel_m: float) -> None:
    """Space each edge's points a pixel apart, and smooth them over about the road's width."""
    for edge, points in list(graph.edges.items()):
        sigma = min(max(3.0, 1.3 * np.median(points[:, 2]) / pixel_m), graph.lengths[edge] / pixel_m / 10 + 0.1)
        even = polylines.resample(points, pixel_m)
        even[:, :2] = polylines.smooth(even[:, :2], sigma)
        graph.add(even, edge)
