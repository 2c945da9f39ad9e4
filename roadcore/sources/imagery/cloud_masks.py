"""Reads the cloud mask that a provider delivers with an image, as an outline in degrees.

| Provider | The mask of `NAME…` | Cloud is |
|---|---|---|
| Maxar ARD | `NAME-clouds.tif` or `.gpkg`, beside `NAME-visual.tif` | The value 2, or the polygons |
| Planet | `NAME_udm2….tif`, or SkySat's `NAME_pansharpened_udm2.tif` | The bands for heavy haze and for cloud |
| Airbus | `MASKS/CLD_…_MSK.GML`, beside `IMG_…` | The polygons |
| Anybody | `NAME_cloud`, `_clouds` or `_cloud_mask`, as a raster or as polygons | Whatever is not 0 |

A mask that cannot be read stops nothing, since the cloud network looks at every image anyway.
"""

import math
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import rasterio.features
import shapely
from affine import Affine
from pyogrio.errors import DataLayerError, DataSourceError
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84, project
from roadcore.links import Link
from roadcore.notes import understood, warn
from roadcore.sources.imagery.rasters import Raster, opened
from roadcore.text import listed

_POLYGON_SUFFIXES = (".gpkg", ".geojson", ".shp", ".gml")
_MASK_NAME = re.compile(
    r"(?P<image>.+?)[-_](?:(?:(?:pansharpened|analytic|panchromatic)_(?:\w+_)?)?(?P<planet>udm2)(?:_\w+)?"
    r"|clouds?(?:[-_]?mask)?)\.(?:tiff?|gpkg|geojson|shp)",
    re.IGNORECASE,
)
_MAXAR_PRODUCTS = ("-visual", "-ms", "-pan")
MAXAR_CLOUD = 2
_PLANET_BANDS, _PLANET_HIDDEN = 8, (5, 6)
_LONGEST_SIDE_PX = 6000
"""A larger mask is read at a coarser size."""


class CloudMask(NamedTuple):
    """A file or an address. `values` are those that mean cloud, where the provider's layout says so."""

    path: str
    values: tuple[int, ...] = ()


def with_cloud_masks(rasters: Sequence[Raster]) -> list[Raster]:
    """Give each local image the cloud of the mask that lies beside it, and say which masks were read."""
    files_in = cache(_possible_masks)
    found, names = [], []
    for raster in rasters:
        image = Path(raster.path)
        mask = None if raster.crs == PLAIN_CRS else _mask_of(image, files_in(image.parent))
        cloud = marked_cloud(mask, raster.crs) if mask else None
        if mask and cloud is not None:
            names.append(Path(mask.path).name)
        found.append(with_cloud(raster, cloud))
    if names:
        understood("imagery", f"Cloud is also taken from the provider's mask: {listed(names)}.")
    return found


def with_cloud(raster: Raster, cloud: BaseGeometry | None) -> Raster:
    """Return an image that has, beside any cloud that it had, the part of some cloud in degrees that lies on it."""
    if cloud is None or (own := cloud & shapely.box(*raster.bounds_in(WGS84))).area == 0:
        return raster
    return raster.model_copy(update={"cloud": (own | raster.cloud_in(WGS84)).wkt})


def _possible_masks(folder: Path) -> list[Path]:
    named = [file for file in folder.iterdir() if _MASK_NAME.fullmatch(file.name)]
    return sorted([*named, *folder.glob("MASKS/CLD_*_MSK.GML")], key=lambda file: file.suffix.lower(), reverse=True)


def _mask_of(image: Path, files: Sequence[Path]) -> CloudMask | None:
    for file in files:
        parts = _MASK_NAME.fullmatch(file.name)
        if parts is None:
            if image.name.startswith("IMG_"):
                return CloudMask(str(file))
        elif file != image and image.stem.startswith(parts["image"]):
            product = image.stem.removeprefix(parts["image"])
            if product in _MAXAR_PRODUCTS:
                return CloudMask(str(file), (MAXAR_CLOUD,))
            if not product or (parts["planet"] and product.startswith("_")):
                return CloudMask(str(file))
    return None


def marked_cloud(mask: CloudMask, image_crs: str) -> BaseGeometry | None:
    """Outline a mask's cloud in degrees. Warn and return None if the mask makes no sense."""
    try:
        return read_cloud(mask, image_crs)
    except InputError as error:
        pass_over(mask, error)
        return None


def pass_over(mask: CloudMask, error: Exception) -> None:
    """Warn that a mask is not used."""
    name = Link(mask.path).rpartition("/")[2]
    warn(f"The cloud mask {name} is passed over, so cloud is found from the image alone. {error}")


def read_cloud(mask: CloudMask, image_crs: str) -> BaseGeometry:
    """Outline a mask's cloud in degrees. Polygons that state no CRS are taken to have their image's."""
    is_polygons = not isinstance(mask.path, Link) and Path(mask.path).suffix.lower() in _POLYGON_SUFFIXES
    shapes, crs = _polygons(mask.path) if is_polygons else _outlines(mask)
    in_degrees = project(shapes, crs or image_crs, WGS84)
    if not np.isfinite(shapely.get_coordinates(in_degrees)).all():
        raise InputError("Its coordinates do not fit its CRS.")
    return shapely.union_all(shapely.make_valid(in_degrees, method="structure", keep_collapsed=False))


def _polygons(path: str) -> tuple[Array, str | None]:
    options = {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"} if path.lower().endswith(".gml") else {}
    try:
        polygons = pyogrio.read_dataframe(path, layer=0, columns=[], **options)
    except DataLayerError:  # the mask of a clear image has no layer at all
        return np.empty(0, object), None
    except DataSourceError as error:
        raise InputError(f"It could not be read ({error}).") from error
    if "geometry" not in polygons:
        raise InputError("It holds no polygons.")
    return polygons.geometry.dropna().to_numpy(), polygons.crs and polygons.crs.to_wkt()


def _outlines(mask: CloudMask) -> tuple[Array, str]:
    with opened(mask.path) as dataset:
        if dataset.crs is None:
            raise InputError("It has no georeference.")
        step = math.ceil(max(dataset.shape) / _LONGEST_SIDE_PX)
        size = (dataset.height // step, dataset.width // step)
        if dataset.count == _PLANET_BANDS:
            is_cloud = dataset.read(_PLANET_HIDDEN, out_shape=(len(_PLANET_HIDDEN), *size)).any(0)
        elif dataset.count == 1:
            is_cloud = _is_cloud(dataset.read(1, out_shape=size, masked=True).filled(0), mask.values)
        else:
            raise InputError(f"It has {dataset.count} bands, and a mask has one.")
        transform = dataset.transform @ Affine.scale(dataset.width / size[1], dataset.height / size[0])
        outlines = rasterio.features.shapes(is_cloud.view(np.uint8), is_cloud, transform=transform)
        return np.array([shapely.geometry.shape(outline) for outline, _ in outlines], object), dataset.crs.to_wkt()


def _is_cloud(band: Array, values: tuple[int, ...]) -> Mask:
    if values:
        return np.isin(band, values)
    if len(marks := np.unique(band[band != 0])) > 1:
        shown = listed(f"{mark:g}" for mark in marks)
        raise InputError(f"It holds {shown}. Save it with 0 for clear ground and one other value for cloud.")
    return np.asarray(band != 0)
