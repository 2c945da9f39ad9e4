"""The gap repair stage. Its thresholds were set by hand."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.blocks import Nearby, boxes_of, extent
from roadcore.gaps.candidates import Candidate, NetworkPoints, candidates_from, context_m
from roadcore.gaps.join import Bridge, Gap, Join
from roadcore.gaps.methods import ON_IMAGERY, ON_MASKS, GapMethod
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.parallel import map_jobs
from roadcore.probability import RoadProbability
from roadcore.settings import Gaps

_MARGIN_M, _MARGIN_SHARE = 6, 0.15
"""A path may stray from the box around its ends by this much, and by this share of the gap's length."""
_SMOOTHING_M = 3
_CONTACT_M = 2.0
"""A path that comes this near a road has met it."""
_END_POINTS = 3
"""So many points at each end of a path are bound to lie near the roads that it joins."""
_LEAST_DETOUR_M = 60
"""A road met on the way is worth joining only if it is at least this far off along the network."""
_CELL_M = 3
"""Two joins that pass through the same square of this side cross or coincide."""


def bridge_gaps(graph: Graph, probability: RoadProbability, settings: Gaps) -> list[shapely.LineString]:
    """Join dead ends to each other and to the sides of roads, in place. Return the joins.

    Tensor voting proposes a few places ahead of each dead end. The chosen method draws a path to each and scores it.
    Joins are then made best first, or in the method's own order, so that no dead end is used twice and no two
    joins cross.

    Args:
        graph: Centerlines in the probability's CRS with a point about every metre, as `extract_centerlines` gives them.
        probability: Road probability, ground cover and colour.
        settings: The method, the longest join, and the support that a geodesic join needs.
    """
    if settings.method == "none" or not graph.edges:
        return []
    method, joins = _method(probability, settings), []
    for _ in range(method.rounds):
        joins += (made := _repair_once(graph, probability, settings, method))
        if not made:
            break
    return joins


def _repair_once(
    graph: Graph, probability: RoadProbability, settings: Gaps, method: GapMethod
) -> list[shapely.LineString]:
    bridges = sorted(_bridges(graph, probability, settings), key=lambda bridge: (-bridge.score, bridge.tip))
    chosen = list(_without_conflicts(method.order(bridges, graph)))
    cuts: dict[int, list[int]] = {}
    for bridge in chosen:
        cuts.setdefault(bridge.edge, []).append(bridge.point)
    for edge, indexes in cuts.items():
        graph.split(edge, indexes)
    for bridge in chosen:
        graph.add(bridge.path)
    graph.dissolve()
    return [shapely.LineString(bridge.path) for bridge in chosen]


def _bridges(graph: Graph, probability: RoadProbability, settings: Gaps) -> Iterator[Bridge]:
    """Judge the joins from every dead end. Each block is given its own dead ends, and the network around them."""
    edges, lines = list(graph.edges), list(graph.edges.values())
    nearby, tips = Nearby(boxes_of(lines)), np.array(sorted(graph.dead_ends())).reshape(-1, 2)
    boxes, reach_m = np.hstack([tips, tips]), settings.reach_m
    jobs, contexts = [], []
    for own in probability.by_block(boxes):
        # A join between two dead ends is judged from only one of them, so the other's surroundings matter too.
        contexts.append(near := nearby.of(boxes[own], reach_m + max(context_m(reach_m), _LEAST_DETOUR_M)))
        pixels = probability.near_ground(extent(boxes[own], 2 * (reach_m + _MARGIN_M)))
        jobs.append(partial(_judge, [lines[index] for index in near], tips[own], pixels, settings))
    for near, bridges in zip(contexts, map_jobs("find gaps", jobs), strict=True):
        yield from (bridge._replace(edge=edges[near[bridge.edge]]) for bridge in bridges)


def _judge(lines: list[Array], tips: Array, probability: RoadProbability, settings: Gaps) -> list[Bridge]:
    network, method, bridges = NetworkPoints(Graph(lines)), _method(probability, settings), []
    for join in possible_joins(network, probability, settings, list(map(node_at, tips))):
        in_image = join.along(join.gap.patch.valid).all()
        if in_image and (score := method.score(join, settings)) > 0:
            candidate = join.gap.candidate
            edge, point = network.edge[candidate.target], network.index[candidate.target]
            bridges.append(Bridge(float(score), join.path, candidate.is_pair, int(edge), int(point)))
    return bridges


def _method(probability: RoadProbability, settings: Gaps) -> GapMethod:
    return (ON_MASKS if probability.is_mask else ON_IMAGERY)[settings.method]


def _without_conflicts(best_first: Iterable[Bridge]) -> Iterator[Bridge]:
    """Drop each join that uses a dead end, or crosses the ground, of a better one."""
    used_tips: set[Node] = set()
    used_cells: set[tuple[int, ...]] = set()
    for bridge in best_first:
        middle = polylines.resample(bridge.path, 0.5)[8:-8]  # joins may meet within 4 m of their ends
        cells = set(map(tuple, (middle // _CELL_M).astype(int).tolist()))
        if used_tips.isdisjoint(bridge.tips) and used_cells.isdisjoint(cells):
            used_tips.update(bridge.tips)
            used_cells.update(cells)
            yield bridge


def possible_joins(
    network: NetworkPoints, probability: RoadProbability, settings: Gaps, tips: list[Node] | None = None
) -> Iterator[Join]:
    """Yield a smooth path, not yet judged, across each gap that the method finds from some dead ends, or from all."""
    method = _method(probability, settings)
    for gap in _gaps(network, probability, settings.reach_m, network.graph.dead_ends() if tips is None else tips):
        path = method.path(gap, settings)
        if path is None:
            continue
        path = polylines.smooth(polylines.resample(path, 1.0), _SMOOTHING_M)
        path[[0, -1]] = gap.candidate.ends
        if join := _until_contact(Join(gap, path), network):
            yield join


def _gaps(network: NetworkPoints, probability: RoadProbability, reach_m: float, tips: list[Node]) -> Iterator[Gap]:
    """Yield each candidate with its patch. Of two dead ends that propose each other, the western does."""

    @cache
    def proposed_by(tip: Node) -> list[Candidate]:
        leaves_imagery = not probability.around(np.array(tip), 2 * probability.grid.pixel_m).valid.all()
        return [] if leaves_imagery else candidates_from(tip, network, reach_m)

    def is_left_to_other(candidate: Candidate) -> bool:
        other = node_at(candidate.ends[1])
        is_mutual = candidate.is_pair and any(node_at(theirs.ends[1]) == candidate.tip for theirs in proposed_by(other))
        return is_mutual and other < candidate.tip

    for group in probability.groups(np.array(tips).reshape(-1, 2)):
        for tip in (tips[index] for index in group):
            distinct = {node_at(candidate.ends[1]): candidate for candidate in reversed(proposed_by(tip))}
            for candidate in reversed(distinct.values()):
                if not is_left_to_other(candidate):
                    margin_m = _MARGIN_M + _MARGIN_SHARE * candidate.length_m
                    yield Gap(candidate, probability.around(candidate.ends, margin_m, colour=True))


def _until_contact(join: Join, network: NetworkPoints) -> Join | None:
    """End a path at the first road that it meets. None if that makes it another candidate, or no join at all."""
    candidate = join.gap.candidate
    distance, nearest = network.tree.query(join.path, distance_upper_bound=_CONTACT_M)
    touching = np.flatnonzero(np.isfinite(distance[_END_POINTS:-_END_POINTS])) + _END_POINTS
    if not len(touching):
        return join
    contact = touching[0]
    target = network.snapped(int(nearest[contact]))
    if network.is_dead_end(target):
        return None
    if network.detours(candidate.tip, np.array([target]), _LEAST_DETOUR_M)[0] < _LEAST_DETOUR_M:
        return None
    path = polylines.resample(np.vstack([join.path[: contact - 1], network.xy[target]]), 1.0)
    to_side = replace(candidate, target=target, ends=path[[0, -1]], outward=candidate.outward[:1])
    return Join(Gap(to_side, join.gap.patch), path)
