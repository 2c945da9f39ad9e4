"""Short pieces of road, straightened: rows run along the road and columns across it, from right to left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import shapely

from roadcore.arrays import Array, with_alpha
from roadcore.geo import Grid, Window, group_by_cell
from roadcore.graph import polylines
from roadcore.sources.imagery.scene import Scene

ROWS, COLUMNS = 24, 96
"""A strip is 24 m long, at 1 m a row, and 48 m across."""
ACROSS_M = 0.5
OFFSETS = (np.arange(COLUMNS) - (COLUMNS - 1) / 2) * ACROSS_M
"""How far left of the line each column lies."""
_JUNCTION_M = 7.0


@dataclass(frozen=True)
class Strips:
    """Where strips lie: for each, its line, its distance along it, and each row's centre and left normal."""

    line: Array
    along: Array
    centres: Array
    normals: Array

    @property
    def middles(self) -> Array:
        """The middle of each strip."""
        return np.asarray(self.centres[:, ROWS // 2])

    def only(self, keep: Array) -> "Strips":
        """Return some of the strips."""
        return Strips(self.line[keep], self.along[keep], self.centres[keep], self.normals[keep])

    def by_line(self) -> Iterator[tuple[int, slice]]:
        """Yield each line that has strips, and which they are."""
        lines, starts, counts = np.unique(self.line, return_index=True, return_counts=True)
        for line, start, count in zip(lines.tolist(), starts.tolist(), counts.tolist(), strict=True):
            yield line, slice(start, start + count)


def place_strips(lines: Array, step_m: float = 20.0, most: int = 10) -> Strips:
    """Spread up to `most` strips along each line, clear of the junctions at its ends where it is long enough."""
    parts = [(np.empty(0, int), np.empty(0), np.empty((0, ROWS, 2)), np.empty((0, ROWS, 2)))]
    for index, line in enumerate(lines):
        points, size = shapely.get_coordinates(line), line.length
        margin = min(_JUNCTION_M, size / 3)
        half = min(ROWS / 2, size / 2 - margin)
        room = size - 2 * (margin + half)
        count = int(min(most, 1 + np.ceil(room / step_m - 0.25)))
        along = np.linspace(margin + half, size - margin - half, count) if count > 1 else np.array([size / 2])
        rows = (along[:, None] + np.linspace(-half, half, ROWS)).ravel()
        behind, centres, ahead = polylines.at(points, np.concatenate([rows - 3, rows, rows + 3])).reshape(
            3, -1, ROWS, 2
        )
        parts.append((np.full(len(along), index), along, centres, polylines.left_of(polylines.unit(ahead - behind))))
    return Strips(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def cut_strips(strips: Strips, grid: Grid, read: Callable[[Window], Array]) -> Iterator[tuple[Array, Array]]:
    """Yield indexes of strips and their pixels (strip, row, column, band), reading one small window at a time."""
    for group in group_by_cell(grid.to_pixel(strips.middles), 1024):
        window = grid.around(strips.centres[group], OFFSETS[-1] + 2)
        image = read(window)
        if grid.pixel_m < 0.35:
            image = cv2.GaussianBlur(image, (0, 0), 0.15 / grid.pixel_m)
        for chunk in np.array_split(group, len(group) // 128 + 1):
            centres = (grid.to_pixel(strips.centres[chunk]) - (window.col, window.row)).astype(np.float32)
            steps = (strips.normals[chunk] * (1, -1) / grid.pixel_m).astype(np.float32)
            x, y = (centres[..., k, None] + steps[..., k, None] * OFFSETS.astype(np.float32) for k in range(2))
            pixels = cv2.remap(image, x.reshape(-1, COLUMNS), y.reshape(-1, COLUMNS), cv2.INTER_LINEAR)
            yield chunk, pixels.reshape(len(chunk), ROWS, COLUMNS, -1)


def image_strips(strips: Strips, scene: Scene) -> Iterator[tuple[Array, Array]]:
    """Yield the colours of the strips that the imagery covers, read at 0.5 m if it is finer than 0.8 m."""
    fine = min(raster.pixel_m for raster in scene.rasters) < 0.8
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, ACROSS_M if fine else 1.0)

    def read(window: Window) -> Array:
        pixels = scene.read(window, grid)
        return with_alpha(pixels.rgb, pixels.valid)

    for indexes, pixels in cut_strips(strips, grid, read):
        seen = pixels[:, :, np.abs(OFFSETS) < 6, 3].mean((1, 2)) > 190
        if seen.any():
            yield indexes[seen], np.ascontiguousarray(pixels[seen, ..., :3])
