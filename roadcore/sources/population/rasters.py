"""Rasters of an amount in each cell, such as WorldPop's and GHS-POP's people, as they are downloaded.

A count is never interpolated: it is shared out by area. A raster may be a country's or the world's, so only windows of
it are ever read.
"""

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from pyproj import CRS, Geod
from rasterio import features
from rasterio.io import DatasetReader
from rasterio.windows import Window
from scipy import ndimage
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import sides, unwrapped
from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, apply, project, project_xy
from roadcore.settings import Columns
from roadcore.sources.formats.files import existing, members
from roadcore.sources.imagery.rasters import FLOAT_FILL, opened
from roadcore.sources.population.units import Unit, people_among, unit_of

SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc")
_CORNERS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
MOST_CELLS = 20_000_000
_FILLS = (65_535, 99_999, 999_999, 2**31 - 1, 2**31, 2**32 - 1, 2**32)
"""These, like the top of a whole-number type, stand for no data, though a raster may not say so."""
_GHS_PRODUCT = re.compile(r"ghs[_-](pop|land|built|smod)", re.IGNORECASE)
_FEWEST_SPECKS, _CELLS_A_SPECK = 20, 2000
_NAMED_AS_CONSTRAINED = re.compile(r"_CN_|(?<!un)constrained", re.IGNORECASE)
_SIDE_POINTS = 64
_LEAF_CELLS = 32 * 32
"""A window up to this large is cut cell by cell. A larger one is halved, which keeps an intricate border cheap."""
_MOST_READ_CELLS = 2048 * 2048


@dataclass(frozen=True)
class CountRaster:
    """An open raster whose cells hold an amount, such as people or square metres of land."""

    name: str
    dataset: DatasetReader
    columns: Columns | None = None
    """For a raster of people, the user's answers about it."""

    @cached_property
    def crs(self) -> str:
        """Its CRS. One that names none is taken to be in degrees if it can be."""
        in_degrees = (np.abs(self.dataset.bounds) < (181, 91, 181, 91)).all() and self.dataset.res[0] < 1
        crs = self.dataset.crs or (WGS84 if in_degrees else self.columns and self.columns.crs)
        if not crs or self.dataset.transform.is_identity:
            raise InputError(f"{self.name} has no CRS. Give a georeferenced raster, or set columns.crs.")
        return str(CRS.from_user_input(crs).to_wkt())

    @cached_property
    def _alpha(self) -> list[int]:
        bands = zip(self.dataset.indexes, self.dataset.colorinterp, self.dataset.descriptions, strict=True)
        return [band for band, colour, text in bands if "alpha" in (colour.name, str(text).lower())]

    @cached_property
    def band(self) -> int:
        """The band of the amounts: the only one, the one that is named so, or the one that was asked for."""
        colours = {colour.name for colour in self.dataset.colorinterp}
        if {"red", "green", "blue"} <= colours and not any(self.dataset.descriptions):
            raise InputError(f"{self.name} is a picture in colours, and holds no counts. Download the data itself.")
        names = {band: text or str(band) for band, text in enumerate(self.dataset.descriptions, 1)}
        names = {band: text for band, text in names.items() if band not in self._alpha}
        return people_among(names, self.name, "band", self.columns)

    @cached_property
    def unit(self) -> Unit:
        """What its values are amounts in."""
        if self.columns is None:
            return Unit()
        labels = [self.dataset.units[self.band - 1], self.dataset.tags(self.band).get("units")]
        labels += [self.dataset.tags().get("units"), self.dataset.descriptions[self.band - 1]]
        middle = Window(self.dataset.width // 2, self.dataset.height // 2, 1, 1)
        return unit_of(self.name, labels, self.cell_km2(middle)[0, 0], self.columns)

    def cell_km2(self, window: Window) -> Array:
        """Return, as a column, the true size of the cells in each row of a window."""
        corners = np.array([[(window.width // 2, row)] for row in range(window.height)]) + _CORNERS
        rings = project_xy(apply(self.transform(window), corners.reshape(-1, 2)), self.crs, WGS84).reshape(-1, 4, 2)
        geod = Geod(ellps="WGS84")
        return np.abs([[geod.polygon_area_perimeter(*ring.T)[0]] for ring in rings]) / 1e6

    def in_pixels(self, shape: BaseGeometry, crs: str) -> list[BaseGeometry]:
        """Return a shape in the raster's columns and rows: in two parts, if it lies across 180°."""
        parts = [shape.segmentize(shape.length / _SIDE_POINTS)]
        in_degrees = project(parts[0], crs, WGS84)
        if np.isfinite(in_degrees.bounds).all() and np.abs((whole := unwrapped(in_degrees)).bounds).max() > 180:
            parts, crs = sides(shapely.make_valid(whole)), WGS84
        to_pixels = ~self.dataset.transform
        moved = project(np.array(parts, object), crs, self.crs)
        return list(shapely.transform(moved, lambda xy: np.nan_to_num(apply(to_pixels, xy), posinf=-1, neginf=-1)))

    def window(self, pixel_bounds: Bounds, margin: int = 0) -> Window:
        """Return the cells under some bounds in columns and rows, which may be none."""
        size = (self.dataset.width, self.dataset.height)
        low = (np.floor(pixel_bounds[:2]) - margin).clip(0, size).astype(int)
        high = (np.ceil(pixel_bounds[2:]) + margin).clip(0, size).astype(int)
        return Window(*low.tolist(), *(high - low).tolist())

    def windows_under(self, bounds: Bounds, crs: str, margin: int = 0) -> list[Window]:
        """Return the cells under some bounds on the map, if there are any."""
        windows = (self.window(part.bounds, margin) for part in self.in_pixels(shapely.box(*bounds), crs))
        return [window for window in windows if window.width * window.height]

    def transform(self, window: Window) -> Affine:
        """Return the transform from a window's columns and rows to the raster's CRS."""
        a, b, _, d, e, _ = tuple(self.dataset.transform)[:6]
        left, top = apply(self.dataset.transform, np.array([window.col_off, window.row_off]))
        return Affine(a, b, left, d, e, top)

    def _stored(self, window: Window) -> tuple[Array, Array]:
        """Return a window's values with NaN for declared no data, and which of them are a usual value for none."""
        if window.width * window.height > MOST_CELLS:
            raise InputError(
                f"{self.name} is too fine for so large a job. Sum it into cells of 100 m: gdalwarp -r sum."
            )
        stored = self.dataset.read(self.band, window=window, masked=True)
        values = stored.astype(float).filled(np.nan)
        for band in self._alpha:
            values[self.dataset.read(band, window=window) == 0] = np.nan
        top = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else np.inf
        return values, np.isin(values, (top, *_FILLS)) | (values >= FLOAT_FILL)

    def undeclared(self, window: Window) -> Array:
        """Return the values in a window that are taken for no data, though the raster does not declare them so."""
        values, is_fill = self._stored(window)
        return np.asarray(values[is_fill])

    def read(self, window: Window) -> Array:
        """Return the amount in each cell of a window, with NaN for no data. So is any negative value, such as -200."""
        values, is_fill = self._stored(window)
        scale, offset = self.dataset.scales[self.band - 1], self.dataset.offsets[self.band - 1]
        amounts = np.where((values >= 0) & ~is_fill, values * scale + offset, np.nan)
        return amounts * self.cell_km2(window) / self.unit.km2 if self.unit.km2 else amounts

    def cells(self, window: Window, crs: str, along: Sequence[BaseGeometry] = ()) -> gpd.GeoDataFrame:
        """Return, in a CRS, a window's cells that have data, with their `people`.

        With polygons to go `along`, return the cells on and beside their outlines, whether they have data or not.
        """
        values = self.read(window)
        is_wanted = np.isfinite(values)
        if along:
            outlines = [part.boundary for shape in along for part in self.in_pixels(shape, crs)]
            place = Affine.translation(window.col_off, window.row_off)
            on = features.geometry_mask(outlines, values.shape, place, all_touched=True, invert=True)
            is_wanted = ndimage.binary_dilation(on, np.ones((3, 3)))
        rows, cols = np.nonzero(is_wanted)
        corners = np.column_stack([cols, rows])[:, None] + _CORNERS
        xy = project_xy(apply(self.transform(window), corners.reshape(-1, 2)), self.crs, crs).reshape(-1, 4, 2)
        polygons = shapely.polygons(xy) if len(xy) else np.empty(0, object)
        return gpd.GeoDataFrame({"people": values[rows, cols]}, geometry=polygons, crs=crs)

    def sums(self, shape: BaseGeometry, crs: str) -> Array:
        """Return a polygon's amount, its shares that are reached and have data, and 1 if data runs off the edge."""
        parts = shapely.make_valid(self.in_pixels(shape, crs), method="structure", keep_collapsed=False)
        cells, found = shapely.area(parts).sum(), np.zeros(4)
        for part in parts[shapely.area(parts) > 0]:
            found += [*_sums(self, part, self.window(part.bounds)) / (1, cells, cells), _meets_open_edge(self, part)]
        return found


def has_sea(names: Sequence[str], specks: int, cells_with_data: int) -> bool:
    """Tell whether no data stands for water. A constrained raster has data only in `specks` of settled ground."""
    is_speckled = specks > max(_FEWEST_SPECKS, cells_with_data / _CELLS_A_SPECK)
    return not is_speckled and not any(map(_NAMED_AS_CONSTRAINED.search, names))


def land_files_beside(population: Sequence[Path]) -> list[Path]:
    """List the files of GHS-LAND that lie in the same folders as those of GHS-POP."""
    folders = sorted({file.parent for file in population if ghs_product(file) == "pop"})
    beside = (file for folder in folders for file in sorted(folder.iterdir()))
    return [file for file in beside if ghs_product(file) == "land" and _is_raster(file)]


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
    return file.suffix.lower() in (*SUFFIXES, ".zip")


def ghs_product(file: Path) -> str | None:
    """Return which of GHSL's products a file is named as."""
    found = _GHS_PRODUCT.match(file.name)
    return found[1].lower() if found else None


def open_rasters(files: Sequence[Path], columns: Columns | None = None) -> Iterator[CountRaster]:
    """Open each raster in turn. One that lies beside the archive that it came from is opened once."""
    seen: set[tuple[str, Bounds, bool]] = set()
    for file in files:
        for member in members(file, SUFFIXES):
            name = Path(member.name).name
            with opened(str(member.plain_path or member.for_gdal())) as dataset:
                twins = {(name, dataset.bounds, is_plain) for is_plain in (True, False)}
                own = (name, dataset.bounds, member.plain_path is not None)
                if not seen & (twins - {own}):
                    seen.add(own)
                    yield CountRaster(name, dataset, columns)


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
