"""What segmentation found, kept by tile on disk and read back by window."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
import rasterio.features
import shapely

from roadcore.arrays import Array, Mask
from roadcore.geo import Grid, Window, group_by_cell

NO_DATA, OPEN, VEGETATION, SHADOW, ROOF = range(5)
"""The values of `Patch.cover`."""

LINE, SURFACE, COVER = range(3)
"""The planes of `Patch.planes`. The first two are probabilities from 0 to 255."""


@dataclass(frozen=True)
class Patch:
    """Evidence on a window."""

    grid: Grid
    window: Window
    planes: Array
    rgb: Array | None = None

    @property
    def line(self) -> Array:
        """Probability, from 0 to 1, of lying on a road's centre band."""
        return self.planes[..., LINE] / np.float32(255)

    @property
    def cover(self) -> Array:
        """What covers the ground."""
        return self.planes[..., COVER]

    @property
    def valid(self) -> Mask:
        """Where there is imagery."""
        return np.asarray(self.cover != NO_DATA)

    def to_pixel(self, xy: Array) -> Array:
        """Turn map coordinates into this patch's (column, row)."""
        return np.asarray(self.grid.to_pixel(xy) - (self.window.col, self.window.row))

    def to_map(self, pixels: Array) -> Array:
        """Undo `to_pixel`."""
        return self.grid.to_map(pixels + np.array([self.window.col, self.window.row]))

    def at(self, array: Array, xy: Array) -> Array:
        """Return the values of one of this patch's arrays at the pixels under map points."""
        pixels = np.rint(self.to_pixel(xy)).astype(int)
        rows, cols = pixels[..., 1].clip(0, array.shape[0] - 1), pixels[..., 0].clip(0, array.shape[1] - 1)
        return np.asarray(array[rows, cols])


def write_tile(folder: Path, planes: Array, rgb: Array) -> None:
    """Store one tile's evidence."""
    (folder / "planes.png").write_bytes(cv2.imencode(".png", planes)[1].tobytes())
    (folder / "rgb.jpg").write_bytes(cv2.imencode(".jpg", rgb[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 92])[1].tobytes())


class Evidence:
    """Probability, cover and colour over a grid. Only a few tiles are in memory at a time."""

    def __init__(
        self, grid: Grid, tiles: list[Window], load: Callable[[Window, bool], Array], *, is_mask: bool
    ) -> None:
        self.grid, self.tiles, self.is_mask = grid, tiles, is_mask
        self._known = set(tiles)
        self._load = lru_cache(maxsize=max(8, 48 * 1024**2 // grid.tile_px**2))(load)

    @classmethod
    def stored(cls, grid: Grid, folders: Mapping[Window, Path], *, is_mask: bool) -> "Evidence":
        """Read the tiles that `write_tile` stored."""

        def load(tile: Window, colour: bool) -> Array:
            file = folders[tile] / ("rgb.jpg" if colour else "planes.png")
            image = np.asarray(cv2.imdecode(np.fromfile(file, np.uint8), cv2.IMREAD_COLOR))
            return image[..., ::-1] if colour else image

        return cls(grid, list(folders), load, is_mask=is_mask)

    @classmethod
    def in_memory(cls, grid: Grid, planes: Array, rgb: Array | None = None) -> "Evidence":
        """Serve whole arrays. Without `rgb` they are taken for a mask."""
        picture = np.repeat(planes[..., :1], 3, 2) if rgb is None else rgb

        def load(tile: Window, colour: bool) -> Array:
            return (picture if colour else planes)[tile.within(grid.whole)]

        return cls(grid, list(grid.tiles()), load, is_mask=rgb is None)

    def without(self, hidden: shapely.Geometry) -> "Evidence":
        """Return the evidence with no data on some ground, such as that under cloud."""
        if hidden.is_empty:
            return self

        def load(tile: Window, colour: bool) -> Array:
            pixels, part = self._load(tile, colour), shapely.clip_by_rect(hidden, *self.grid.bounds(tile))
            if colour or part.is_empty:
                return pixels
            unseen = rasterio.features.rasterize([part], pixels.shape[:2], transform=self.grid.transform(tile))
            return np.where(unseen[..., None], np.uint8(NO_DATA), pixels)

        return Evidence(self.grid, self.tiles, load, is_mask=self.is_mask)

    def read(self, window: Window, *, colour: bool = False) -> Patch:
        """Read any window. Ground outside the tiles is no-data."""
        arrays = [np.zeros((window.height, window.width, 3), np.uint8) for _ in range(1 + colour)]
        for tile in self.grid.tiles(window):
            if tile in self._known:
                part = tile.meet(window)
                for index, array in enumerate(arrays):
                    array[part.within(window)] = self._load(tile, bool(index))[part.within(tile)]
        return Patch(self.grid, window, *arrays)

    def around(self, xy: Array, margin_m: float, *, colour: bool = False) -> Patch:
        """Read the window that holds some map points and a margin."""
        return self.read(self.grid.around(xy, margin_m), colour=colour)

    def groups(self, xy: Array) -> Iterator[Array]:
        """Yield the indexes of map points tile by tile, the order in which reading is cheap."""
        yield from group_by_cell(self.grid.to_pixel(xy), self.grid.tile_px)

    def sample(self, xy: Array) -> Array:
        """Return the three planes at each of (n, 2) map points."""
        values = np.zeros((len(xy), 3), np.uint8)
        for group in self.groups(xy):
            patch = self.around(xy[group], 0)
            values[group] = patch.at(patch.planes, xy[group])
        return values
