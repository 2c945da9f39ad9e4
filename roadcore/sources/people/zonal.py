"""Sums population rasters in polygons. A cell that a border crosses is shared out by area, so any partition adds up."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.sources.people.rasters import CountRaster, open_rasters

_LEAF_CELLS = 32 * 32
"""A window up to this large is cut cell by cell. A larger one is halved, which keeps an intricate border cheap."""
_MOST_READ_CELLS = 2048 * 2048
_REACHED = 0.99


class ZonalSums(NamedTuple):
    """For each shape: its people, the share of it on which the rasters have data, and whether they leave some out.

    A country's raster is a tight box around it, beyond which is sea. So a shape is cut off only if it reaches past an
    edge that has data along most of it.
    """

    people: Array
    with_data: Array
    is_cut_off: Mask


def people_in(files: Sequence[Path], shapes: Array, crs: str) -> ZonalSums:
    """Sum rasters of people per cell in each of some valid polygons. An empty one has nobody."""
    sums, at_open_edge = np.zeros((len(shapes), 3)), np.zeros(len(shapes), bool)
    for raster in open_rasters(files):
        for number in np.flatnonzero(shapely.area(shapes) > 0):
            shape = shapely.make_valid(raster.in_pixels(shapes[number], crs), method="structure", keep_collapsed=False)
            if shape.area:
                sums[number] += _sums(raster, shape, raster.window(shape.bounds)) / (1, shape.area, shape.area)
                at_open_edge[number] |= _meets_open_edge(raster, shape)
    people, reached, with_data = sums.T
    return ZonalSums(people, with_data.clip(max=1), at_open_edge & (reached < _REACHED))


def _meets_open_edge(raster: CountRaster, shape: BaseGeometry) -> bool:
    whole = shapely.box(0, 0, raster.dataset.width, raster.dataset.height)
    rim = shape & (whole - whole.buffer(-1, join_style="mitre"))
    if not rim.area:
        return False
    _, cells, with_data = _sums(raster, rim, raster.window(rim.bounds))
    return bool(with_data > cells / 2)


def _sums(raster: CountRaster, shape: BaseGeometry, window: Window) -> Array:
    """Return the people, the cells and the cells with data that a shape, in columns and rows, has of a window."""
    (top, bottom), (left, right) = window.toranges()
    cells = window.width * window.height
    part = shapely.intersection(shape, shapely.box(left, top, right, bottom)) if cells else shapely.Polygon()
    if not part.area:
        return np.zeros(3)
    if np.isclose(part.area, cells, rtol=1e-12) and cells <= _MOST_READ_CELLS:
        shares = np.ones((window.height, window.width))
    elif cells <= _LEAF_CELLS:
        rows, cols = np.mgrid[top:bottom, left:right]
        shares = _shares_of(shapely.box(cols, rows, cols + 1, rows + 1), part)
    else:
        return np.asarray(sum(_sums(raster, part, half) for half in _halves(window)))
    values = raster.read(window)
    return np.array([np.nansum(values * shares), shares.sum(), shares[np.isfinite(values)].sum()])


def _shares_of(cells: Array, shape: BaseGeometry) -> Array:
    shapely.prepare(shape)
    shares = shapely.contains(shape, cells).astype(float)
    is_crossed = (shares == 0) & shapely.intersects(shape, cells)
    shares[is_crossed] = shapely.area(shapely.intersection(cells[is_crossed], shape))
    return np.asarray(shares)


def _halves(window: Window) -> tuple[Window, Window]:
    left, top, width, height = window.flatten()
    if width > height:
        half = width // 2
        return Window(left, top, half, height), Window(left + half, top, width - half, height)
    half = height // 2
    return Window(left, top, width, half), Window(left, top + half, width, height - half)
