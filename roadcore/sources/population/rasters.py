"""Rasters of people per cell, such as WorldPop's and GHS-POP, as they are downloaded.

A cell's value is a count, so it is never interpolated: it is shared out by area. A raster may be a country's or the
world's, so only windows of it are ever read.
"""

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from pyproj import CRS
from rasterio.io import DatasetReader
from rasterio.windows import Window
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import lon_near, sides, unwrapped
from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, apply, project, project_xy
from roadcore.notes import understood, warn
from roadcore.sources.formats.files import existing, members
from roadcore.sources.imagery.rasters import opened
from roadcore.text import counted, listed

_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc")
_CORNERS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
_MOST_CELLS = 20_000_000
_DENSEST_PER_KM2 = 5_000_000
"""No cell of a real population raster comes near this. A larger value stands for no data, or is something else."""
_OVERLAP = 0.2
"""Neighbouring countries' rasters share a few cells. Files that share more than this hold the same people twice."""
_GHS_PRODUCT = re.compile(r"ghs[_-](pop|land|built|smod)", re.IGNORECASE)
_NAMED_AS_DENSITY = re.compile(r"_pd_|density", re.IGNORECASE)
_SIDE_POINTS = 64
_LEAF_CELLS = 32 * 32
"""A window up to this large is cut cell by cell. A larger one is halved, which keeps an intricate border cheap."""
_MOST_READ_CELLS = 2048 * 2048
_REACHED = 0.99
_MOST_SAMPLED = 500


@dataclass(frozen=True)
class CountRaster:
    """An open raster whose cells hold an amount, such as people or square metres of land."""

    name: str
    dataset: DatasetReader

    @cached_property
    def crs(self) -> str:
        """Its CRS."""
        return str(CRS.from_user_input(self.dataset.crs).to_wkt())

    def in_pixels(self, shape: BaseGeometry, crs: str) -> list[BaseGeometry]:
        """Return a shape in the raster's columns and rows: in two parts, if it lies across 180°."""
        parts = [shape.segmentize(shape.length / _SIDE_POINTS)]
        in_degrees = project(parts[0], crs, WGS84)
        if np.isfinite(in_degrees.bounds).all() and np.abs((whole := unwrapped(in_degrees)).bounds).max() > 180:
            parts, crs = sides(shapely.make_valid(whole)), WGS84
        to_pixels = ~self.dataset.transform
        moved = project(np.array(parts, object), crs, self.crs)
        return list(shapely.transform(moved, lambda xy: np.nan_to_num(apply(to_pixels, xy), posinf=-1, neginf=-1)))

    def window(self, pixel_bounds: Bounds) -> Window:
        """Return the cells under some bounds in columns and rows, which may be none."""
        size = (self.dataset.width, self.dataset.height)
        low = np.floor(pixel_bounds[:2]).clip(0, size).astype(int)
        high = np.ceil(pixel_bounds[2:]).clip(0, size).astype(int)
        return Window(*low.tolist(), *(high - low).tolist())

    def windows_under(self, bounds: Bounds, crs: str) -> list[Window]:
        """Return the cells under some bounds on the map, if there are any."""
        windows = (self.window(part.bounds) for part in self.in_pixels(shapely.box(*bounds), crs))
        return [window for window in windows if window.width * window.height]

    def transform(self, window: Window) -> Affine:
        """Return the transform from a window's columns and rows to the raster's CRS."""
        a, b, _, d, e, _ = tuple(self.dataset.transform)[:6]
        left, top = apply(self.dataset.transform, np.array([window.col_off, window.row_off]))
        return Affine(a, b, left, d, e, top)

    def read(self, window: Window) -> Array:
        """Return a window's amounts, with NaN for no data. So is any negative value, such as -99999 or -200."""
        if window.width * window.height > _MOST_CELLS:
            raise InputError(
                f"{self.name} is too fine for so large a job. Sum it into cells of 100 m: gdalwarp -r sum."
            )
        values = self.dataset.read(1, window=window, masked=True).astype(float).filled(np.nan)
        return np.where(values >= 0, values * self.dataset.scales[0] + self.dataset.offsets[0], np.nan)


class ZonalSums(NamedTuple):
    """For each shape: its people, the share of it on which the rasters have data, and whether they leave some out.

    A country's raster is a tight box around it, beyond which is sea. So a shape is cut off only if it reaches past an
    edge that has data along most of it.
    """

    population: Array
    with_data: Array
    is_cut_off: Mask


def population_files(source: str | Path) -> list[Path]:
    """List the rasters and archives that a file, a folder or a pattern names, less GHSL's other products."""
    files = raster_files(source)
    return [file for file in files if _ghs_product(file) in (None, "pop")] or files


def land_files_beside(population: Sequence[Path]) -> list[Path]:
    """List the files of GHS-LAND that lie in the same folders as those of GHS-POP."""
    folders = sorted({file.parent for file in population if _ghs_product(file) == "pop"})
    beside = (file for folder in folders for file in sorted(folder.iterdir()))
    return [file for file in beside if _ghs_product(file) == "land" and _is_raster(file)]


def raster_files(source: str | Path) -> list[Path]:
    """List the rasters and archives that a file, a folder or a pattern names."""
    is_pattern = glob.has_magic(str(source)) and not Path(source).exists()
    path = Path(source) if is_pattern else existing(source)
    if path.is_file():
        return [path]
    found = map(Path, glob.glob(str(path))) if is_pattern else path.rglob("[!.]*")  # noqa: PTH207
    if not (files := sorted(filter(_is_raster, found))):
        raise InputError(f"{source} holds no raster. Give a GeoTIFF, a zip of one, or a folder of them.")
    return files


def _is_raster(file: Path) -> bool:
    return file.suffix.lower() in (*_SUFFIXES, ".zip")


def _ghs_product(file: Path) -> str | None:
    found = _GHS_PRODUCT.match(file.name)
    return found[1].lower() if found else None


def open_rasters(files: Sequence[Path]) -> Iterator[CountRaster]:
    """Open each raster in turn. One that lies beside the archive that it came from is opened once."""
    seen: set[tuple[str, Bounds, bool]] = set()
    for file in files:
        for member in members(file, _SUFFIXES):
            name = Path(member.name).name
            with opened(str(member.plain_path or member.for_gdal())) as dataset:
                if not dataset.crs or dataset.count != 1:
                    problem = f"has {dataset.count} bands" if dataset.crs else "has no CRS"
                    raise InputError(
                        f"{name} {problem}. A population raster is georeferenced, with one band of people per cell."
                    )
                twins = {(name, dataset.bounds, is_plain) for is_plain in (True, False)}
                own = (name, dataset.bounds, member.plain_path is not None)
                if not seen & (twins - {own}):
                    seen.add(own)
                    yield CountRaster(name, dataset)


def read_population(files: Sequence[Path], within: Bounds, crs: str) -> gpd.GeoDataFrame:
    """Return, in a CRS, each cell in some bounds in degrees that has data, with its `people`.

    Cells with no data, such as the sea, are left out.
    """
    parts = [
        (raster.name, _cells(raster, window, crs))
        for raster in open_rasters(files)
        for window in raster.windows_under(within, WGS84)
    ]
    used = [(name, cells) for name, cells in parts if len(cells)]
    if not used:
        raise no_data_here(files)
    _check_apart(used)
    names, cells = [name for name, _ in used], pd.concat([cells for _, cells in used], ignore_index=True)
    size = f"{counted(len(cells), 'cell')} of about {np.sqrt(cells.area.median()):,.0f} m"
    understood("population", f"{listed(names)} has {cells['people'].sum():,.0f} people in {size} around the job.")
    if densities := list(filter(_NAMED_AS_DENSITY.search, names)):
        warn(
            f"{listed(densities)} was read as people per cell, but its name suggests people per km². If so, download "
            "the population counts in its place."
        )
    return cells


def no_data_here(files: Sequence[Path]) -> InputError:
    """Return the error for rasters of another place."""
    return InputError(
        f"{listed([file.name for file in files])} has no data for this place. Download the country or the tile that "
        "covers it."
    )


def _cells(raster: CountRaster, window: Window, crs: str) -> gpd.GeoDataFrame:
    values = raster.read(window)
    rows, cols = np.nonzero(np.isfinite(values))
    corners = np.column_stack([cols, rows])[:, None] + _CORNERS
    xy = project_xy(apply(raster.transform(window), corners.reshape(-1, 2)), raster.crs, crs).reshape(-1, 4, 2)
    polygons = shapely.polygons(xy) if len(xy) else np.empty(0, object)
    cells = gpd.GeoDataFrame({"people": values[rows, cols]}, geometry=polygons, crs=crs)
    if len(absurd := cells["people"][cells["people"] > _DENSEST_PER_KM2 * cells.area / 1e6]):
        raise InputError(
            f"{raster.name} has {absurd.max():,.0f} in a cell, which cannot be people. Give a raster of counts and not "
            "of density or, if that value means no data, declare it: gdal_edit -a_nodata."
        )
    return cells


def _check_apart(rasters: list[tuple[str, gpd.GeoDataFrame]]) -> None:
    """Refuse rasters of the same ground, such as two years or two age groups, whose sum would mean nothing."""
    peopled = [(name, cells[cells["people"] > 0]) for name, cells in rasters]
    for number, (name, own) in enumerate(peopled):
        for other, theirs in peopled[number + 1 :]:
            shared = np.unique(theirs.sindex.query(own.centroid, predicate="intersects")[0])
            if len(shared) > _OVERLAP * len(own):
                raise InputError(f"{name} and {other} both have people in the same cells. Give only one of them.")


def population_in(files: Sequence[Path], shapes: Array, crs: str) -> ZonalSums:
    """Sum rasters of people per cell in each of some valid polygons. An empty one has nobody."""
    sums, at_open_edge = np.zeros((len(shapes), 3)), np.zeros(len(shapes), bool)
    for raster in open_rasters(files):
        for number in np.flatnonzero(shapely.area(shapes) > 0):
            parts = shapely.make_valid(raster.in_pixels(shapes[number], crs), method="structure", keep_collapsed=False)
            cells = shapely.area(parts).sum()
            for part in parts[shapely.area(parts) > 0]:
                sums[number] += _sums(raster, part, raster.window(part.bounds)) / (1, cells, cells)
                at_open_edge[number] |= _meets_open_edge(raster, part)
    population, reached, with_data = sums.T
    return ZonalSums(population, with_data.clip(max=1), at_open_edge & (reached < _REACHED))


def share_with_no_data(files: Sequence[Path], lon_lat: Array) -> float:
    """Return the share of some points on the rasters, judged by a sample, at which they have no data."""
    sample = lon_lat[:: len(lon_lat) // _MOST_SAMPLED + 1]
    is_on, has_data = np.zeros((2, len(sample)), bool)
    for raster in open_rasters(files):
        pixels = apply(
            ~raster.dataset.transform,
            project_xy(np.column_stack([lon_near(sample[:, 0], 0), sample[:, 1]]), WGS84, raster.crs),
        )
        for point in np.flatnonzero(((pixels >= 0) & (pixels < raster.dataset.shape[::-1])).all(axis=1)):
            is_on[point] = True
            has_data[point] |= np.isfinite(raster.read(Window(*pixels[point].astype(int), 1, 1))).all()
    return float((is_on & ~has_data).sum() / max(is_on.sum(), 1))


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
