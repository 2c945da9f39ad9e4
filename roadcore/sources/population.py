"""Rasters of people per cell, such as WorldPop's and GHS-POP, as they are downloaded.

A cell's value is a count, so it is never interpolated: each cell becomes a polygon, and is shared out by area.
"""

import glob
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from rasterio.io import DatasetReader
from rasterio.windows import Window

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, apply, project, project_xy
from roadcore.notes import understood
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


def population_files(source: str | Path) -> list[Path]:
    """List the rasters and archives that a file, a folder or a pattern names."""
    is_pattern = glob.has_magic(str(source)) and not Path(source).exists()
    path = Path(source) if is_pattern else existing(source)
    if path.is_file():
        return [path]
    found = map(Path, glob.glob(str(path))) if is_pattern else path.rglob("[!.]*")  # noqa: PTH207
    if not (files := sorted(file for file in found if file.suffix.lower() in (*_SUFFIXES, ".zip"))):
        raise InputError(f"{source} holds no population raster. Give a GeoTIFF, a zip of one, or a folder of them.")
    return files


def read_population(files: Sequence[Path], within: Bounds, crs: str) -> gpd.GeoDataFrame:
    """Return, in a CRS, each cell in some bounds in degrees that has data, with its `people`.

    Only that part of each raster is read. Cells with no data, such as the sea, are left out.
    """
    parts = {}
    for file in files:
        for member in members(file, _SUFFIXES):
            with opened(str(member.plain_path or member.for_gdal())) as dataset:
                parts[Path(member.name).name] = _cells(dataset, member.name, within, crs)
    used = {name: cells for name, cells in parts.items() if len(cells)}
    if not used:
        raise InputError(
            f"{listed(parts or [file.name for file in files])} has no data for this place. Download the country or "
            "the tile that covers it."
        )
    _check_apart(used)
    cells = pd.concat(used.values(), ignore_index=True)
    size = f"{counted(len(cells), 'cell')} of about {np.sqrt(cells.area.median()):,.0f} m"
    understood("population", f"{listed(used)} has {cells['people'].sum():,.0f} people in {size} around the job.")
    return cells


def _cells(dataset: DatasetReader, name: str, within: Bounds, crs: str) -> gpd.GeoDataFrame:
    if not dataset.crs or dataset.count != 1:
        problem = f"has {dataset.count} bands" if dataset.crs else "has no CRS"
        raise InputError(f"{name} {problem}. A population raster is georeferenced, with one band of people per cell.")
    own_crs = CRS.from_user_input(dataset.crs).to_wkt()
    window = _window(dataset, within, own_crs, name)
    values = dataset.read(1, window=window, masked=True).astype(float).filled(np.nan)
    rows, cols = np.nonzero(values >= 0)  # -99999 and -200 stand for no data, also where the file does not say so
    corners = np.column_stack([cols + window.col_off, rows + window.row_off])[:, None] + _CORNERS
    xy = project_xy(apply(dataset.transform, corners.reshape(-1, 2)), own_crs, crs).reshape(-1, 4, 2)
    people = values[rows, cols] * dataset.scales[0] + dataset.offsets[0]
    cells = gpd.GeoDataFrame({"people": people}, geometry=_polygons(xy), crs=crs)
    if len(absurd := cells["people"][cells["people"] > _DENSEST_PER_KM2 * cells.area / 1e6]):
        raise InputError(
            f"{name} has {absurd.max():,.0f} in a cell, which cannot be people. Give a raster of counts and not of "
            "density or, if that value means no data, declare it: gdal_edit -a_nodata."
        )
    return cells


def _polygons(corners: Array) -> Array:
    return np.asarray(shapely.polygons(corners)) if len(corners) else np.empty(0, object)


def _window(dataset: DatasetReader, within: Bounds, own_crs: str, name: str) -> Window:
    """Return the cells under some bounds, which may be none."""
    outline = shapely.box(*within)
    xy = shapely.get_coordinates(project(outline.segmentize(outline.length / 64), WGS84, own_crs))
    pixels = np.nan_to_num(apply(~dataset.transform, xy), posinf=0, neginf=0)
    size = (dataset.width, dataset.height)
    low, high = np.floor(pixels.min(0)).clip(0, size).astype(int), np.ceil(pixels.max(0)).clip(0, size).astype(int)
    if (high - low).prod() > _MOST_CELLS:
        raise InputError(f"{name} is too fine for so large a job. Sum it into cells of 100 m: gdalwarp -r sum.")
    return Window(*low.tolist(), *(high - low).tolist())


def _check_apart(rasters: dict[str, gpd.GeoDataFrame]) -> None:
    """Refuse rasters of the same ground, such as two years or two age groups, whose sum would mean nothing."""
    names = list(rasters)
    for number, name in enumerate(names):
        peopled = rasters[name][rasters[name]["people"] > 0]
        for other in names[number + 1 :]:
            theirs = rasters[other][rasters[other]["people"] > 0]
            shared = np.unique(theirs.sindex.query(peopled.centroid, predicate="intersects")[0])
            if len(shared) > _OVERLAP * len(peopled):
                raise InputError(f"{name} and {other} both have people on the same ground. Give only one of them.")
