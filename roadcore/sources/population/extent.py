"""Draws a place's urban centres or clusters from a population raster, by the Degree of Urbanisation."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from rasterio import features, warp
from rasterio.enums import Resampling
from rasterio.windows import Window as RasterWindow
from scipy import ndimage
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import people_in
from roadcore.antimeridian import lon_near, turned_to, unwrapped
from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, Grid, Window, apply, crs_of, polygons_only, project, project_xy
from roadcore.notes import understood, warn
from roadcore.sources.places import size_km2
from roadcore.sources.population.people import People
from roadcore.sources.population.rasters import CountRaster, has_sea, open_rasters
from roadcore.sources.population.urbanisation import (
    BY_CORNERS_TOO,
    THRESHOLDS,
    Cells,
    UrbanClass,
    dense_groups,
    towns,
    urban_cells,
)
from roadcore.text import listed

_MARGINS_KM = (16, 48, 160)
"""How far beyond the place the raster is read. The next is tried while dense ground runs on to the edge."""
_NEAR_CELLS = 4
"""Dense cells this near the place can bear on it, by closing a hole or by making a majority."""
_MOST_OF_IT = 0.95
_STEP_DEG = 0.01
MOLLWEIDE = "ESRI:54009"
"""The CRS of GHSL's own grid, whose cells have their corners on whole kilometres."""
_PACIFIC = "+proj=moll +lon_0=180 +datum=WGS84 +units=m"
CELL_M = 1000
_NEAR_THE_SEAM_DEG = 179.8
"""GHSL's grid is cut at 180°."""
_TILE_CELLS = 64
_MOST_AREA_ERROR = 0.01
_MOST_SAMPLED = 500
_MOST_ROADS_AT_SEA = 0.1
_LEAST_LAND_KM2 = 0.01
_SEAM_M = 0.01
"""The edges of two tiles are rounded to this, so that they meet."""


@dataclass(frozen=True)
class UrbanRule:
    """Which class to draw, and any rasters of square metres of built surface per cell."""

    kind: UrbanClass
    built: tuple[Path, ...] = ()


class UrbanExtent(NamedTuple):
    """The extent in degrees, and in a few words where it came from."""

    shape: BaseGeometry
    source: str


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


class _Surroundings(NamedTuple):
    """The grid around a place, with its people, its land, the place's own cells, and the dense cells joined to it."""

    grid: Grid
    population: Summed
    cells: Cells
    in_place: Mask
    joined: Mask


def draw_urban_extent(place: BaseGeometry, rule: UrbanRule, population: People) -> UrbanExtent:
    """Draw the urban extent of a place from population rasters, by the Degree of Urbanisation.

    Each urban centre or cluster that reaches into the place is returned whole, less any sea. The place and the result
    are in degrees. The rasters are read ever further out, until the extent no longer touches the edge of what was read.
    """
    own, around = _read_around(place, rule, population)
    crs = around.grid.crs
    names = population.name
    is_urban = urban_cells(around.cells, rule.kind)
    cells = _groups_meeting(ndimage.label(is_urban, BY_CORNERS_TOO)[0], around.in_place)
    shape = outline_of(cells, around.grid)
    if cells.any() and around.population.has_sea:
        shape = _less_the_sea(shape, crs, population)
    if not (shape & own).area:
        raise _none_here(rule.kind, names, around)
    _describe(shape, own, cells, around, rule, population)
    if population.in_shapes(np.array([(shape & own).buffer(CELL_M)]), crs).is_cut_off[0]:
        warn(f"The urban {rule.kind} runs on to the edge of {names}, and may be cut short there. Add the next tile.")
    source = f"Urban {rule.kind} by the Degree of Urbanisation's rules of {around.cells.edition}, from {names}"
    return UrbanExtent(shapely.make_valid(turned_to(project(shape, crs, WGS84), place.centroid.x)), source)


def urban_towns(
    place: BaseGeometry, rule: UrbanRule, population: People, least_people: float, on_land: Array
) -> tuple[gpd.GeoDataFrame, int]:
    """Draw each urban centre and cluster that reaches into a place, with its `town_class`. Give the rules' year too.

    The place and the result are in degrees. So are the points `on_land`, which show whether no data means water.
    """
    _, around = _read_around(place, rule, population, on_land)
    grid, rows = around.grid, []
    for kind, groups in towns(around.cells, least_people).items():
        own = np.where(_groups_meeting(groups, around.in_place), groups, 0)
        for number, box in enumerate(ndimage.find_objects(own), 1):
            if box is not None:
                window = Window(box[0].start, box[1].start, *own[box].shape)
                shape = outline_of(own[box] == number, grid, window)
                shape = _less_the_sea(shape, grid.crs, population) if around.population.has_sea else shape
                rows.append((kind, shapely.make_valid(turned_to(project(shape, grid.crs, WGS84), place.centroid.x))))
    return gpd.GeoDataFrame(rows, columns=["town_class", "geometry"], crs=WGS84), around.cells.edition


def _read_around(
    place: BaseGeometry, rule: UrbanRule, population: People, on_land: Array | None = None
) -> tuple[BaseGeometry, _Surroundings]:
    """Return a place in its lattice's CRS, and the cells around it."""
    lattice = lattice_for(population, place)
    own = shapely.make_valid(project(place.segmentize(_STEP_DEG), WGS84, lattice.crs))
    may_be_sea = on_land is None or _share_with_no_data(population, on_land) <= _MOST_ROADS_AT_SEA
    for margin_km in _MARGINS_KM:
        around = _surroundings(lattice.grid_over(own.bounds, margin_km), own, rule, population, may_be_sea=may_be_sea)
        if around.joined[1:-1, 1:-1].sum() == around.joined.sum():
            break
    if not around.population.with_data_km2[around.in_place].any():
        raise population.nowhere_here()
    return own, around


def _less_the_sea(shape: BaseGeometry, crs: str, population: People) -> BaseGeometry:
    land: BaseGeometry = polygons_only(np.array([shape & extent_with_data(shape.bounds, crs, population)]))[0]
    return land


def _surroundings(
    grid: Grid, place: BaseGeometry, rule: UrbanRule, population: People, *, may_be_sea: bool
) -> _Surroundings:
    residents = _people_on(grid, population)
    residents = residents._replace(has_sea=residents.has_sea and may_be_sea)
    built = _km2_of(rule.built, grid, "built surface", "GHS-BUILT-S", "built_surface").amount if rule.built else None
    cells = Cells(residents.amount, land_km2(grid, residents, population.land), built)
    size = (grid.height, grid.width)
    in_place = features.geometry_mask([place], size, grid.transform(), all_touched=True, invert=True)
    near = ndimage.binary_dilation(in_place, BY_CORNERS_TOO, _NEAR_CELLS)
    return _Surroundings(grid, residents, cells, in_place, _groups_meeting(dense_groups(cells, rule.kind), near))


def _groups_meeting(groups: Array, cells: Mask) -> Mask:
    return np.isin(groups, groups[cells & (groups > 0)])


def _none_here(kind: UrbanClass, names: str, around: _Surroundings) -> InputError:
    groups = dense_groups(around.cells, kind)
    totals = np.bincount(groups.ravel(), around.population.amount.ravel())
    most = totals[groups[around.in_place & (groups > 0)]].max(initial=0)
    fix = "Try --urban-extent cluster" if kind == "centre" else "Leave out --urban-extent"
    return InputError(
        f"By {names}, the areas have no urban {kind}. One needs {THRESHOLDS[kind].population:,} people on joined cells "
        f"of {THRESHOLDS[kind].density:,} or more to the km², and the most is {most:,.0f}. {fix}, or give polygons."
    )


def _describe(
    shape: BaseGeometry, place: BaseGeometry, cells: Mask, around: _Surroundings, rule: UrbanRule, people: People
) -> None:
    km2, share = shape.area / CELL_M**2, (shape & place).area / shape.area
    beyond = f" The areas hold {share:.0%} of it." if share < _MOST_OF_IT else ""
    understood(
        "urban_extent",
        f"By {people.name}, the urban {rule.kind} has {around.population.amount[cells].sum():,.0f} people on "
        f"{km2:,.1f} km², in {cells.sum():,} cells of 1 km², by the rules of {around.cells.edition}.{beyond}",
    )
    if people.land:
        understood("urban_extent", f"Density is over each cell's land, from {listed(f.name for f in people.land)}.")
    elif (around.cells.land_km2[cells] < 1).any():
        understood("urban_extent", "Where the raster has no data is taken for water, and is left out of the extent.")
    else:
        understood("urban_extent", "Each cell is taken to be all land, so a few by the water may be judged wrongly.")


def _share_with_no_data(population: People, lon_lat: Array) -> float:
    """Return the share of some points on the rasters, judged by a sample, at which they have no data."""
    sample = lon_lat[:: len(lon_lat) // _MOST_SAMPLED + 1]
    is_on, has_data = np.zeros((2, len(sample)), bool)
    for raster in population.rasters():
        xy = project_xy(np.column_stack([lon_near(sample[:, 0], 0), sample[:, 1]]), WGS84, raster.crs)
        pixels = apply(~raster.dataset.transform, xy)
        for point in np.flatnonzero(((pixels >= 0) & (pixels < raster.dataset.shape[::-1])).all(axis=1)):
            is_on[point] = True
            has_data[point] |= np.isfinite(raster.read(RasterWindow(*pixels[point].astype(int), 1, 1))).all()
    return float((is_on & ~has_data).sum() / max(is_on.sum(), 1))


def lattice_for(population: People, place: BaseGeometry) -> Lattice:
    """Return the source's own lattice at a place in degrees if its cells add up to square kilometres, else GHSL's."""
    crs, (left, bottom, right, top) = _one_cell(population, place.bounds)
    if np.abs(place.bounds[::2]).max() > _NEAR_THE_SEAM_DEG:
        return Lattice(_PACIFIC, (0, 0))
    side, around = right - left, place.centroid.buffer(0.01)
    fits = np.isclose(CELL_M / side, round(CELL_M / side)) and np.isclose(side, top - bottom)
    is_true = abs(project(around, WGS84, crs).area / 1e6 / size_km2(around) - 1) < _MOST_AREA_ERROR
    if fits and is_true:
        return Lattice(crs, (round(left, 3) % round(side, 3), round(top, 3) % round(side, 3)))
    return Lattice(MOLLWEIDE, (0, 0))


def _one_cell(population: People, within: Bounds) -> tuple[str, Bounds]:
    """Return the CRS that the source has at a place, and the bounds of a cell in it."""
    if (cells := population.grid(within)) is not None and len(cells):
        return crs_of(cells).to_wkt(), cells.geometry.iloc[0].bounds
    for raster in population.rasters():
        if raster.windows_under(within, WGS84):
            corners = apply(raster.dataset.transform, np.array([(0, 0), (0, 1), (1, 0), (1, 1)]))
            return raster.crs, (*corners.min(axis=0), *corners.max(axis=0))
    raise population.nowhere_here()


def _people_on(grid: Grid, population: People) -> Summed:
    """Share the people out among a grid's cells. Where a vector source has no cell, nobody lives."""
    around = project(shapely.box(*grid.bounds()).segmentize(CELL_M), grid.crs, WGS84)
    if (cells := population.grid(unwrapped(around).bounds, grid.crs)) is None:
        return summed_onto(grid, population.rasters())
    x, y = apply(grid.transform(), np.argwhere(np.ones((grid.height, grid.width)))[:, ::-1]).T
    amount = people_in(cells, shapely.box(x, y - CELL_M, x + CELL_M, y)).reshape(grid.height, grid.width)
    return Summed(amount, np.ones_like(amount), np.ones_like(amount), has_sea=False)


def summed_onto(grid: Grid, rasters: Iterable[CountRaster]) -> Summed:
    """Share each raster's cells out by area among a grid's, a tile at a time."""
    sums, specks, cells_with_data, names = np.zeros((3, grid.height, grid.width)), 0, 0, []
    for raster in rasters:
        names.append(raster.name)
        for tile, window in _tiles_on(grid, raster):
            values = raster.read(window)
            has_data = np.isfinite(values)
            layers = np.stack([np.nan_to_num(values), np.ones_like(values), has_data])
            amount, cells, cells_known = _resampled(layers, raster, window, grid, tile)
            cell_km2 = raster.cell_km2(RasterWindow(window.col_off, window.row_off + window.height // 2, 1, 1)).item()
            sums[(slice(None), *tile.within(grid.whole))] += [amount, cells * cell_km2, cells_known * cell_km2]
            specks, cells_with_data = specks + ndimage.label(has_data)[1], cells_with_data + has_data.sum()
    return Summed(sums[0], sums[1].clip(max=1), sums[2].clip(max=1), has_sea(names, specks, cells_with_data))


def land_km2(grid: Grid, population: Summed, land: Sequence[Path]) -> Array:
    """Return each cell's land: that of a raster of square metres where there is one, else what is not plainly sea."""
    guessed = np.ones_like(population.amount)
    if population.has_sea:
        guessed = (1 - population.reached_km2 + population.with_data_km2).round(2).clip(_LEAST_LAND_KM2, 1)
    if not land:
        return guessed
    given = _km2_of(land, grid, "land", "GHS-LAND", "land_area")
    return np.where(given.with_data_km2 > 0.5, given.amount, guessed)


def _km2_of(files: Sequence[Path], grid: Grid, what: str, product: str, setting: str) -> Summed:
    given = summed_onto(grid, open_rasters(files))
    if not _LEAST_LAND_KM2 < given.amount.max() / CELL_M**2 < 1.1:
        raise InputError(
            f"{listed([file.name for file in files])} does not give the square metres of {what} in each cell of this "
            f"place. Give one tile of {product} for each part of it as {setting}, at one resolution."
        )
    return given._replace(amount=given.amount / CELL_M**2)


def outline_of(cells: Mask, grid: Grid, window: Window | None = None) -> BaseGeometry:
    """Return some cells as one shape, with a vertex at every corner, so that it keeps its place in another CRS."""
    found = features.shapes(cells.astype(np.uint8), cells, transform=grid.transform(window))
    return shapely.union_all([shapely.geometry.shape(shape) for shape, _ in found]).segmentize(CELL_M)


def extent_with_data(bounds: Bounds, crs: str, population: People) -> BaseGeometry:
    """Return the ground in and around some bounds on which any raster has data."""
    parts = []
    for raster in population.rasters():
        for window in raster.windows_under(bounds, crs):
            has_data = np.isfinite(raster.read(window))
            found = features.shapes(has_data.astype(np.uint8), has_data, transform=raster.transform(window))
            shapes = np.array([shapely.geometry.shape(shape) for shape, _ in found], object)
            parts += list(project(shapely.segmentize(shapes, abs(raster.dataset.transform.a)), raster.crs, crs))
    return shapely.union_all(shapely.make_valid(parts), grid_size=_SEAM_M).simplify(_SEAM_M)


def _tiles_on(grid: Grid, raster: CountRaster) -> Iterator[tuple[Window, RasterWindow]]:
    for tile in grid.tiles():
        for window in raster.windows_under(grid.bounds(tile.grown(1)), grid.crs):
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
