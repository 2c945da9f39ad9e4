"""The skeleton of the road mask, tile by tile, as one graph."""

import math

import cv2
import numpy as np
import shapely
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask
from roadcore.geo import Window
from roadcore.graph.network import Graph
from roadcore.parallel import in_threads
from roadcore.segmentation.evidence import LINE, Evidence
from roadcore.settings import Centerline

_MARGIN_M = 40
"""Each tile is thinned with this much of its neighbours, which is more than any road is wide."""


def road_mask(plane: Array, pixel_m: float, settings: Centerline) -> Mask:
    """Threshold a probability plane (0 to 255), and fill its small holes."""
    road = plane > settings.threshold * 255
    _, labels, stats, _ = cv2.connectedComponentsWithStats((~road).astype(np.uint8), connectivity=4)
    left, top, width, height, area = stats.T
    inside = (left > 0) & (top > 0) & (left + width < road.shape[1]) & (top + height < road.shape[0])
    is_hole = inside & (area * pixel_m**2 < settings.hole_m2)
    return np.asarray(road | is_hole[labels])


def skeleton_graph(evidence: Evidence, settings: Centerline) -> Graph:
    """Return the skeleton with x, y and the road's radius at each point.

    Thinning looks no further than a road is wide, so with a margin the tiles agree pixel for pixel where they meet.
    """
    pieces = in_threads(lambda tile: _tile_lines(evidence, tile, settings), evidence.tiles)
    graph = Graph(line for lines in pieces for line in lines)
    graph.dissolve()
    return graph


def _tile_lines(evidence: Evidence, tile: Window, settings: Centerline) -> list[Array]:
    grid = evidence.grid
    margin = max(math.ceil(_MARGIN_M / grid.pixel_m), 16)
    plane = evidence.read(tile.grown(margin)).planes[..., LINE]
    if plane.max() <= settings.threshold * 255:
        return []
    road = road_mask(plane, grid.pixel_m, settings)
    to_outside_px = cv2.distanceTransform(road.astype(np.uint8), cv2.DIST_L2, 5)
    radius = (to_outside_px - 0.3) * grid.pixel_m  # the edge lies short of the first outside pixel's centre
    lines = trace_skeleton(skeletonize(road), margin)
    corner = (tile.col - margin, tile.row - margin)
    return [np.column_stack([grid.to_map(line + corner), radius[line[:, 1], line[:, 0]]]) for line in lines]


def trace_skeleton(skeleton: Mask, margin: int = 1) -> list[Array]:
    """Return the chains of (column, row) that start inside the margin. A corner is not also cut diagonally.

    >>> [chain.tolist() for chain in trace_skeleton(np.pad(np.eye(3, dtype=bool), 1))]
    [[[1, 1], [2, 2], [3, 3]]]
    """
    rows, cols = np.nonzero(skeleton[margin:-margin, margin:-margin])
    rows, cols = rows + margin, cols + margin
    links = []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        linked = skeleton[rows + down, cols + right]
        if down and right:
            linked &= ~skeleton[rows + down, cols] & ~skeleton[rows, cols + right]
        first = np.column_stack([cols[linked], rows[linked]])
        links.append(np.stack([first, first + np.array([right, down])], 1))
    segments = np.concatenate(links)
    if not len(segments):
        return []
    chains = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(shapely.linestrings(segments))))
    return [shapely.get_coordinates(chain).astype(int) for chain in chains]
