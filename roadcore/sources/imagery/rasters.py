"""One image file or URL: what it is, and its pixels on any grid."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
import rasterio
from affine import Affine
from pydantic import BaseModel, ConfigDict
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.enums import MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.transform import from_gcps
from rasterio.windows import Window as SourceWindow

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError, ServiceError
from roadcore.geo import PLAIN_CRS, Bounds, Grid, Window, apply, ground_m, project_xy
from roadcore.redaction import is_url, redact
from roadcore.settings import Rasters
from roadcore.sources.imagery.bands import band_roles, fit_stretch, stretched
from roadcore.sources.imagery.collar import collar_mask, find_collar
from roadcore.store.files import digest, file_hash

log = logging.getLogger(__name__)
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # judged below, with a better message
warnings.filterwarnings("ignore", category=rasterio.errors.NodataShadowWarning)


def _without_keys(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


for _logger in ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io"):
    logging.getLogger(_logger).addFilter(_without_keys)

_LOCAL = {"GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE", "GDAL_CACHEMAX": 128 << 20}
_REMOTE = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "1",
    "GDAL_HTTP_TIMEOUT": "120",
    "GDAL_HTTP_USERAGENT": "roadcore",
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",
}


class Raster(BaseModel):
    """What is known of an image without holding it open."""

    model_config = ConfigDict(frozen=True)

    path: str
    sha256: str
    crs: str
    transform: tuple[float, ...]
    height: int
    width: int
    pixel_m: float
    roles: tuple[str, ...]
    stretches: tuple[tuple[float, float, float], ...] = ()
    collar: str | None = None
    nodata: float | None = None
    is_mask: bool = False
    date: str | None = None
    licence: str | None = None
    sun_azimuth_deg: float | None = None

    @property
    def bands(self) -> list[int]:
        """The bands to read: red, green and blue (or grey three times), then infrared if there is any."""
        names = ["red", "green", "blue"] if "red" in self.roles else ["gray"] * 3
        return [self.roles.index(name) + 1 for name in (*names, "nir") if name in self.roles]

    def bounds_in(self, crs: str) -> Bounds:
        """Return the image's extent in another CRS."""
        lattice = np.stack(np.meshgrid(np.linspace(0, self.width, 5), np.linspace(0, self.height, 5)), -1)
        xy = project_xy(apply(Affine(*self.transform), lattice.reshape(-1, 2)), self.crs, crs)
        return float(xy[:, 0].min()), float(xy[:, 1].min()), float(xy[:, 0].max()), float(xy[:, 1].max())


@contextmanager
def opened(path: str) -> Iterator[DatasetReader]:
    """Open an image for one thread. Any failure to read it is raised with the image's name."""
    try:
        with rasterio.Env(**(_LOCAL | _REMOTE if is_url(path) else _LOCAL)), rasterio.open(path) as dataset:
            yield dataset
    except RasterioError as error:
        cause = redact(error.__cause__ or error)
        if is_url(path):
            reason = re.search(r"HTTP[^:]*: ?\d+", cause)  # GDAL's text may quote the URL's query
            message = (
                f"{redact(path)} could not be read as an image ({reason.group() if reason else 'no valid answer'})."
            )
            raise ServiceError(f"{message} Check the address, and that the server allows range requests.") from None
        raise InputError(f"{path} is damaged or is not an image ({cause}). Replace it or remove it.") from error


def inspect_raster(
    path: str, settings: Rasters, *, version: str = "", nodata: float | None = None, is_mask: bool = False
) -> Raster:
    """Describe an image. `version` tells one content of a URL from another; a file is hashed."""
    name = redact(path)
    with opened(path) as dataset:
        if not dataset.count:
            raise InputError(f"{name} holds several datasets. Convert the one you need with gdal_translate.")
        crs, transform = _position(dataset, settings, name)
        centre = np.array([dataset.width / 2, dataset.height / 2]) + np.array([[0, 0], [1, 0], [0, 1]])
        pixel_m = float(np.sqrt(ground_m(apply(transform, centre), crs).prod()))
        if not 1e-4 < pixel_m < 1e5:
            raise InputError(f"The coordinates of {name} do not fit its CRS. Correct its CRS, or set --crs.")
        if is_url(path):
            sha256 = digest(path.partition("?")[0], version)
        else:
            hashes = [file_hash(Path(file)) for file in dataset.files if Path(file).is_file()]
            sha256 = hashes[0] if len(hashes) == 1 else digest(hashes)
        taken = re.match(
            r"(\d{4})[:-](\d\d)[:-](\d\d)",
            dataset.tags().get("ACQUISITIONDATETIME", "") or dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME", ""),
        )
        raster = Raster(
            path=path,
            sha256=sha256,
            crs=crs,
            transform=tuple(transform)[:6],
            height=dataset.height,
            width=dataset.width,
            pixel_m=pixel_m,
            roles=tuple(band_roles(dataset, settings.bands, name)),
            nodata=next(
                (value for value in (dataset.nodata, nodata) if value is not None and np.isfinite(value)), None
            ),
            is_mask=is_mask,
            date=settings.date or ("-".join(taken.groups()) if taken else None),
            licence=settings.licence or dataset.tags().get("TIFFTAG_COPYRIGHT") or dataset.tags().get("attribution"),
        )
        if is_mask:
            return raster.model_copy(update={"stretches": (_mask_range(dataset, raster, settings),) * 4})
        return raster.model_copy(update=_tones(dataset, raster))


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


def _tones(dataset: DatasetReader, raster: Raster) -> dict[str, object]:
    if dataset.colorinterp[0].name == "palette":
        return {}
    found: dict[str, object] = {}
    if not is_url(raster.path) or dataset.overviews(1):
        found["collar"] = find_collar(dataset, raster.bands[:3])
    if dataset.dtypes[0] != "uint8":
        shape = (min(dataset.height, 768), min(dataset.width, 768))
        bands, valid = _read(
            dataset, raster, SourceWindow(0, 0, dataset.width, dataset.height), shape, Resampling.nearest
        )
        valid &= (bands > 0).any(0) | (not found.get("collar"))
        if not valid.any():
            return found | {"stretches": ((0, 1, 1),) * len(bands)}
        found["stretches"] = tuple(fit_stretch(band[valid]) for band in bands)
    return found


def _mask_range(dataset: DatasetReader, raster: Raster, settings: Rasters) -> tuple[float, float, float]:
    """Find the values that mean "no road" and "road" in a mask of 0/1, 0/255, per cent or probabilities."""
    top, samples = 0.0, []
    for row in range(0, dataset.height, 1024):
        strip = SourceWindow(0, row, dataset.width, min(1024, dataset.height - row))
        bands, valid = _read(dataset, raster, strip, (strip.height, strip.width), Resampling.nearest)
        found = bands.max(0)[valid]
        top = max(top, float(found.max(initial=0)))
        samples.append(found[:: 1 + 2 * (dataset.height * dataset.width // 1_000_000)])
    sample = np.concatenate(samples)
    values, marked, seen = set(np.unique(sample[sample != 0])[:20].tolist()), int((sample > top / 2).sum()), len(sample)
    if min(values, default=0) < 0 or (1 < len(values) < 12 and 1 < top < 32):
        raise InputError(
            f"{raster.path} holds class numbers or logits, not a road mask. Save roads as 1 or 255 and the rest as 0."
        )
    if 0.6 * seen < marked < seen and not settings.invert_mask:
        raise InputError(
            f"{raster.path} would be {marked / seen:.0%} road. If the roads are its dark pixels, add "
            "--set rasters.invert_mask=true."
        )
    scale = 1.0 if top <= 1 else top if len(values) == 1 else next((s for s in (100, 255, 65535) if top <= s), top)
    return (scale, 0, 1) if settings.invert_mask else (0, scale, 1)


def _read(
    dataset: DatasetReader, raster: Raster, window: SourceWindow, shape: tuple[int, int], resampling: Resampling
) -> tuple[Array, Mask]:
    palette = dataset.colorinterp[0].name == "palette" and not raster.is_mask
    unique = sorted(set(raster.bands))
    how = Resampling.nearest if palette else resampling
    bands = dataset.read(unique, window=window, out_shape=(len(unique), *shape), resampling=how)
    valid = np.isfinite(bands).all(0) if bands.dtype.kind == "f" else np.ones(shape, bool)
    flags = dataset.mask_flag_enums[0]
    if "alpha" in raster.roles and not raster.is_mask:
        valid &= dataset.read(raster.roles.index("alpha") + 1, window=window, out_shape=shape) > 0
    if raster.nodata is not None and not (raster.is_mask and raster.nodata == 0):
        valid &= (bands != raster.nodata).any(0)
    if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
        valid &= dataset.read_masks(1, window=window, out_shape=shape) > 0
    if palette:
        colours = dataset.colormap(1)
        return np.array([colours.get(i, (0, 0, 0))[:3] for i in range(256)], np.uint8)[bands[0]].transpose(
            2, 0, 1
        ), valid
    return bands[[unique.index(band) for band in raster.bands]], valid


def read_on_grid(raster: Raster, grid: Grid, window: Window) -> tuple[Array, Mask] | None:
    """Return 8-bit (row, column, band) pixels and their validity, or None if the image lies elsewhere.

    Across one window the change of CRS is taken as affine, which errs by centimetres over a kilometre.
    """
    lattice = np.stack(np.meshgrid(np.linspace(0, window.width, 3), np.linspace(0, window.height, 3)), -1).reshape(
        -1, 2
    )
    there = apply(~Affine(*raster.transform), project_xy(apply(grid.transform(window), lattice), grid.crs, raster.crs))
    if not np.isfinite(there).all():
        return None
    step = max(1, int(grid.pixel_m / raster.pixel_m + 0.02))
    low = np.maximum((np.floor(there.min(0) / step).astype(int) - 3) * step, 0)
    high = np.minimum((np.ceil(there.max(0) / step).astype(int) + 3) * step, (raster.width, raster.height))
    if (high <= low).any():
        return None
    size = np.maximum(np.round((high - low) / step).astype(int), 1)
    scale = (high - low) / size
    with opened(raster.path) as dataset:
        part = SourceWindow(*low.tolist(), *(high - low).tolist())
        bands, valid = _read(dataset, raster, part, (int(size[1]), int(size[0])), Resampling.average)
    if raster.collar:
        valid &= ~collar_mask(bands[:3], raster.collar, Affine(scale[0], 0, low[0], 0, scale[1], low[1]))
    if raster.stretches:
        bands = np.stack([stretched(band, stretch) for band, stretch in zip(bands, raster.stretches, strict=False)])
    pixels = cv2.merge(list(bands))
    shrink = grid.pixel_m / raster.pixel_m / step
    if shrink > 1.3:
        pixels = cv2.GaussianBlur(pixels, (0, 0), 0.3 * shrink)
    fit = np.linalg.lstsq(np.column_stack([lattice - 0.5, np.ones(9)]), (there - low) / scale - 0.5, rcond=None)[0].T
    smooth = cv2.INTER_LINEAR if raster.is_mask or np.allclose(fit, fit.round(), atol=1e-5) else cv2.INTER_CUBIC
    out = (window.width, window.height)
    pixels = cv2.warpAffine(pixels, fit, out, flags=smooth | cv2.WARP_INVERSE_MAP, borderMode=cv2.BORDER_REPLICATE)
    return pixels, cv2.warpAffine(valid.astype(np.uint8), fit, out, flags=cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP) > 0
