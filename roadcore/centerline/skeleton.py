"""The skeleton of the road mask, block by block, as one graph.

Points are x, y and the road's radius, half its width, in metres. What thinning makes up grows with the road, so most
lengths here are in radii. They were set by hand. Every function changes the graph in place.
"""

import math
from collections.abc import Container, Iterator
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from numba import njit
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask
from roadcore.geo import Window
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.notes import warn
from roadcore.parallel import map_jobs
from roadcore.probability import LINE, RoadProbability
from roadcore.settings import Centerline

_MARGIN_M = 40
"""Each block is first thinned with this much of its neighbours, which is enough for any ordinary road."""
_MARGIN_RADII = 3
"""Thinning feels the cut edge of a paved area as far away as this many times that area's radius."""
_GROWTH = 4
_WIDEST_MARGIN_PX = 2048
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


class Skeleton(NamedTuple):
    """Chains of x, y and the road's radius, and those of their ends whose road touches the edge of the imagery.

    They hold only if the block was thinned with at least `margin_needed_px` of its neighbours.
    """

    chains: list[Array]
    at_edge: list[Node]
    margin_needed_px: int


def road_mask(plane: Array, pixel_m: float, settings: Centerline) -> Mask:
    """Threshold a probability plane (0 to 255), and fill its small holes."""
    road = plane > int(settings.threshold * 255)
    _, labels, stats, _ = cv2.connectedComponentsWithStats((~road).view(np.uint8), connectivity=4)
    for label in np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] * pixel_m**2 < settings.hole_m2) + 1:
        left, top, width, height, _ = stats[label]
        if left > 0 and top > 0 and left + width < road.shape[1] and top + height < road.shape[0]:
            box = np.s_[top : top + height, left : left + width]
            road[box] |= labels[box] == label
    return np.asarray(road)


def skeleton_graph(probability: RoadProbability, settings: Centerline) -> tuple[Graph, set[Node]]:
    """Return the skeleton with x, y and the road's radius at each point, and its nodes at the edge of the imagery.

    Thinning looks little further than a road is wide, so with a margin the blocks agree exactly where they meet.
    """
    graph, at_edge = Graph(), set()
    for skeleton in _thinned_blocks(probability, settings):
        at_edge.update(skeleton.at_edge)
        for chain in skeleton.chains:
            graph.add(chain)
    graph.dissolve()
    return Graph(graph.in_standard_order()), at_edge


def _thinned_blocks(probability: RoadProbability, settings: Centerline) -> Iterator[Skeleton]:
    """Thin each block. One whose border runs through a paved square is done again, with a margin that takes it in."""
    margins = dict.fromkeys(probability.blocks(), max(math.ceil(_MARGIN_M / probability.grid.pixel_m), 16))
    while margins:
        jobs = [partial(_thin, probability.near(block.grown(px)), block, px, settings) for block, px in margins.items()]
        wider = {}
        for (block, margin), skeleton in zip(margins.items(), map_jobs("thin", jobs), strict=True):
            if skeleton.margin_needed_px <= margin:
                yield skeleton
            elif margin < _WIDEST_MARGIN_PX:
                wider[block] = min(skeleton.margin_needed_px, _GROWTH * margin, _WIDEST_MARGIN_PX)
            else:
                warn("Some ground is road for hundreds of metres in every direction. Lines across it mean little.")
                yield skeleton
        margins = wider


def _thin(probability: RoadProbability, block: Window, margin: int, settings: Centerline) -> Skeleton:
    patch, pixel_m = probability.patch(block.grown(margin)), probability.grid.pixel_m
    road = road_mask(patch.planes[..., LINE].copy(), pixel_m, settings)
    if not road.any():
        return Skeleton([], [], margin)
    to_outside_px = cv2.distanceTransform(road.view(np.uint8), cv2.DIST_L2, 5)
    strips = (to_outside_px[:margin], to_outside_px[-margin:], to_outside_px[:, :margin], to_outside_px[:, -margin:])
    widest_px = min(max(float(strip.max()) for strip in strips), _WIDEST_MARGIN_PX)
    chains, at_edge, valid = [], [], patch.valid
    is_all_valid = valid.all()
    for pixels in trace_skeleton(skeletonize(road), margin):
        # The road's edge lies short of the first outside pixel's centre.
        radii_px = to_outside_px[pixels[:, 1], pixels[:, 0]] - 0.3
        chains.append(np.column_stack([patch.to_map(pixels), radii_px * pixel_m]))
        for end in () if is_all_valid else (0, -1):
            (col, row), reach = pixels[end], math.ceil(min(radii_px[end] + 1, _WIDEST_MARGIN_PX))
            if not valid[max(row - reach, 0) : row + reach + 1, max(col - reach, 0) : col + reach + 1].all():
                at_edge.append(node_at(chains[-1][end]))
    return Skeleton(chains, at_edge, math.ceil(_MARGIN_RADII * widest_px))


def trace_skeleton(skeleton: Mask, margin: int = 1) -> list[Array]:
    """Return the chains of (column, row) whose links start inside the margin. A corner is not also cut diagonally.

    A chain ends at every junction, also where one of the junction's links belongs to the next tile.

    >>> [chain.tolist() for chain in trace_skeleton(np.pad(np.eye(3, dtype=bool), 1))]
    [[[1, 1], [2, 2], [3, 3]]]
    """
    height, width = skeleton.shape
    pixels = np.flatnonzero(skeleton)
    rows, cols = np.divmod(pixels, width)
    padded, links = np.pad(skeleton, 1), []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        linked = padded[rows + 1 + down, cols + 1 + right]
        if down and right:
            linked &= ~padded[rows + 1 + down, cols + 1] & ~padded[rows + 1, cols + 1 + right]
        partners = np.searchsorted(pixels, pixels[linked] + down * width + right)
        links.append(np.column_stack([np.flatnonzero(linked), partners]))
    every_link = np.concatenate(links)
    is_inside = (rows >= margin) & (rows < height - margin) & (cols >= margin) & (cols < width - margin)
    own = every_link[is_inside[every_link[:, 0]]]
    if not len(own):
        return []
    degree, own_degree = (np.bincount(some.ravel(), minlength=len(pixels)) for some in (every_link, own))
    walked, stops = _walk(own.ravel(), (degree != 2) | (own_degree != 2))
    return np.split(np.column_stack([cols[walked], rows[walked]]), stops[:-1])


@njit(cache=True, nogil=True)
def _walk(ends: Array, is_stop: Mask) -> tuple[Array, Array]:
    """Return the pixels of all chains, one after another, and where each chain stops.

    Link `n` runs between the pixels `ends[2n]` and `ends[2n + 1]`. Every pixel that is no stop has two link ends.
    """
    both_ends = np.zeros(len(is_stop), np.int64)  # their sum, so that either gives the other
    for end, pixel in enumerate(ends):
        both_ends[pixel] += end
    walked, stops = np.empty(len(ends), np.int64), np.empty(len(ends) // 2, np.int64)
    is_used = np.zeros(len(ends) // 2, np.bool_)
    count = chains = 0
    for rings_too in (False, True):  # a ring has no stop, and is begun anywhere once all else is done
        for first in range(len(ends)):
            if is_used[first // 2] or not (rings_too or is_stop[ends[first]]):
                continue
            end, walked[count] = first, ends[first]
            count += 1
            while not is_used[end // 2]:
                is_used[end // 2] = True
                far_end = end ^ 1
                pixel = walked[count] = ends[far_end]
                count += 1
                if is_stop[pixel]:
                    break
                end = both_ends[pixel] - far_end
            stops[chains] = count
            chains += 1
    return walked[:count], stops[:chains]


def prune_stubs(graph: Graph, stub_m: float, at_edge: Container[Node]) -> None:
    """Remove dead ends too short to be roads, and loops too small to go round anything.

    A short dead end whose tip is `at_edge` of the imagery stays, as its road goes on out of sight.
    """
    for _ in range(_PRUNING_ROUNDS):
        stubs = [edge for edge in graph.edges if _is_stub(graph, edge, stub_m, at_edge)]
        for edge in stubs:
            graph.remove(edge)
        graph.dissolve()
        if not stubs:
            return


def _is_stub(graph: Graph, edge: int, stub_m: float, at_edge: Container[Node]) -> bool:
    first, last = graph.ends(edge)
    tips = [node for node in (first, last) if graph.degree(node) == 1]
    if not tips and first != last:
        return False
    size, radius = graph.lengths[edge], graph.edges[edge][:, 2].max()
    if first == last:
        return bool(size < _LEAST_LOOP_RADII * radius)
    if size >= max(stub_m, 2 * radius):
        return False
    return bool(size < _BUMP_RADII * radius or len(tips) == 2 or tips[0] not in at_edge)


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
        for edge in sorted({edge for node in members for edge in graph.nodes.get(node, ())}):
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
