"""Least-time paths by fast marching, back-tracked between pixels."""

import numpy as np
from numba import njit

from roadcore.arrays import Array, Mask
from roadcore.centerline.eikonal import arrival_times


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
