"""What segmentation found, read by window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import rasterio.features
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.blocks import middles
from roadcore.geo import Bounds, Grid, Window, group_by_cell

NO_DATA, OPEN, VEGETATION, SHADOW, ROOF = range(5)
"""The values of `Patch.cover`."""

LINE, SURFACE, COVER = range(3)
"""The planes of `Patch.planes`. The first two are probabilities from 0 to 255."""

BLOCK_TILES = 2
"""A block is a square of this many tiles each way."""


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


def blanked(planes: Array, hidden: BaseGeometry, grid: Grid, tile: Window) -> Array:
    """Return a tile's planes with no data on some ground."""
    if hidden.is_empty or (part := shapely.clip_by_rect(hidden, *grid.bounds(tile))).is_empty:
        return planes
    unseen = rasterio.features.rasterize([part], planes.shape[:2], transform=grid.transform(tile))
    return np.where(unseen[..., None], np.uint8(NO_DATA), planes)


class Evidence:
    """Probability, cover and colour over a grid. `load` gives one tile's planes or, if asked, its colours."""

    def __init__(
        self, grid: Grid, tiles: list[Window], load: Callable[[Window, bool], Array], *, is_mask: bool
    ) -> None:
        self.grid, self.tiles, self.is_mask = grid, tiles, is_mask
        self._known, self._load = set(tiles), load

    @classmethod
    def in_memory(cls, grid: Grid, planes: Array, rgb: Array | None = None) -> "Evidence":
        """Serve whole arrays. Without `rgb` they are taken for a mask."""
        picture = np.repeat(planes[..., :1], 3, 2) if rgb is None else rgb

        def load(tile: Window, colour: bool) -> Array:
            return (picture if colour else planes)[tile.within(grid.whole)]

        return cls(grid, list(grid.tiles()), load, is_mask=rgb is None)

    def without(self, hidden: BaseGeometry) -> "Evidence":
        """Return the evidence with no data on some ground, such as that under cloud."""

        def load(tile: Window, colour: bool) -> Array:
            pixels = self._load(tile, colour)
            return pixels if colour else blanked(pixels, hidden, self.grid, tile)

        return Evidence(self.grid, self.tiles, load, is_mask=self.is_mask)

    def near(self, window: Window) -> "Evidence":  # noqa: ARG002  only stored evidence gains by leaving tiles out
        """Return what a job needs that reads only inside a window."""
        return self

    def near_ground(self, bounds: Bounds) -> "Evidence":
        """Return what a job needs that reads only inside some bounds on the map."""
        return self.near(self.grid.around(np.array(bounds), self.grid.pixel_m))

    def tiles_in(self, window: Window) -> list[Window]:
        """List the tiles that meet a window."""
        return [tile for tile in self.grid.tiles(window) if tile in self._known]

    def blocks(self, side_px: int | None = None) -> list[Window]:
        """List the blocks that have any tile, row by row."""
        coarser = self.grid.model_copy(update={"tile_px": side_px or BLOCK_TILES * self.grid.tile_px})
        return sorted({block for tile in self.tiles for block in coarser.tiles(tile)})

    def by_block(self, boxes: Array) -> list[Array]:
        """Group the indexes of boxes by the block that owns them, as `roadcore.blocks` explains."""
        return group_by_cell(self.grid.to_pixel(middles(boxes)), BLOCK_TILES * self.grid.tile_px)

    def read(self, window: Window, *, colour: bool = False) -> Patch:
        """Read any window. Ground outside the tiles is no-data."""
        arrays = [np.zeros((window.height, window.width, 3), np.uint8) for _ in range(1 + colour)]
        for tile in self.tiles_in(window):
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
        pixels = np.rint(self.grid.to_pixel(xy)).astype(int)
        for group in group_by_cell(pixels, self.grid.tile_px):
            cols, rows = pixels[group].T
            top, left = (int(first) // self.grid.tile_px * self.grid.tile_px for first in (rows[0], cols[0]))
            for tile in self.tiles_in(Window(top, left, 1, 1)):
                inside = (rows < tile.row + tile.height) & (cols < tile.col + tile.width)
                values[group[inside]] = self._load(tile, False)[rows[inside] - tile.row, cols[inside] - tile.col]
        return values
