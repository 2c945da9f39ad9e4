"""The skeleton of the road mask, block by block, as one graph."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask
from roadcore.centerline.chains import trace_skeleton
from roadcore.geo import Window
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
