"""Arithmetic on lines held as arrays of points. Columns after x and y are carried along."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter1d
from shapely.ops import substring

from roadcore.arrays import Array


def distances(points: Array) -> Array:
    """Return the distance along the line to each point."""
    steps = points[1:, :2] - points[:-1, :2]
    return np.concatenate([[0.0], np.hypot(steps[:, 0], steps[:, 1]).cumsum()])


def length(points: Array) -> float:
    """Return the line's length."""
    return float(distances(points)[-1])


def at(points: Array, along: Array) -> Array:
    """Return the points at some distances along the line."""
    known = distances(points)
    return np.column_stack([np.interp(along, known, column) for column in points.T])


def resample(points: Array, step: float) -> Array:
    """Return evenly spaced points, at most `step` apart, with exactly the same ends.

    >>> resample(np.array([[0.0, 0.0], [9.0, 0.0]]), 4).tolist()
    [[0.0, 0.0], [3.0, 0.0], [6.0, 0.0], [9.0, 0.0]]
    """
    total = length(points)
    steps = max(int(np.ceil(total / step)), 1)
    result = at(points, np.linspace(0, total, steps + 1))
    result[[0, -1]] = points[[0, -1]]
    return result


def smooth(points: Array, sigma: float) -> Array:
    """Smooth evenly spaced points over `sigma` of them, keeping the ends and without shrinking curves."""
    if len(points) < 4:
        return points
    pad = min(len(points) - 1, int(4 * sigma) + 1)
    # The line is mirrored through each end, so that it runs on straight there.
    before = 2 * points[0] - points[pad:0:-1]
    after = 2 * points[-1] - points[-2 : -pad - 2 : -1]
    once = gaussian_filter1d(np.vstack([before, points, after]), sigma, axis=0, mode="nearest")
    twice = gaussian_filter1d(once, sigma, axis=0, mode="nearest")
    result = (2 * once - twice)[pad:-pad]  # the second pass shows how much the first shrank a curve
    result[[0, -1]] = points[[0, -1]]
    return np.asarray(result)


def unit(vectors: Array) -> Array:
    """Scale vectors to length 1. Zero stays zero."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))


def left_of(tangents: Array) -> Array:
    """Turn vectors a quarter turn to the left."""
    return np.stack([-tangents[..., 1], tangents[..., 0]], -1)


def heading(points: Array, over: float) -> Array:
    """Return the direction in which the line leaves its first point."""
    return unit(at(points, np.array([over]))[0, :2] - points[0, :2])


def runs(flags: Array) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of true values.

    >>> runs(np.array([True, True, False, True]))
    [(0, 2), (3, 4)]
    """
    changes = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]).astype(np.int8)))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))


@dataclass(frozen=True)
class Stations:
    """Points spread evenly along many lines, in order, so that lines can be measured and compared as arrays."""

    xy: Array
    """Each station's place: (station, 2)."""
    tangent: Array
    """The unit direction of its line there: (station, 2)."""
    line: Array
    """The number of its line."""
    along: Array
    """Its distance from the start of its line."""
    span: Array
    """The length of line that it stands for, and is in the middle of."""
    starts: Array
    """The number of each line's first station, and last of all the number of stations."""

    def mean(self, values: Array) -> Array:
        """Average a value for each line."""
        count = len(self.starts) - 1
        return np.asarray(np.bincount(self.line, values, count) / np.maximum(np.diff(self.starts), 1))

    def of(self, line: int) -> slice:
        """Return the stations of one line."""
        return slice(self.starts[line], self.starts[line + 1])


def stations(lines: Array, step: float, *, look: float = 3.0) -> Stations:
    """Put stations at most `step` apart on shapely lines. Tangents are taken over `look` to either side.

    >>> stations(np.array([shapely.LineString([(0, 0), (6, 0)])]), 2).xy.tolist()
    [[1.0, 0.0], [3.0, 0.0], [5.0, 0.0]]
    """
    lines = np.asarray(lines, object)
    lengths = shapely.length(lines)
    counts = np.maximum(np.ceil(lengths / step), 1).astype(int)
    starts = np.concatenate([[0], counts.cumsum()])
    line = np.repeat(np.arange(len(lines)), counts)
    span = (lengths / counts)[line]
    along = (np.arange(len(line)) - starts[line] + 0.5) * span
    if not len(lines):
        return Stations(np.empty((0, 2)), np.empty((0, 2)), line, along, span, starts)
    # All lines are laid end to end on one axis, so that one interpolation serves them all.
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    same_line = np.diff(owner) == 0
    steps = np.where(same_line, np.hypot(*np.diff(xy, axis=0).T), 1)
    axis = np.concatenate([[0], steps.cumsum()])
    origin = axis[np.searchsorted(owner, np.arange(len(lines)))][line]

    def locate(where: Array) -> Array:
        position = origin + where.clip(0, lengths[line])
        return np.column_stack([np.interp(position, axis, column) for column in xy.T])

    tangent = unit(locate(along + look) - locate(along - look))
    return Stations(locate(along), tangent, line, along, span, starts)


def stretches(lines: Array, along: Stations, flags: Array) -> Iterator[tuple[shapely.LineString, slice]]:
    """Yield each unbroken run of flagged stations as a piece of its line, and which stations it has."""
    for index in np.unique(along.line[flags]):
        own, line = along.of(index), lines[index]
        count = own.stop - own.start
        for start, stop in runs(flags[own]):
            is_whole = stop - start == count
            part = line if is_whole else substring(line, start / count, stop / count, normalized=True)
            yield part, slice(own.start + start, own.start + stop)
