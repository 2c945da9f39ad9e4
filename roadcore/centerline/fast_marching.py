"""Centerlines by fast marching (Zhou, Sun and Fu 2019, section 2.2).

A first march, inwards from the road's edges at an even speed (Eq. 3), gives each pixel's distance from them. A second,
from one end of the road, runs fastest where that distance is greatest, so the quickest path keeps to the middle. Its
speed here is the fourth power of the distance, as in the paper's Eq. 11, where its Eq. 4 has the square.

The paper marches over the whole image once for each branch, which is quadratic and loses loops. Here the skeleton
says which junctions are connected, and each stretch is marched in its own corridor.

Distances and times of arrival come from the fast marching method (Sethian 1996), which scikit-fmm solves. Every march
is of first order, as the second can fail at the very uneven speeds that keep a path on its road.
"""

import itertools

import cv2
import numpy as np
import skfmm
from numba import njit

from roadcore.arrays import Array, Mask
from roadcore.centerline.skeleton import road_mask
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
_EVEN_PX = 2
"""Where the radius of a model's band varies by no more than this, its skeleton measured as well as a march."""
_FOUR_NEIGHBOURS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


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
        is_even = not probability.is_mask and np.ptp(guide[overlap // 2 : -overlap // 2, 2]) <= _EVEN_PX * pixel_m
        path = None if is_even else _march(guide, probability, settings)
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


def least_time_path(speed: Array, start: Array, end: Array, allowed: Mask | None = None) -> Array | None:
    """Return the quickest path between two (column, row) points, or None if there is none.

    A front spreads from `start` at the given speed, which solves the eikonal equation for its time of arrival (Zhou,
    Sun and Fu 2019, Eq. 2). The path runs down those times from `end` (Eq. 6 and 7).

    Args:
        speed: (row, column), in any unit. A pixel whose speed is not positive is a wall.
        start: The first point, in pixels.
        end: The last point.
        allowed: If given, the other pixels are walls too.

    Returns:
        (n, 2) of column and row, about half a pixel apart, with exactly the given ends.

    The way round a wall that is open only in the last row:

    >>> speed = np.ones((9, 9))
    >>> speed[:8, 4] = 0
    >>> round(least_time_path(speed, np.array([0, 0]), np.array([8, 0]))[:, 1].max())
    8
    """
    col, row, end_col, end_row = (round(float(value)) for value in (*start, *end))
    height, width = speed.shape
    if not (0 <= row < height and 0 <= col < width and 0 <= end_row < height and 0 <= end_col < width):
        return None
    blocked = ~(speed > 0) if allowed is None else ~(allowed & (speed > 0))
    if blocked[row, col] or blocked[end_row, end_col]:
        return None
    if abs(row - end_row) <= 1 and abs(col - end_col) <= 1:
        return np.array([start, end], float)
    slowest = 1e-6 * speed[~blocked].max()
    times = arrival_times(np.where(blocked, 0, np.maximum(speed, slowest)), (row, col))
    if not np.isfinite(times[end_row, end_col]):
        return None
    walled = np.full((height + 4, width + 4), np.inf)  # so that back-tracking need not check for the border
    walled[2:-2, 2:-2] = times
    path = _back_track(walled, end_col + 2, end_row + 2)[::-1] - 2
    if len(path) < 2:
        return None
    path[0], path[-1] = start, end
    return np.asarray(path)


@njit(cache=True, nogil=True)
def _downhill(times: Array, row: int, col: int) -> tuple[float, float]:
    """Return the unit direction, in columns and rows, from a pixel towards its earlier neighbours."""
    here = times[row, col]
    left, right, up, down = times[row, col - 1], times[row, col + 1], times[row - 1, col], times[row + 1, col]
    dx = max(here - right, 0.0) - max(here - left, 0.0)
    dy = max(here - down, 0.0) - max(here - up, 0.0)
    norm = max(np.hypot(dx, dy), 1e-30)
    return dx / norm, dy / norm


@njit(cache=True, nogil=True)
def _back_track(times: Array, col: int, row: int) -> Array:
    """Descend in half-pixel steps. Where that stalls, step to the earliest neighbour, so that it always ends."""
    path = np.empty((4 * int(np.isfinite(times).sum()) + 8, 2))
    x, y, best, stalled = float(col), float(row), times[row, col], 0
    for count in range(len(path)):
        path[count, 0], path[count, 1] = x, y
        if best <= 0:
            return path[: count + 1]
        dx = dy = 0.0  # interpolated between the four pixels around
        for r in (int(y), int(y) + 1):
            for c in (int(x), int(x) + 1):
                if np.isfinite(times[r, c]):
                    weight = (1 - abs(y - r)) * (1 - abs(x - c))
                    gx, gy = _downhill(times, r, c)
                    dx, dy = dx + weight * gx, dy + weight * gy
        norm = max(np.hypot(dx, dy), 1e-30)
        x, y = x + 0.5 * dx / norm, y + 0.5 * dy / norm
        now = times[round(y), round(x)]
        if now < best:
            row, col, best, stalled = round(y), round(x), now, 0
            continue
        stalled += 1
        if stalled > 5 or not np.isfinite(now):
            step = int(np.argmin(times[row - 1 : row + 2, col - 1 : col + 2]))
            row, col = row + step // 3 - 1, col + step % 3 - 1
            x, y, best, stalled = float(col), float(row), times[row, col], 0
    return path[:0]


def arrival_times(speed: Array, start: tuple[int, int]) -> Array:
    """Return when a front from the pixel `start`, as (row, column), reaches each pixel: infinity if it never does.

    A pixel whose speed is not positive is a wall, and `start` must not be one.

    >>> arrival_times(np.array([[1.0, 0.5, 0.0, 1.0]]), (0, 0)).tolist()
    [[0.0, 2.0, inf, inf]]
    """
    zero_at_start = np.ones(speed.shape)
    zero_at_start[start] = 0
    fastest = float(speed.max())  # scikit-fmm takes a tiny speed for a wall, in whatever unit
    times = skfmm.travel_time(np.ma.MaskedArray(zero_at_start, ~(speed > 0)), speed / fastest, order=1)
    return np.asarray(np.ma.filled(times, np.inf) / fastest)


def depths(level: Array, allowed: Mask) -> Array:
    """Return each pixel's distance from where `level` falls through 0. It is 0 outside, and where no edge is in reach.

    The edge is placed between pixels by interpolation. Pixels that are not `allowed` are walls, and make no edge.

    >>> depths(np.array([[-1.0, 3.0, 3.0, 3.0]]), np.ones((1, 4), bool)).tolist()
    [[0.0, 0.75, 1.75, 2.75]]
    """
    inside = allowed & (level > 0)
    # The front would also spread outwards, so all but the first pixel beyond the edge is walled off.
    inside_or_rim = allowed & (cv2.dilate(inside.view(np.uint8), _FOUR_NEIGHBOURS) > 0)
    if np.array_equal(inside_or_rim, inside):
        return np.zeros(level.shape)
    signed = skfmm.distance(np.ma.MaskedArray(level, ~inside_or_rim, float), order=1)
    return np.asarray(np.ma.filled(signed, 0).clip(min=0))
