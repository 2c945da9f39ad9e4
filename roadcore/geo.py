"""Metric coordinate systems, and the pixel grid that a run works on."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from pydantic import BaseModel, ConfigDict
from pyproj import CRS, Geod, Transformer

from roadcore.arrays import Array

if TYPE_CHECKING:
    import geopandas as gpd

WGS84 = "EPSG:4326"
PLAIN_CRS = "+proj=tmerc +lat_0=0 +lon_0=0 +k=1 +x_0=0 +y_0=0 +datum=WGS84 +units=m +no_defs"
"""Stands in for the position of a picture that has none: metres from its top left corner."""

Bounds = tuple[float, float, float, float]
_MOST_SCALE_ERROR = 0.002


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def project_xy(xy: Array, source: str, target: str) -> Array:
    """Move (n, 2) coordinates from one CRS to another."""
    xy = np.asarray(xy, float)
    if source == target:
        return xy
    return np.column_stack(_transformer(source, target).transform(xy[:, 0].tolist(), xy[:, 1].tolist()))


def project(geometry: Any, source: str, target: str) -> Any:
    """Move a geometry, or an array of them, from one CRS to another."""
    return shapely.transform(geometry, lambda xy: project_xy(xy, source, target))


def ground_m(xy: Array, crs: str) -> Array:
    """Return the true distances from the first of some points to the others."""
    lon, lat = project_xy(xy, crs, WGS84).T
    rest = len(lon) - 1
    return np.asarray(Geod(ellps="WGS84").inv([lon[0]] * rest, [lat[0]] * rest, list(lon[1:]), list(lat[1:]))[2])


def crs_of(layer: "gpd.GeoDataFrame | gpd.GeoSeries") -> CRS:
    """Return the CRS of a layer that has been read or made, and so is known to have one."""
    if layer.crs is None:
        raise ValueError("The layer has no CRS.")
    return layer.crs


def bounds_of(layer: "gpd.GeoDataFrame | gpd.GeoSeries") -> Bounds:
    """Return the bounds of all of a layer's shapes."""
    left, bottom, right, top = layer.total_bounds
    return left, bottom, right, top


def metric_crs(crs: str, x: float, y: float) -> str:
    """Return `crs` if its unit is a true metre at (x, y), else the UTM zone there.

    Web Mercator says "metre" too, and overstates length by 35% at 42°.
    """
    if CRS(crs).is_projected:
        steps = ground_m(np.array([[x, y], [x + 100, y], [x, y + 100]]), crs) / 100
        if np.abs(steps - 1).max() < _MOST_SCALE_ERROR:
            return crs
    lon, lat = project_xy(np.array([[x, y]]), crs, WGS84)[0]
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"


def crs_to_measure_in(layer: "gpd.GeoDataFrame | gpd.GeoSeries") -> str:
    """Return a layer's own CRS if its unit is a true metre there, else the UTM zone of its middle."""
    own, (left, bottom, right, top) = crs_of(layer).to_string(), layer.total_bounds
    return metric_crs(own, (left + right) / 2, (bottom + top) / 2) if np.isfinite(left) else own


def apply(transform: Affine, xy: Array) -> Array:
    """Apply an affine transform to coordinates whose last axis is (x, y)."""
    a, b, c, d, e, f = tuple(transform)[:6]
    return np.asarray(xy @ np.array([[a, d], [b, e]]) + (c, f))


class Window(NamedTuple):
    """A rectangle of grid pixels. It may reach outside the grid."""

    row: int
    col: int
    height: int
    width: int

    def grown(self, by: int) -> "Window":
        """Return the window with `by` more pixels on each side."""
        return Window(self.row - by, self.col - by, self.height + 2 * by, self.width + 2 * by)

    def meet(self, other: "Window") -> "Window":
        """Return the overlap, which may have no pixels."""
        row, col = max(self.row, other.row), max(self.col, other.col)
        bottom = min(self.row + self.height, other.row + other.height)
        right = min(self.col + self.width, other.col + other.width)
        return Window(row, col, max(bottom - row, 0), max(right - col, 0))

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Return the slices that cut this window from an array that covers `outer`."""
        row, col = self.row - outer.row, self.col - outer.col
        return slice(row, row + self.height), slice(col, col + self.width)


class Grid(BaseModel):
    """A north-up grid of square pixels in a metric CRS, cut into square tiles."""

    model_config = ConfigDict(frozen=True)

    crs: str
    left: float
    top: float
    pixel_m: float
    height: int
    width: int
    tile_px: int = 1024

    @classmethod
    def over(cls, bounds: Bounds, crs: str, pixel_m: float, tile_px: int = 1024) -> "Grid":
        """Return the smallest grid that starts at the top left of `bounds` and covers them."""
        left, bottom, right, top = bounds
        height, width = (max(1, math.ceil(side / pixel_m - 1e-3)) for side in (top - bottom, right - left))
        return cls(crs=crs, left=left, top=top, pixel_m=pixel_m, height=height, width=width, tile_px=tile_px)

    @property
    def whole(self) -> Window:
        """The window of all pixels."""
        return Window(0, 0, self.height, self.width)

    def transform(self, window: Window | None = None) -> Affine:
        """Return the transform from a window's pixel corners to the map."""
        row, col = (window.row, window.col) if window else (0, 0)
        return Affine(self.pixel_m, 0, self.left + col * self.pixel_m, 0, -self.pixel_m, self.top - row * self.pixel_m)

    def bounds(self, window: Window | None = None) -> Bounds:
        """Return a window's extent on the map."""
        row, col, height, width = window or self.whole
        left, top = self.left + col * self.pixel_m, self.top - row * self.pixel_m
        return left, top - height * self.pixel_m, left + width * self.pixel_m, top

    def to_pixel(self, xy: Array) -> Array:
        """Turn map coordinates into (column, row), where whole numbers are pixel centres."""
        return np.asarray((xy - np.array([self.left, self.top])) / (self.pixel_m, -self.pixel_m) - 0.5)

    def to_map(self, pixels: Array) -> Array:
        """Undo `to_pixel`."""
        return np.asarray((pixels + 0.5) * (self.pixel_m, -self.pixel_m) + (self.left, self.top))

    def around(self, xy: Array, margin_m: float) -> Window:
        """Return the window that holds some map points and a margin."""
        points = xy.reshape(-1, 2)
        (left, bottom), (right, top) = points.min(0).tolist(), points.max(0).tolist()
        col, last_col = (left - self.left) / self.pixel_m - 0.5, (right - self.left) / self.pixel_m - 0.5
        row, last_row = (self.top - top) / self.pixel_m - 0.5, (self.top - bottom) / self.pixel_m - 0.5
        row, col = math.floor(row), math.floor(col)
        window = Window(row, col, math.ceil(last_row) - row + 1, math.ceil(last_col) - col + 1)
        return window.grown(math.ceil(margin_m / self.pixel_m))

    def tiles(self, window: Window | None = None) -> Iterator[Window]:
        """Yield the tiles that meet a window, row by row."""
        row, col, height, width = (window or self.whole).meet(self.whole)
        size = self.tile_px
        for top in range(row // size * size, row + height if height and width else 0, size):
            for left in range(col // size * size, col + width, size):
                yield Window(top, left, min(size, self.height - top), min(size, self.width - left))


def group_by_cell(xy: Array, side: float) -> list[Array]:
    """Group the indexes of points by square cell, so that each group needs one small read."""
    if not len(xy):
        return []
    cells = np.floor(xy / side).astype(np.int64)
    order = np.lexsort((cells[:, 0], cells[:, 1]))
    return np.split(order, np.flatnonzero(np.diff(cells[order], axis=0).any(1)) + 1)


def as_points(xy: Array) -> Array:
    """Return (n, 2) coordinates as shapes."""
    return np.asarray(shapely.points(xy))


def polygons_only(shapes: Array) -> Array:
    """Drop the points and lines that an overlay of polygons leaves where they touch."""
    shapes = np.array(shapes, object)
    for index in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), (3, 6))):
        parts = shapely.get_parts(shapely.get_parts(shapes[index]))
        shapes[index] = shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2]) or shapely.Polygon()
    return shapes
