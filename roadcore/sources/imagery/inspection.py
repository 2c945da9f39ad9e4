"""Finds out what an image is: first from its header alone, so that limits can be judged, then from its pixels."""

import re
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.transform import from_gcps
from rasterio.windows import Window
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84, apply, ground_m, project_xy
from roadcore.notes import collecting
from roadcore.settings import Rasters
from roadcore.sources.formats.files import content_hash, datasets_in_vrt, never_the_same
from roadcore.sources.imagery.bands import band_roles, find_collar, fit_stretch, is_blank, listed_roles
from roadcore.sources.imagery.rasters import Raster, opened, read_bands
from roadcore.sources.imagery.remote_file import RemoteFile
from roadcore.sources.values import GivenArray
from roadcore.store.files import digest, file_hash

_DATE_TAGS = ("ACQUISITIONDATETIME", "ACQUISITION_DATE", "ACQUISITIONDATE", "DATE_ACQUIRED", "ACQUISITION_TIME")
"""TIFF's own DateTime is not among them: it says when the file was written."""
_SAMPLE_PX = 768
_MOST_SCANNED_PX = 1_000_000_000
"""Of a larger image, only the part under the areas is looked at."""


def inspect_raster(path: str, settings: Rasters) -> Raster:
    """Describe an image file, from its header and its pixels."""
    return with_pixels(read_header(path, settings))


def read_header(
    path: str, settings: Rasters, *, nodata: float | None = None, listed_bands: str | None = None, is_mask: bool = False
) -> Raster:
    """Describe an image's place, size and bands, in a time that does not grow with it. It has no hash or tones yet.

    `nodata` and `listed_bands` are what a catalogue says of it.
    """
    name = str(path)
    with opened(path) as dataset:
        if not dataset.count:
            raise InputError(f"{name} holds several datasets. Convert the one you need with gdal_translate.")
        if any("complex" in kind for kind in dataset.dtypes):
            raise InputError(f"{name} holds complex numbers, as raw radar does. Give an optical image.")
        if len(set(dataset.dtypes)) > 1:
            raise InputError(f"The bands of {name} are of different types. Convert it with gdal_translate -ot.")
        crs, transform = _position(dataset, settings, name)
        centre = np.array([dataset.width / 2, dataset.height / 2]) + np.array([[0, 0], [1, 0], [0, 1]])
        pixel_m = float(np.sqrt(ground_m(apply(transform, centre), crs).prod()))
        if not 1e-4 < pixel_m < 1e5:
            raise InputError(f"The coordinates of {name} do not fit its CRS. Correct its CRS, or set --crs.")
        tags = dataset.tags(ns="IMAGERY") | dataset.tags()
        stated = next((tags[key] for key in tags if key.upper() in _DATE_TAGS), "")
        taken = re.match(r"(\d{4})[:/-]?(\d\d)[:/-]?(\d\d)", stated)
        fills = [value for value in (dataset.nodata, nodata) if value is not None and np.isfinite(value)]
        with collecting() if is_mask else nullcontext():  # the advice on colours does not concern a mask
            roles = band_roles(dataset, settings.bands or listed_roles(dataset, listed_bands), name)
        return Raster(
            path=path,
            sha256="",
            crs=crs,
            transform=tuple(transform)[:6],
            height=dataset.height,
            width=dataset.width,
            pixel_m=pixel_m,
            roles=tuple(roles),
            nodata=fills[0] if fills else None,
            is_mask=is_mask,
            date=settings.iso_date or ("-".join(taken.groups()) if taken else None),
            licence=settings.licence or tags.get("TIFFTAG_COPYRIGHT") or tags.get("attribution"),
        )


def with_pixels(raster: Raster, within: BaseGeometry | None = None) -> Raster:
    """Add what only the pixels tell: the hash and, of imagery, any collar and the range of values.

    `within` is the wanted ground, in degrees.
    """
    with opened(raster.path) as dataset:
        file = raster.path
        sha256 = digest(*file.identity) if isinstance(file, RemoteFile | GivenArray) else _hash_of_files(dataset)
        raster = raster.model_copy(update={"sha256": sha256})
        return raster if raster.is_mask else _with_tones(dataset, raster, wanted_part(raster, within))


def _hash_of_files(dataset: DatasetReader, within: tuple[Path, ...] = ()) -> str:
    """Hash all the files that a local image is read from: its side files and, of a VRT, its sources to any depth.

    `within` holds the VRTs that led here. Audits store this hash, so it must stay the same for an unchanged image.
    """
    own, *listed = (Path(file).resolve() for file in dataset.files or [dataset.name])
    if dataset.driver != "VRT":
        hashes = [content_hash(own), *(file_hash(file) for file in listed if file.is_file())]
    else:
        named = [source and source.resolve() for source in datasets_in_vrt(own)]
        parts = dict.fromkeys([*filter(Path.is_file, listed), *filter(None, named)])
        hashes = [file_hash(own), *(_hash_of_part(part, (*within, own)) for part in parts)]
        hashes += [never_the_same(own.name)] if None in named else []
    return hashes[0] if len(hashes) == 1 else digest(hashes)


def _hash_of_part(part: Path, within: tuple[Path, ...]) -> str:
    if part not in within:
        with suppress(InputError), opened(str(part)) as dataset:  # it may be an archive that holds the image
            return _hash_of_files(dataset, within)
    return content_hash(part)


def is_georeferenced(dataset: DatasetReader) -> bool:
    """Tell whether an image has coordinates, with a CRS or without."""
    return bool(not dataset.transform.is_identity or dataset.gcps[0])


def _position(dataset: DatasetReader, settings: Rasters, name: str) -> tuple[str, Affine]:
    transform, crs = dataset.transform, dataset.crs
    if transform.is_identity and dataset.gcps[0]:
        transform, crs = from_gcps(dataset.gcps[0]), dataset.gcps[1]
    if not transform.is_identity and (crs or settings.crs):
        try:
            known = CRS.from_user_input(crs or settings.crs)
        except CRSError as error:
            raise InputError(f"{settings.crs!r} is not a CRS. Write it like EPSG:32633.") from error
        if known.is_projected or known.is_geographic:
            return known.to_string(), transform
    if settings.pixel_size_m:
        return PLAIN_CRS, Affine.scale(settings.pixel_size_m, -settings.pixel_size_m)
    if transform.is_identity:
        raise InputError(f"{name} has no georeference. Add a world file, or give the size of a pixel: --pixel-size 0.5")
    raise InputError(f"{name} has coordinates but no CRS. Name it, such as --crs EPSG:32633.")


def wanted_part(raster: Raster, within: BaseGeometry | None) -> Window:
    """Return the pixels to look at: all or, of a huge image, those under some ground in degrees."""
    size = np.array([raster.width, raster.height])
    if within is None or raster.width * raster.height <= _MOST_SCANNED_PX:
        return Window(0, 0, *size.tolist())
    corners = project_xy(shapely.get_coordinates(within.envelope), WGS84, raster.crs)
    pixels = apply(~Affine(*raster.transform), corners)
    low = np.clip(np.floor(pixels.min(0)), 0, size - 1).astype(int)
    high = np.clip(np.ceil(pixels.max(0)), low + 1, size).astype(int)
    return Window(*low.tolist(), *(high - low).tolist())


def _with_tones(dataset: DatasetReader, raster: Raster, part: Window) -> Raster:
    def read(window: Window, shape: tuple[int, int]) -> tuple[Array, Mask]:
        return read_bands(dataset, raster, window, shape, Resampling.nearest)

    # Without overviews this would download a remote image whole. Its collar is found in the blocks that are copied.
    is_local = not isinstance(raster.path, RemoteFile)
    can_look = is_local or bool(dataset.overviews(1))
    edges_first = is_local  # they are read at full detail, which of a remote image is a long download
    collar = find_collar(lambda *asked: read(*asked)[0][:3], part, edges_first=edges_first) if can_look else None
    if dataset.dtypes[0] == "uint8" or dataset.colorinterp[0].name == "palette":
        return raster.model_copy(update={"collar": collar})
    bands, valid = read(part, (min(part.height, _SAMPLE_PX), min(part.width, _SAMPLE_PX)))
    if collar or not can_look:
        valid &= ~is_blank(bands[:3])
    stretches = tuple(fit_stretch(band[valid]) if valid.any() else (0, 1, 1) for band in bands)
    return raster.model_copy(update={"collar": collar, "stretches": stretches})
