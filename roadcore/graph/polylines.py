"""Arithmetic on lines held as arrays of points. Columns after x and y are carried along."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import cv2
import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from roadcore.arrays import Array

_STATION_DECIMALS = 7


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


class Ends(NamedTuple):
    """Both ends of some lines, as (line, end, 2), and how many line ends lie at each, as (line, end)."""

    xy: Array
    degree: Array


def as_arrays(lines: Array) -> list[Array]:
    """Return the (n, 2) points of each of some shapely lines."""
    return split(shapely.get_coordinates(lines), shapely.get_num_coordinates(lines))


def split(points: Array, sizes: Array) -> list[Array]:
    """Cut the points of many lines, laid one after another, into lines of some sizes."""
    stops = np.cumsum(sizes).tolist()
    return [points[start:stop] for start, stop in zip([0, *stops], stops, strict=False)]


def as_shapes(lines: Sequence[Array]) -> Array:
    """Undo `as_arrays`."""
    if not len(lines):
        return np.empty(0, object)
    owner = np.repeat(np.arange(len(lines)), [len(points) for points in lines])
    return np.asarray(shapely.linestrings(np.concatenate([points[:, :2] for points in lines]), indices=owner))


def distances(points: Array) -> Array:
    """Return the distance along the line to each point."""
    steps, along = points[1:] - points[:-1], np.zeros(len(points))
    np.hypot(steps[:, 0], steps[:, 1]).cumsum(out=along[1:])
    return along


def length(points: Array) -> float:
    """Return the line's length."""
    return float(distances(points)[-1])


def at(points: Array, along: Array, known: Array | None = None) -> Array:
    """Return the points at some distances along the line. `known` is its `distances`, if they are at hand."""
    known = distances(points) if known is None else known
    found = np.empty((len(along), points.shape[1]))
    for column in range(points.shape[1]):
        found[:, column] = np.interp(along, known, points[:, column])
    return found


def resample(points: Array, step: float) -> Array:
    """Return evenly spaced points, at most `step` apart, with exactly the same ends.

    >>> resample(np.array([[0.0, 0.0], [9.0, 0.0]]), 4).tolist()
    [[0.0, 0.0], [3.0, 0.0], [6.0, 0.0], [9.0, 0.0]]
    """
    known = distances(points)
    steps = max(math.ceil(known[-1] / step), 1)
    result = at(points, np.arange(steps + 1) * (known[-1] / steps), known)
    result[0], result[-1] = points[0], points[-1]
    return result


def smooth(points: Array, sigma: float) -> Array:
    """Smooth evenly spaced points over `sigma` of them, keeping the ends and without shrinking curves."""
    if len(points) < 4:
        return points
    pad = min(len(points) - 1, int(4 * sigma) + 1)
    # The line is mirrored through each end, so that it runs on straight there.
    before = 2 * points[0] - points[pad:0:-1]
    after = 2 * points[-1] - points[-2 : -pad - 2 : -1]
    once = _blurred(np.concatenate([before, points, after]), sigma)
    result = (2 * once - _blurred(once, sigma))[pad:-pad]  # the second pass shows how much the first shrank a curve
    result[0], result[-1] = points[0], points[-1]
    return np.asarray(result)


def _blurred(points: Array, sigma: float) -> Array:
    rows = 2 * int(4 * sigma + 0.5) + 1
    return cv2.GaussianBlur(points.astype(float), (1, rows), sigmaX=0, sigmaY=sigma, borderType=cv2.BORDER_REPLICATE)


def median(values: Array) -> float:
    """Return the median of a few values, in a tenth of NumPy's time."""
    ranked = np.sort(values)
    return float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2


def unit(vectors: Array) -> Array:
    """Scale vectors to length 1. Zero stays zero."""
    return np.asarray(vectors / np.maximum(np.sqrt((vectors * vectors).sum(-1, keepdims=True)), 1e-12))


def left_of(tangents: Array) -> Array:
    """Turn vectors a quarter turn to the left."""
    return np.asarray(tangents[..., ::-1] * (-1, 1))


def heading(points: Array, over: float) -> Array:
    """Return the direction from the line's first point to the one some distance along it, or else to its last.

    >>> heading(np.array([[0, 0], [3, 0], [3, 9]]), 7).tolist()
    [0.6, 0.8]
    """
    # In plain Python, as it is asked for at every junction of a city, and seldom passes more than a few points.
    first = x, y = points[0, :2].tolist()
    for index in range(1, len(points)):
        ahead_x, ahead_y = points.item(index, 0), points.item(index, 1)
        step = math.hypot(ahead_x - x, ahead_y - y)
        if step > over:
            x, y = x + (ahead_x - x) * over / step, y + (ahead_y - y) * over / step
            break
        x, y, over = ahead_x, ahead_y, over - step
    east, north = x - first[0], y - first[1]
    size = max(math.hypot(east, north), 1e-12)
    return np.array([east / size, north / size])


def runs(flags: Array) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of true values.

    >>> runs(np.array([True, True, False, True]))
    [(0, 2), (3, 4)]
    """
    changes = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]).astype(np.int8)))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))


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
        # Rounding keeps a line's stations from depending on which lines came before it.
        return np.column_stack([np.interp(position, axis, column) for column in xy.T]).round(_STATION_DECIMALS)

    tangent = unit(locate(along + look) - locate(along - look))
    return Stations(locate(along), tangent, line, along, span, starts)


def segments(lines: Array, along: Stations, flags: Array) -> Iterator[tuple[shapely.LineString, slice]]:
    """Yield each unbroken run of flagged stations as a piece of its line, and which stations it has."""
    for index in np.unique(along.line[flags]):
        own, line = along.of(index), lines[index]
        count = own.stop - own.start
        for start, stop in runs(flags[own]):
            is_whole = stop - start == count
            part = line if is_whole else substring(line, start / count, stop / count, normalized=True)
            yield cast(shapely.LineString, part), slice(own.start + start, own.start + stop)


def insert_points(lines: Array, owners: Array, points: Array) -> Array:
    """Return the lines with each point made a vertex of its line, at exactly its coordinates.

    `points` is (n, 2), and `owners` gives the number of each one's line. A point that is a vertex already adds nothing.
    """
    lines = np.array(lines, object)
    along = shapely.line_locate_point(lines[owners], shapely.points(points.reshape(-1, 2)))
    groups = cast(dict[int, Array], pd.Series(np.arange(len(owners))).groupby(owners).indices)
    for owner, group in groups.items():
        xy = shapely.get_coordinates(lines[owner])
        known = np.concatenate([[0], np.hypot(*np.diff(xy, axis=0).T).cumsum()])
        fresh = [index for index in group[np.argsort(along[group])] if not (xy == points[index]).all(1).any()]
        slots = np.searchsorted(known, along[fresh]).clip(1, len(xy) - 1)
        lines[owner] = shapely.LineString(np.insert(xy, slots, points[fresh], axis=0))
    return lines


def as_complex(xy: Array) -> Array:
    """Return each point as one number, so that points can be compared, sorted and looked up whole."""
    return np.asarray(xy[..., 0] + 1j * xy[..., 1])


def end_points(lines: Array) -> Array:
    """Return the first and then the last points of shapely lines, as (2, line, 2)."""
    sizes = shapely.get_num_coordinates(lines)
    stops = sizes.cumsum()
    return np.asarray(shapely.get_coordinates(lines)[np.stack([stops - sizes, stops - 1])])


def line_ends(lines: Array) -> Ends:
    """Find the ends of shapely lines.

    >>> line_ends(shapely.linestrings([[(0, 0), (1, 0)], [(1, 0), (1, 1)]])).degree.tolist()
    [[1, 2], [2, 1]]
    """
    xy = end_points(lines).transpose(1, 0, 2)
    _, place, uses = np.unique(as_complex(xy).ravel(), return_inverse=True, return_counts=True)
    return Ends(xy, uses[place].reshape(-1, 2))


def move_vertices(lines: Array, moves: Mapping[complex, Array]) -> Array:
    """Return the lines with every vertex at one of some places, given by `as_complex`, moved to its new place."""
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    places = as_complex(xy)
    for vertex in np.flatnonzero(np.isin(places, list(moves))):
        xy[vertex] = moves[places[vertex]]
    return np.asarray(shapely.linestrings(xy, indices=owner))
