"""Lines drawn as a road probability, so that whatever is set against imagery can be set against them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, optional
from roadcore.drawing import Drawing
from roadcore.geo import Grid, Window, crs_of
from roadcore.probability import OPEN, RoadProbability
from roadcore.width.estimates import ASSUMED, UNKNOWN_M

_TILES_IN_MEMORY = 12


@dataclass(frozen=True, eq=False)
class _DrawnTile:
    """A tile that is drawn when it is read. `values` has each line's confidence, from 0 to 255, and its width."""

    grid: Grid
    lines: Array
    values: Array

    @cached_property
    def content(self) -> str:
        return hashlib.sha256(b"".join([*shapely.to_wkb(self.lines), self.values.tobytes()])).hexdigest()

    def pixels(self, window: Window, colour: bool) -> Array:
        return _planes(self, window)[..., [0, 0, 0]] if colour else _planes(self, window)


@lru_cache(maxsize=_TILES_IN_MEMORY)
def _planes(tile: _DrawnTile, window: Window) -> Array:
    confidence, widths_m = tile.values.T
    bands = Drawing(shapely.buffer(tile.lines, UNKNOWN_M / 2, quad_segs=3)).painted(tile.grid, window, confidence)
    surface = Drawing(shapely.buffer(tile.lines[widths_m > 0], widths_m[widths_m > 0] / 2)).on(tile.grid, window)
    return np.dstack([bands, np.uint8(255) * surface, np.full_like(bands, OPEN)])


def drawn_roads(lines: gpd.GeoDataFrame, covered: BaseGeometry) -> RoadProbability:
    """Draw lines in a metric CRS as a mask of the ground that they cover, as sure and as wide as they say."""
    grid = Grid.over(covered.bounds, crs_of(lines).to_string(), 1)
    widths_m = optional(lines, "width_m").astype(float).mask(optional(lines, "width_source").isin(ASSUMED)).fillna(0)
    values = np.column_stack([255 * optional(lines, "confidence").astype(float).fillna(1).clip(0, 1), widths_m])
    shapes, tiles = lines.geometry.to_numpy(), {}
    for tile in grid.tiles():
        if covered.intersects(box := shapely.box(*grid.bounds(tile))):
            near = np.sort(lines.sindex.query(box.buffer(values[:, 1].max(initial=UNKNOWN_M))))
            tiles[tile] = _DrawnTile(grid, shapes[near], values[near])
    unseen = shapely.box(*grid.bounds()) - covered
    return RoadProbability.of_tiles(grid, tiles, is_mask=True, cloud=unseen, covered=covered)
