"""Where people live, from a raster or a grid. Every source of people is read here, so all are read alike."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import people_in, total_within
from roadcore.antimeridian import unwrapped
from roadcore.arrays import Array, Mask, ratio
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, metric_crs, polygons_only, project
from roadcore.notes import collecting, understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import existing, file_name, members, split_layer
from roadcore.sources.formats.layers import VECTOR_SUFFIXES
from roadcore.sources.formats.tables import TABLE_SUFFIXES
from roadcore.sources.imagery.rasters import opened
from roadcore.sources.population import shores
from roadcore.sources.population.grids import read_grid
from roadcore.sources.population.rasters import (
    MOST_CELLS,
    SUFFIXES,
    CountRaster,
    ghs_product,
    has_sea,
    land_files_beside,
    open_rasters,
    raster_files,
)
from roadcore.sources.population.units import check_cells
from roadcore.text import counted, listed

_OVERLAP = 0.2
"""Neighbouring countries' rasters share a few cells. Files that share more than this hold the same people twice."""
_REACHED = 0.99
_WORTH_A_WARNING = 0.03
_STEP_DEG = 0.01


class ZonalSums(NamedTuple):
    """For each shape: its people, the share of it on which the source has data, and whether that leaves some out.

    A country's raster is a tight box around it, beyond which is sea. So a shape is cut off only if it reaches past an
    edge that has data along most of it.
    """

    population: Array
    with_data: Array
    is_cut_off: Mask


@dataclass(frozen=True)
class People:
    """Rasters of people or, if `is_grid`, one vector source. `land` are any rasters of m² of land per cell."""

    files: tuple[Path, ...]
    columns: Columns
    is_grid: bool = False
    land: tuple[Path, ...] = ()

    @classmethod
    def of(cls, source: str | Path, columns: Columns | None = None, land_area: str | None = None) -> "People":
        """Find what a file, a folder, an archive or a pattern holds. GHSL's other products are passed over."""
        is_grid = _is_grid(source)
        found = [Path(source)] if is_grid else raster_files(source)
        files = [file for file in found if ghs_product(file) in (None, "pop")] or found
        land = raster_files(land_area) if land_area else land_files_beside(files)
        return cls(tuple(files), columns or Columns(), is_grid, tuple(land))

    @property
    def name(self) -> str:
        """What a message calls it."""
        return listed(map(file_name, self.files))

    def rasters(self) -> Iterator[CountRaster]:
        """Open each raster in turn."""
        return open_rasters(() if self.is_grid else self.files, self.columns)

    def grid(self, within: Bounds, crs: str | None = None) -> gpd.GeoDataFrame | None:
        """Return any cells of a vector source in and around some bounds in degrees, in a CRS or else in its own."""
        with collecting():  # `cells` says how it is read
            found = read_grid(self.files[0], within, self.columns) if self.is_grid else None
        return None if found is None else found.cells.to_crs(crs) if crs else found.cells

    def nowhere_here(self) -> InputError:
        """Return the error for a source of another place."""
        return InputError(f"{self.name} has no data for this place. Download the country or the tile that covers it.")

    def cells(self, within: Bounds, crs: str) -> gpd.GeoDataFrame:
        """Return, in a metric CRS, each cell in some bounds in degrees that has data, with its `people`."""
        parts = [part for part in self._parts(within, crs) if len(part[1])]
        if not parts:
            raise self.nowhere_here()
        _check_apart([(name, cells) for name, cells, _ in parts])
        for name, own, _ in parts:
            check_cells(own, name)
        cells = pd.concat([cells for _, cells, _ in parts], ignore_index=True)
        size = f"{counted(len(cells), 'cell')} of about {np.sqrt(cells.area.median()):,.0f} m"
        understood(
            "population",
            f"{listed(dict.fromkeys(name for name, _, _ in parts))} has {cells['people'].sum():,.0f} people in {size} "
            f"around the job. {' '.join(dict.fromkeys(how for _, _, how in parts))}",
        )
        return cells

    def _parts(self, within: Bounds, crs: str) -> Iterator[tuple[str, gpd.GeoDataFrame, str]]:
        """Yield each file's name, its cells, and how they were understood."""
        if self.is_grid and (grid := read_grid(self.files[0], within, self.columns)):
            cells = grid.cells.to_crs(crs)
            box = project(shapely.box(*within).segmentize(_STEP_DEG), WGS84, crs)
            yield self.name, cells[cells.intersects(box)], f"Its column {grid.column} is read as {grid.unit.words}."
        for raster in self.rasters():
            band = raster.dataset.descriptions[raster.band - 1] or raster.band
            how = f"{f'Its band {band}' if raster.dataset.count > 1 else 'It'} is read as {raster.unit.words}."
            for window in raster.windows_under(within, WGS84):
                if len(fills := raster.undeclared(window)):
                    said = f"{raster.name} has {fills[0]:,.10g} in {counted(len(fills), 'cell')}, taken for no data."
                    warn(f"{said} If that many people live there, save it in a wider type.")
                yield raster.name, raster.cells(window, crs), how

    def in_shapes(self, shapes: Array, crs: str) -> ZonalSums:
        """Sum the people in each of some valid polygons, sharing out each cell by area. An empty one has nobody."""
        sums, real = np.zeros((len(shapes), 4)), np.flatnonzero(shapely.area(shapes) > 0)
        for raster in self.rasters():
            for number in real:
                sums[number] += raster.sums(shapes[number], crs)
        if self.is_grid and len(real):
            within, metric = _place_of(shapes[real], crs)
            if (cells := self.grid(within, metric)) is not None:
                own = _valid(project(shapes[real], crs, metric))
                sums[real, 0] = people_in(cells, own)
                sums[real, 2] = total_within(cells.geometry.to_numpy(), own) / shapely.area(own)
        population, reached, with_data, open_edges = sums.T
        return ZonalSums(population, with_data.clip(max=1), (open_edges > 0) & (reached < _REACHED))

    def gains_from_the_sea(self, shapes: Array, areas: BaseGeometry, water: BaseGeometry, crs: str) -> Array:
        """Return how many more people each of some parts of the `areas` has, once shore cells have theirs on land.

        The sea is the `water`. It is also what lies beyond the areas, as far as a raster of land or no data shows it.
        """
        within, metric = _place_of(np.array([areas]), crs)
        own, (ground, wet) = (
            _valid(project(shapes, crs, metric)),
            _valid(project(np.array([areas, water]), crs, metric)),
        )
        gains, unsure = np.zeros(len(shapes)), 0.0
        if not water.is_empty and (cells := self.grid(within, metric)) is not None:
            gains += people_in(shores.off_the_water(cells, wet), own) - people_in(cells, own)
        for raster in self.rasters():
            for window in raster.windows_under(within, WGS84, margin=2):
                if raster.unit.of_land or window.width * window.height > MOST_CELLS:
                    continue  # cells so small beside the areas lose next to nobody
                has_data = np.isfinite(raster.read(window))
                no_data_is_sea = has_sea([raster.name], ndimage.label(has_data)[1], has_data.sum())
                cells = raster.cells(window, metric, along=[shape for shape in (ground, wet) if shape.area])
                moved, left = self._on_land(cells, ground, wet, no_data_is_sea=no_data_is_sea)
                gains, unsure = gains + people_in(moved, own) - people_in(cells, own), unsure + left
        if unsure > 1 and unsure > _WORTH_A_WARNING * self.in_shapes(np.array([areas]), crs).population[0]:
            warn(
                f"{self.name} has {unsure:,.0f} people just beyond the areas, in cells with nobody further out. If the "
                "areas end at a shore, those people are theirs: give the sea as --water."
            )
        return gains

    def _on_land(
        self, cells: gpd.GeoDataFrame, areas: BaseGeometry, water: BaseGeometry, *, no_data_is_sea: bool
    ) -> tuple[gpd.GeoDataFrame, float]:
        """Return some cells with their people on land, and how many people are left on what may be sea."""
        dry = shores.off_the_water(cells, water)
        edge, faces_no_data = shores.at_the_edge(dry, areas)
        inside_m2 = edge["inside"].area.to_numpy()
        land_m2 = np.where(faces_no_data & no_data_is_sea, inside_m2, np.nan)
        for raster in open_rasters(self.land):
            for row, shape in enumerate(cells.geometry[edge.index]):
                amount, _, with_data, _ = raster.sums(shape, str(cells.crs))
                land_m2[row] = amount if with_data > _REACHED else land_m2[row]
        shares = ratio(inside_m2, np.fmin(edge.area.to_numpy(), land_m2).clip(inside_m2))
        moved = pd.concat([dry.drop(edge.index), shores.with_shares_inside(edge, shares)], ignore_index=True)
        is_unsure = np.isnan(land_m2) & (edge.area == cells.area[edge.index])
        return moved, float((edge["people"] * (1 - shares))[is_unsure].sum())


def _valid(shapes: Array) -> Array:
    return polygons_only(shapely.make_valid(shapes))


def _place_of(shapes: Array, crs: str) -> tuple[Bounds, str]:
    """Return the bounds of some shapes in degrees, and a metric CRS for them."""
    west, south, east, north = shapely.total_bounds(unwrapped(project(shapes, crs, WGS84))).tolist()
    return (west, south, east, north), metric_crs(WGS84, (west + east) / 2, (south + north) / 2)


def _is_grid(source: str | Path) -> bool:
    """Tell a vector source from rasters. A GeoPackage or a text file may be either."""
    file = split_layer(source)[0]
    if glob.has_magic(file) and not Path(file).exists():
        return False
    path, vectors = existing(file), (*VECTOR_SUFFIXES, *TABLE_SUFFIXES)
    if path.suffix.lower() in (".gpkg", ".txt"):
        with suppress(InputError), opened(str(path)) as dataset:
            return bool(dataset.driver == "XYZ")
    found = members(path, SUFFIXES) or members(path, vectors)
    return any(member.suffix in vectors for member in found)


def _check_apart(rasters: Sequence[tuple[str, gpd.GeoDataFrame]]) -> None:
    """Refuse rasters of the same ground, such as two years or two age groups, whose sum would mean nothing."""
    peopled = [(name, cells[cells["people"] > 0]) for name, cells in rasters]
    for number, (name, own) in enumerate(peopled):
        for other, theirs in peopled[number + 1 :]:
            shared = np.unique(theirs.sindex.query(own.centroid, predicate="intersects")[0])
            if len(shared) > _OVERLAP * len(own):
                raise InputError(f"{name} and {other} both have people in the same cells. Give only one of them.")
