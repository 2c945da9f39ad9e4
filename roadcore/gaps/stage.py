"""`repair_gaps`: joins broken roads, and removes false ones."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.config import sections
from roadcore.gaps.candidates import Bridge, Candidate, Gap, Join, NetworkPoints, candidates_from, context_m
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.gaps.methods import ON_IMAGERY, ON_MASKS, GapMethod
from roadcore.graph import polylines
from roadcore.graph.matching import share_near, with_repairs
from roadcore.graph.network import Graph, Node, node_at
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.polylines import as_arrays
from roadcore.parallel import Nearby, bounding_box, boxes_of, map_jobs
from roadcore.probability import RoadProbability, checked
from roadcore.profiles import along_lines, mean_probability
from roadcore.provenance import Provenance, with_provenance
from roadcore.settings import Filters, Gaps
from roadcore.sources.values import VectorLike
from roadcore.sources.vectors import read_rows

_LONGEST_STEP_M = 1.6
_SIMPLIFY_PX = 0.2
_SIMPLIFY_GAP_M = 0.2
_ON_LINE_M, _ON_LINE_SHARE = 1.0, 0.9
"""A repair has survived the filters if this share of it lies this near a remaining line."""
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


def repair_gaps(
    lines: VectorLike, roads: RoadProbability, *, method: str = Gaps().method, **options: Any
) -> gpd.GeoDataFrame:
    """Join the roads that trees or shadows have broken, and remove the lines that are no roads.

    Args:
        lines: Centerlines in any CRS, which share a vertex where they meet. Only their shapes are used.
        roads: The road probability that they were traced in.
        method: `tensor_voting` (Zhou, Sun and Fu 2019), `completion` (Manandhar et al. 2019), `geodesic`, which
            follows the probability and the colours, or `none`, which only removes false roads. `auto` is the first,
            but crosses no open ground that shows no sign of a road, and on a mask closes only gaps of up to 8 m.
        options: The [settings](settings.md) of `gaps` and `filters`, such as `reach_m`.

    Returns:
        Lines in the CRS of `roads`, from junction to junction. `confidence` is the mean probability along each,
        `repaired_m` how much of it was a gap, and `repaired_at` where, in shares of its length, as in `0.2-0.35`.
    """
    gaps, filters = sections(options | {"method": method}, Gaps, Filters)
    parts = read_rows(lines).geometry.to_crs(checked(roads).crs).explode().force_2d()
    given = split_at_shared_points(gpd.GeoDataFrame(geometry=parts[parts.geom_type == "LineString"]))
    graph = Graph(as_arrays(shapely.segmentize(given.geometry.to_numpy(), _LONGEST_STEP_M)))
    joins = np.array(bridge_gaps(graph, roads, gaps), object)
    remove_false_roads(graph, roads, filters, has_infrared=roads.has_infrared)

    simplified, confidence = along_lines("simplify", _simplified, graph.in_standard_order(), roads).T
    streets = gpd.GeoDataFrame(geometry=simplified, crs=roads.crs)
    streets = streets.assign(source="detected", confidence=confidence.astype(float))
    streets = split_at_shared_points(streets)  # simplifying can make two lines equal, and this drops such twins
    surviving = share_near(joins, streets.geometry.to_numpy(), _ON_LINE_M) > _ON_LINE_SHARE
    streets = with_repairs(streets, shapely.simplify(joins[surviving], _SIMPLIFY_GAP_M))
    return with_provenance(streets, Provenance(roads, roads.imagery))


def _simplified(lines: Array, probability: RoadProbability) -> Array:
    """Return a row for each line: itself with fewer points, and its confidence."""
    lines = shapely.simplify(lines, _SIMPLIFY_PX * min(probability.grid.pixel_m, 1))
    return np.column_stack([lines, mean_probability(lines, probability).round(3)])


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
        pixels = probability.near_ground(bounding_box(boxes[own], 2 * (reach_m + _MARGIN_M)))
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
    tips = network.graph.dead_ends() if tips is None else tips
    for candidate in _candidates(network, probability, settings.reach_m, tips):
        margin_m = _MARGIN_M + _MARGIN_SHARE * candidate.length_m
        gap = Gap(candidate, probability.around(candidate.ends, margin_m, colour=method.reads_colours))
        path = method.path(gap, settings)
        if path is None:
            continue
        path = polylines.smooth(polylines.resample(path, 1.0), _SMOOTHING_M)
        path[[0, -1]] = gap.candidate.ends
        if join := _until_contact(Join(gap, path), network):
            yield join


def _candidates(
    network: NetworkPoints, probability: RoadProbability, reach_m: float, tips: list[Node]
) -> Iterator[Candidate]:
    """Yield the gaps that lead from some dead ends. Of two dead ends that propose each other, the western does."""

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
            yield from (candidate for candidate in reversed(distinct.values()) if not is_left_to_other(candidate))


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
