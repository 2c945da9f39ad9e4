"""Draws the urban centres or clusters of a place from a population raster.

The Degree of Urbanisation on a grid of 1 km² cells (JRC, GHSL Data Package 2022, section 2.7.2).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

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
from roadcore.geo import WGS84, Bounds, Grid, Window, polygons_only, project
from roadcore.notes import understood, warn
from roadcore.sources.places import size_km2
from roadcore.sources.population.rasters import CountRaster, no_data_here, open_rasters, population_in
from roadcore.text import listed

_MARGINS_KM = (16, 48, 160)
"""How far beyond the place the raster is read. The next is tried while dense ground runs on to the edge."""
_NEAR_CELLS = 4
"""Dense cells this near the place can bear on it, by closing a hole or by making a majority."""
_ALL_AROUND = np.ones((3, 3), bool)
_MOST_OF_IT = 0.95
_STEP_DEG = 0.01
UrbanClass = Literal["centre", "cluster"]
_BY_SIDES, _BY_CORNERS_TOO = ndimage.generate_binary_structure(2, 1), np.ones((3, 3), bool)
_MAJORITY = 5
"""A cell joins a centre that has this many of its eight neighbours."""
_HOLE_KM2 = 15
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


@dataclass(frozen=True)
class UrbanRule:
    """Which class of the Degree of Urbanisation to draw, and any rasters of square metres of land per cell."""

    kind: UrbanClass
    land: tuple[Path, ...] = ()


class UrbanExtent(NamedTuple):
    """The extent in degrees, and in a few words where it came from."""

    shape: BaseGeometry
    source: str


class Thresholds(NamedTuple):
    """The people that a cell needs on each km² of its land, and those that joined cells need in all."""

    density: int
    population: int


THRESHOLDS: dict[UrbanClass, Thresholds] = {"centre": Thresholds(1500, 50_000), "cluster": Thresholds(300, 5000)}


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
    land_km2: Array
    in_place: Mask
    joined: Mask


def draw_urban_extent(place: BaseGeometry, rule: UrbanRule, population: tuple[Path, ...]) -> UrbanExtent:
    """Draw the urban extent of a place from population rasters, by the Degree of Urbanisation.

    Each urban centre or cluster that reaches into the place is returned whole, less any sea. The place and the result
    are in degrees. The rasters are read ever further out, until the extent no longer touches the edge of what was read.
    """
    lattice = lattice_for(population, place)
    own = shapely.make_valid(project(place.segmentize(_STEP_DEG), WGS84, lattice.crs))
    for margin_km in _MARGINS_KM:
        around = _surroundings(lattice.grid_over(own.bounds, margin_km), own, rule, population)
        if around.joined[1:-1, 1:-1].sum() == around.joined.sum():
            break
    if not around.population.with_data_km2[around.in_place].any():
        raise no_data_here(population)
    names = listed([file.name for file in population])
    is_urban = urban_cells(around.population.amount, around.land_km2, rule.kind)
    cells = _groups_meeting(ndimage.label(is_urban, _ALL_AROUND)[0], around.in_place)
    shape = outline_of(cells, around.grid)
    if cells.any() and around.population.has_sea:
        shape = polygons_only(np.array([shape & extent_with_data(shape.bounds, lattice.crs, population)]))[0]
    if not (shape & own).area:
        raise _none_here(rule.kind, names, around)
    _describe(shape, own, cells, around, rule, names)
    if population_in(population, np.array([(shape & own).buffer(CELL_M)]), lattice.crs).is_cut_off[0]:
        warn(f"The urban {rule.kind} runs on to the edge of {names}, and may be cut short there. Add the next tile.")
    source = f"Urban {rule.kind} by the Degree of Urbanisation, from {names}"
    return UrbanExtent(shapely.make_valid(project(shape, lattice.crs, WGS84)), source)


def _surroundings(grid: Grid, place: BaseGeometry, rule: UrbanRule, population: tuple[Path, ...]) -> _Surroundings:
    residents = summed_onto(grid, population)
    land = land_km2(grid, residents, rule.land)
    size = (grid.height, grid.width)
    in_place = features.geometry_mask([place], size, grid.transform(), all_touched=True, invert=True)
    near = ndimage.binary_dilation(in_place, _ALL_AROUND, _NEAR_CELLS)
    joined = _groups_meeting(dense_groups(residents.amount, land, rule.kind), near)
    return _Surroundings(grid, residents, land, in_place, joined)


def _groups_meeting(groups: Array, cells: Mask) -> Mask:
    return np.isin(groups, groups[cells & (groups > 0)])


def _none_here(kind: UrbanClass, names: str, around: _Surroundings) -> InputError:
    groups = dense_groups(around.population.amount, around.land_km2, kind)
    totals = np.bincount(groups.ravel(), around.population.amount.ravel())
    most = totals[groups[around.in_place & (groups > 0)]].max(initial=0)
    fix = "Try --urban-extent cluster" if kind == "centre" else "Leave out --urban-extent"
    return InputError(
        f"By {names}, the areas have no urban {kind}. One needs {THRESHOLDS[kind].population:,} people on joined cells "
        f"of {THRESHOLDS[kind].density:,} or more to the km², and the most is {most:,.0f}. {fix}, or give polygons."
    )


def _describe(
    shape: BaseGeometry, place: BaseGeometry, cells: Mask, around: _Surroundings, rule: UrbanRule, names: str
) -> None:
    km2, share = shape.area / CELL_M**2, (shape & place).area / shape.area
    beyond = f" The areas hold {share:.0%} of it." if share < _MOST_OF_IT else ""
    understood(
        "urban_extent",
        f"By {names}, the urban {rule.kind} has {around.population.amount[cells].sum():,.0f} people on {km2:,.1f} km², "
        f"in {cells.sum():,} cells of 1 km².{beyond}",
    )
    if rule.land:
        understood("urban_extent", f"Density is over each cell's land, from {listed([f.name for f in rule.land])}.")
    elif (around.land_km2[cells] < 1).any():
        understood("urban_extent", "Where the raster has no data is taken for water, and is left out of the extent.")
    else:
        understood("urban_extent", "Each cell is taken to be all land, so a few by the water may be judged wrongly.")


def urban_cells(population: Array, land_km2: Array, kind: UrbanClass) -> Mask:
    """Mark the cells of urban centres or, for `cluster`, those of urban clusters and centres together.

    >>> people = np.array([[30_000, 30_000, 400, 0, 400]])
    >>> [urban_cells(people, np.ones((1, 5)), kind).sum().item() for kind in ("centre", "cluster")]
    [2, 3]
    """
    centres = _with_holes_filled(_smoothed(_populous_groups(population, land_km2, "centre")))
    return centres if kind == "centre" else centres | (_populous_groups(population, land_km2, "cluster") > 0)


def dense_groups(population: Array, land_km2: Array, kind: UrbanClass) -> Array:
    """Number each group of joined cells that are dense enough, however few its people. Other cells are 0."""
    is_dense = (population > 0) & (population >= THRESHOLDS[kind].density * land_km2)
    return np.asarray(ndimage.label(is_dense, _BY_SIDES if kind == "centre" else _BY_CORNERS_TOO)[0])


def _populous_groups(population: Array, land_km2: Array, kind: UrbanClass) -> Array:
    groups = dense_groups(population, land_km2, kind)
    totals = np.bincount(groups.ravel(), population.ravel())
    return np.where(totals[groups] >= THRESHOLDS[kind].population, groups, 0)


def _smoothed(centres: Array) -> Mask:
    """Let each centre take the free cells that it has the majority around, until there are none."""
    centres = centres.copy()
    for number, box in enumerate(ndimage.find_objects(centres), 1):
        if box is None:
            continue
        cells = centres[box]  # a cell beyond a centre's box has at most three neighbours in it
        while True:
            neighbours = ndimage.convolve((cells == number).astype(int), _BY_CORNERS_TOO.astype(int), mode="constant")
            joining = (cells == 0) & (neighbours >= _MAJORITY)
            if not joining.any():
                break
            cells[joining] = number
    return np.asarray(centres > 0)


def _with_holes_filled(is_centre: Mask) -> Mask:
    holes, _ = ndimage.label(ndimage.binary_fill_holes(is_centre) & ~is_centre)
    is_small = np.bincount(holes.ravel()) < _HOLE_KM2
    return np.asarray(is_centre | ((holes > 0) & is_small[holes]))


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
