"""Sums rasters into the equal-area cells of 1 km² that the Degree of Urbanisation works on."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS
from rasterio import features, warp
from rasterio.enums import Resampling
from rasterio.windows import Window as RasterWindow
from scipy import ndimage
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, Grid, Window, project
from roadcore.sources.places import size_km2
from roadcore.sources.population.rasters import CountRaster, no_data_here, open_rasters
from roadcore.text import listed

MOLLWEIDE = "ESRI:54009"
"""The CRS of GHSL's own grid, whose cells have their corners on whole kilometres."""
CELL_M = 1000
_TILE_CELLS = 64
_MOST_AREA_ERROR = 0.01
_FEWEST_SPECKS, _CELLS_A_SPECK = 20, 2000
"""A raster whose data lies in more patches than this, and in one for every so many cells, has only settled cells."""
_LEAST_LAND_KM2 = 0.01
_SEAM_M = 0.01
"""The edges of two tiles are rounded to this, so that they meet."""


class Lattice(NamedTuple):
    """An equal-area CRS, and a point at which four cells meet."""

    crs: str
    corner: tuple[float, float]

    def grid_over(self, bounds: Bounds, margin_km: int) -> Grid:
        """Return the cells under some bounds in the lattice's CRS, and a margin."""
        low = np.floor(np.subtract(bounds[:2], self.corner) / CELL_M) - margin_km
        high = np.ceil(np.subtract(bounds[2:], self.corner) / CELL_M) + margin_km
        (left, bottom), (right, top) = low * CELL_M + self.corner, high * CELL_M + self.corner
        return Grid.over((left, bottom, right, top), self.crs, CELL_M, _TILE_CELLS)


class Summed(NamedTuple):
    """For each cell of a grid: the rasters' sum, and the km² that they reach and that they have data on."""

    amount: Array
    reached_km2: Array
    with_data_km2: Array
    has_sea: bool
    """Whether no data stands for water. In a constrained raster it stands for any ground that is not built on."""


def lattice_for(population: Sequence[Path], place: BaseGeometry) -> Lattice:
    """Return the raster's own lattice at a place in degrees if its cells add up to square kilometres, else GHSL's."""
    for raster in open_rasters(population):
        window, transform = raster.window_under(place.bounds, WGS84), raster.dataset.transform
        if not window.width * window.height:
            continue
        cells_a_side = CELL_M / abs(transform.a)
        fits = np.isclose(cells_a_side, round(cells_a_side)) and np.isclose(abs(transform.a), abs(transform.e))
        if CRS(raster.crs).is_projected and transform.is_rectilinear and fits:
            around = place.centroid.buffer(0.01)
            if abs(project(around, WGS84, raster.crs).area / 1e6 / size_km2(around) - 1) < _MOST_AREA_ERROR:
                return Lattice(raster.crs, (transform.c % abs(transform.a), transform.f % abs(transform.a)))
        return Lattice(MOLLWEIDE, (0, 0))
    raise no_data_here(population)


def summed_onto(grid: Grid, files: Sequence[Path]) -> Summed:
    """Share each raster's cells out by area among a grid's, a tile at a time."""
    sums, specks, cells_with_data = np.zeros((3, grid.height, grid.width)), 0, 0
    for raster in open_rasters(files):
        for tile, window in _tiles_on(grid, raster):
            values = raster.read(window)
            has_data = np.isfinite(values)
            layers = np.stack([np.nan_to_num(values), np.ones_like(values), has_data])
            amount, cells, cells_known = _resampled(layers, raster, window, grid, tile)
            cell_km2 = _cell_km2(raster, window, grid)
            sums[(slice(None), *tile.within(grid.whole))] += [amount, cells * cell_km2, cells_known * cell_km2]
            specks, cells_with_data = specks + ndimage.label(has_data)[1], cells_with_data + has_data.sum()
    is_speckled = specks > max(_FEWEST_SPECKS, cells_with_data / _CELLS_A_SPECK)
    return Summed(sums[0], sums[1].clip(max=1), sums[2].clip(max=1), has_sea=not is_speckled)


def land_km2(grid: Grid, population: Summed, land: Sequence[Path]) -> Array:
    """Return each cell's land: that of a raster of square metres where there is one, else what is not plainly sea."""
    guessed = np.ones_like(population.amount)
    if population.has_sea:
        guessed = (1 - population.reached_km2 + population.with_data_km2).round(2).clip(_LEAST_LAND_KM2, 1)
    if not land:
        return guessed
    given = summed_onto(grid, land)
    if not _LEAST_LAND_KM2 < given.amount.max() / CELL_M**2 < 1.1:
        raise InputError(
            f"{listed([file.name for file in land])} does not give the square metres of land in each cell of this "
            "place. Give one tile of GHS-LAND for each part of it as land_area, at one resolution."
        )
    return np.where(given.with_data_km2 > 0.5, given.amount / CELL_M**2, guessed)


def outline_of(cells: Mask, grid: Grid) -> BaseGeometry:
    """Return some cells as one shape, with a vertex at every corner, so that it keeps its place in another CRS."""
    found = features.shapes(cells.astype(np.uint8), cells, transform=grid.transform())
    return shapely.union_all([shapely.geometry.shape(shape) for shape, _ in found]).segmentize(CELL_M)


def extent_with_data(bounds: Bounds, crs: str, population: Sequence[Path]) -> BaseGeometry:
    """Return the ground in and around some bounds on which any raster has data."""
    parts = []
    for raster in open_rasters(population):
        window = raster.window_under(bounds, crs)
        if window.width * window.height:
            has_data = np.isfinite(raster.read(window))
            found = features.shapes(has_data.astype(np.uint8), has_data, transform=raster.transform(window))
            shapes = np.array([shapely.geometry.shape(shape) for shape, _ in found], object)
            parts += list(project(shapely.segmentize(shapes, abs(raster.dataset.transform.a)), raster.crs, crs))
    return shapely.union_all(shapely.make_valid(parts), grid_size=_SEAM_M).simplify(_SEAM_M)


def _tiles_on(grid: Grid, raster: CountRaster) -> Iterator[tuple[Window, RasterWindow]]:
    for tile in grid.tiles():
        window = raster.window_under(grid.bounds(tile.grown(1)), grid.crs)
        if window.width * window.height:
            yield tile, window


def _resampled(layers: Array, raster: CountRaster, window: RasterWindow, grid: Grid, tile: Window) -> Array:
    sums = np.zeros((len(layers), tile.height, tile.width))
    warp.reproject(
        layers,
        sums,
        src_transform=raster.transform(window),
        src_crs=raster.crs,
        dst_transform=grid.transform(tile),
        dst_crs=grid.crs,
        resampling=Resampling.sum,
    )
    return sums


def _cell_km2(raster: CountRaster, window: RasterWindow, grid: Grid) -> float:
    """Return the size of the cell in the middle of a window."""
    middle = RasterWindow(window.col_off + window.width // 2, window.row_off + window.height // 2, 1, 1)
    cell = shapely.affinity.affine_transform(shapely.box(0, 0, 1, 1), raster.transform(middle).to_shapely())
    return float(project(cell, raster.crs, grid.crs).area / CELL_M**2)
