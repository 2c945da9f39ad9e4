"""Short pieces of road, straightened: rows run along the road and columns across it, from right to left."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from roadcore.arrays import Array, with_alpha
from roadcore.geo import Grid, Window, group_by_cell
from roadcore.graph import polylines
from roadcore.sources.imagery.rasters import detail_pixel_m
from roadcore.sources.imagery.scene import Scene

ROWS, COLUMNS = 24, 96
"""A strip is 24 m long, at 1 m a row, and 48 m across."""
ACROSS_M = 0.5
OFFSETS = (np.arange(COLUMNS) - (COLUMNS - 1) / 2) * ACROSS_M
"""How far left of the line each column lies."""
REACH_M = float(OFFSETS[-1] + 2)
"""How far from a line the imagery is read."""
_READ_PX = 2560
"""The side of the largest window that is read at once: a block, and the lines that reach out of it."""
_JUNCTION_M = 7.0
"""Strips keep this far from a line's ends, where the kerbs turn away."""
_TANGENT_M = 3
"""A row is square to the chord from this far behind it to this far ahead."""
_ALIASING_M, _BLUR_M = 0.35, 0.15
"""Pixels finer than the first are blurred by the second before strips are cut."""
_ROAD = np.abs(OFFSETS) < 6
_LEAST_ALPHA = 190
"""A strip is measured if the imagery covers about three quarters of its `_ROAD` columns."""


class StripPixels(NamedTuple):
    """The pixels of some strips, (strip, row, column, band), and which strips they are."""

    indexes: Array
    pixels: Array


@dataclass(frozen=True)
class Strips:
    """Where strips lie. They are in order, line by line."""

    line: Array
    """The number of each strip's line."""
    along: Array
    """The distance along that line to the strip's middle, in metres."""
    centres: Array
    """Where each row crosses the line: (strip, row, 2)."""
    normals: Array
    """The unit vector to the left along each row: (strip, row, 2)."""

    @property
    def middles(self) -> Array:
        """The middle of each strip."""
        return np.asarray(self.centres[:, ROWS // 2])

    def only(self, keep: Array) -> "Strips":
        """Return some of the strips."""
        return Strips(self.line[keep], self.along[keep], self.centres[keep], self.normals[keep])

    def by_line(self, among: Container[int]) -> Iterator[tuple[int, list[int]]]:
        """Yield each line that has some of the strips numbered in `among`, and those strips' numbers."""
        lines, starts, counts = np.unique(self.line, return_index=True, return_counts=True)
        for line, start, count in zip(lines.tolist(), starts.tolist(), counts.tolist(), strict=True):
            if indexes := [index for index in range(start, start + count) if index in among]:
                yield line, indexes


def place_strips(lines: Array, step_m: float = 32.0, most: int = 6) -> Strips:
    """Spread up to `most` strips along each line, about `step_m` apart and clear of the junctions at its ends.

    A line too short for a whole strip gets one whose rows lie closer together. More strips measured no better.

    >>> place_strips(np.array([shapely.LineString([(0, 0), (98, 0)])])).along.tolist()
    [19.0, 49.0, 79.0]
    """
    parts = [(np.empty(0, int), np.empty(0), np.empty((0, ROWS, 2)), np.empty((0, ROWS, 2)))]
    for index, line in enumerate(lines):
        size = line.length
        margin = min(_JUNCTION_M, size / 3)
        half = min(ROWS / 2, size / 2 - margin)
        room = size - 2 * (margin + half)
        count = int(min(most, 1 + np.ceil(room / step_m - 0.25)))
        along = np.linspace(margin + half, size - margin - half, count) if count > 1 else np.array([size / 2])
        rows = (along[:, None] + np.linspace(-half, half, ROWS)).ravel()
        places = np.concatenate([rows - _TANGENT_M, rows, rows + _TANGENT_M])
        behind, centres, ahead = polylines.at(shapely.get_coordinates(line), places).reshape(3, -1, ROWS, 2)
        normals = polylines.left_of(polylines.unit(ahead - behind))
        parts.append((np.full(len(along), index), along, centres, normals))
    return Strips(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def cut_strips(strips: Strips, grid: Grid, read: Callable[[Window], Array]) -> Iterator[StripPixels]:
    """Cut straightened strips from any raster, and yield them in small batches.

    Args:
        strips: Where each lies.
        grid: The raster's grid. Pixels much finer than a strip's are smoothed first.
        read: Gives the (row, column, band) pixels of one window of that grid.
    """
    offsets = OFFSETS.astype(np.float32)
    places = grid.to_pixel(strips.middles)
    for group in group_by_cell(places - places.min(0, initial=np.inf), _READ_PX):
        window = grid.around(strips.centres[group], REACH_M)
        image = read(window)
        if grid.pixel_m < _ALIASING_M:
            image = cv2.GaussianBlur(image, (0, 0), _BLUR_M / grid.pixel_m)
        for chunk in np.array_split(group, len(group) // 128 + 1):
            centres = (grid.to_pixel(strips.centres[chunk]) - (window.col, window.row)).astype(np.float32)
            steps = (strips.normals[chunk] * (1, -1) / grid.pixel_m).astype(np.float32)  # rows run south
            x, y = (centres[..., axis, None] + steps[..., axis, None] * offsets for axis in range(2))
            pixels = cv2.remap(image, x.reshape(-1, COLUMNS), y.reshape(-1, COLUMNS), cv2.INTER_LINEAR)
            yield StripPixels(chunk, pixels.reshape(len(chunk), ROWS, COLUMNS, -1))


def detail_m(scene: Scene) -> float:
    """Return the pixel size at which strips are cut from a scene."""
    return detail_pixel_m(min(raster.pixel_m for raster in scene.rasters))


def image_strips(strips: Strips, scene: Scene, pixel_m: float | None = None) -> Iterator[StripPixels]:
    """Cut, as 8-bit RGB, those strips that the imagery covers.

    The imagery is read at `pixel_m`, which by default follows from its finest image. A part of a scene must be given
    the whole scene's, or a strip would depend on which block it fell in.
    """
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, pixel_m or detail_m(scene))

    def read(window: Window) -> Array:
        pixels = scene.read(window, grid)
        return with_alpha(pixels.rgb, pixels.valid)

    for indexes, rgba in cut_strips(strips, grid, read):
        seen = rgba[:, :, _ROAD, 3].mean((1, 2)) > _LEAST_ALPHA
        if seen.any():
            yield StripPixels(indexes[seen], np.ascontiguousarray(rgba[seen, ..., :3]))
