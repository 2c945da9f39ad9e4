"""Centerlines by fast marching (Zhou, Sun and Fu 2019, section 2.2).

A first march, inwards from the road's edges at an even speed (Eq. 3), gives each pixel's distance from them. A second,
from one end of the road, runs fastest where that distance is greatest, so the quickest path keeps to the middle. Its
speed here is the fourth power of the distance, as in the paper's Eq. 11, where its Eq. 4 has the square.

The paper marches over the whole image once for each branch, which is quadratic and loses loops. Here the skeleton
says which junctions are connected, and each stretch is marched in its own corridor.
"""

import itertools

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.centerline.eikonal import depths
from roadcore.centerline.marching import least_time_path
from roadcore.centerline.thinning import road_mask
from roadcore.graph import polylines
from roadcore.probability import LINE, RoadProbability
from roadcore.settings import Centerline

# These were set by hand.
_PIECE_PX = 90
"""An edge is marched in pieces about this long, which keeps each window small."""
_OVERLAP_RADII = 1.5
"""Pieces overlap by this many road radii, as a march needs that long to find the middle."""
_LEAST_LENGTH_SHARE = 0.75
"""A path shorter than this share of the skeleton has taken a short cut, and is dropped."""


def march_line(points: Array, probability: RoadProbability, settings: Centerline) -> Array:
    """Move a skeleton edge, (n, 3) of x, y and radius in metres, onto the ridge of the boundary distance field."""
    pixel_m, radius = probability.grid.pixel_m, polylines.median(points[:, 2])
    overlap = int(_OVERLAP_RADII * radius / pixel_m) + 2
    if len(points) < 2 * overlap + 2:
        return points
    count = int(np.ceil(len(points) / max(_PIECE_PX, 5 * overlap)))
    if np.hypot(*(points[0, :2] - points[-1, :2])) < polylines.length(points) / 2:
        count = max(count, 4)  # or the march would cut across a loop
    parts = []
    for start, stop in itertools.pairwise(np.linspace(0, len(points), count + 1).astype(int)):
        first, last = max(start - overlap, 0), min(stop + overlap, len(points))
        guide = points[first:last]
        path = _march(guide, probability, settings)
        if path is None:
            parts.append(points[start:stop, :2])
            continue
        enters, leaves = (np.hypot(*(path - points[index, :2]).T).argmin() for index in (start, stop - 1))
        parts.append(path[enters : leaves + 1])
    path = np.vstack([points[:1, :2], *parts, points[-1:, :2]])
    along_path, along_skeleton = polylines.distances(path), polylines.distances(points)
    radii = np.interp(along_path / along_path[-1], along_skeleton / along_skeleton[-1], points[:, 2])
    return np.column_stack([path, radii])


def _march(guide: Array, probability: RoadProbability, settings: Centerline) -> Array | None:
    """Return the quickest path between the ends of a piece of skeleton, within a corridor around it."""
    pixel_m = probability.grid.pixel_m
    reach = guide[:, 2].max() + 3 * pixel_m
    patch = probability.around(guide[:, :2], reach)
    plane, pixels = patch.planes[..., LINE].copy(), patch.to_pixel(guide[:, :2])
    corridor = np.zeros(plane.shape, np.uint8)
    cv2.polylines(corridor, [np.rint(pixels).astype(np.int32)], False, 1, int(2 * reach / pixel_m))
    level = plane - (settings.threshold * 255 + 0.01)  # positive on the road, and never exactly 0
    road = road_mask(plane, pixel_m, settings)
    level[road & (level < 0)] = 127  # filled holes
    boundary = depths(level, corridor > 0)
    if not (deepest := boundary.max()):  # all road, so no boundary to keep away from
        return None
    path = least_time_path(np.square(np.square(boundary / deepest)), pixels[0], pixels[-1])
    if path is None or polylines.length(path) < _LEAST_LENGTH_SHARE * polylines.length(pixels):
        return None
    return patch.to_map(path)
