"""One image file or URL: what is known of it, and its pixels on any grid."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, cast

import cv2
import numpy as np
import rasterio
import shapely
from affine import Affine
from pydantic import BaseModel, ConfigDict, SkipValidation
from rasterio.enums import MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.session import DummySession
from rasterio.windows import Window as SourceWindow
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, Grid, Window, apply, project, project_xy
from roadcore.sources.imagery.bands import collar_mask, picture_bands, stretched
from roadcore.sources.imagery.remote_file import RemoteFile
from roadcore.sources.values import GivenArray

log = logging.getLogger(__name__)
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # judged below, with a better message
warnings.filterwarnings("ignore", category=rasterio.errors.NodataShadowWarning)
for _logger in ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io"):
    # Of a VRT's source on a server, GDAL quotes the whole address.
    logging.getLogger(_logger).addFilter(lambda record: "://" not in record.getMessage())
FLOAT_FILL = 1e30
"""Software fills empty ground with NaN or with the largest float, and does not always say so."""
_SAME_COLOUR = 8
_OPTIONAL_FACTS = ("cloud", "road_values", "road_colour", "ignore_value")
_OPTIONS = {"GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE", "GDAL_CACHEMAX": 128 << 20}
FINEST_M = 0.5
_PLAIN_M = 1.0
_FINE_SOURCE_M = 0.8


class Raster(BaseModel):
    """What is known of an image without holding it open."""

    model_config = ConfigDict(frozen=True)

    path: SkipValidation[str]
    """A file, a `RemoteFile` or a `GivenArray`."""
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
    cloud: str | None = None
    """The outline of its cloud as WKT in degrees, from its provider's mask or as found where it overlaps other images.
    Its pixels there are not read, so that those beneath show through."""
    road_values: tuple[int | Literal["nonzero"], ...] | None = None
    road_colour: tuple[int, ...] | None = None
    ignore_value: float | None = None

    @property
    def is_coded(self) -> bool:
        """Whether it is a mask whose roads are certain values or a certain colour."""
        return bool(self.road_values or self.road_colour)

    @property
    def bands(self) -> list[int]:
        """The bands to read: red, green and blue (or grey three times), then infrared if there is any."""
        return picture_bands(self.roles)

    def cloud_in(self, crs: str) -> BaseGeometry:
        """Return the outline of its known cloud, which may be empty."""
        if self.cloud is None:
            return shapely.Polygon()
        return cast(
            BaseGeometry, shapely.make_valid(project(shapely.from_wkt(self.cloud), WGS84, crs), method="structure")
        )

    def pixel_facts(self) -> dict[str, Any]:
        """Return all that decides its pixels. Adapted models store a hash of this, so unset facts are left out."""
        lacking = {name for name in _OPTIONAL_FACTS if getattr(self, name) is None}
        return self.model_dump(exclude={"path", "date", "licence", *lacking})

    def bounds_in(self, crs: str) -> Bounds:
        """Return the image's extent in another CRS."""
        lattice = np.stack(np.meshgrid(np.linspace(0, self.width, 5), np.linspace(0, self.height, 5)), -1)
        xy = project_xy(apply(Affine(*self.transform), lattice.reshape(-1, 2)), self.crs, crs)
        return float(xy[:, 0].min()), float(xy[:, 1].min()), float(xy[:, 0].max()), float(xy[:, 1].max())


@contextmanager
def opened(path: str) -> Iterator[DatasetReader]:
    """Open an image for one thread. Any failure to read it is raised with the image's name."""
    try:
        # Given a source at Amazon, rasterio would search the machine and its network for credentials.
        with (
            rasterio.Env(session=DummySession(), **_OPTIONS),
            path.opened() if isinstance(path, RemoteFile | GivenArray) else rasterio.open(path) as dataset,
        ):
            yield dataset
    except RasterioError as error:
        cause = str(error.__cause__ or error)
        if "://" in cause or "/vsicurl" in cause:
            raise InputError(f"{path} names a source on a server, which could not be read. Check it.") from None
        raise InputError(f"{path} is damaged or is not an image ({cause}). Replace it or remove it.") from error


def read_bands(
    dataset: DatasetReader, raster: Raster, window: SourceWindow, shape: tuple[int, int], resampling: Resampling
) -> tuple[Array, Mask]:
    """Return the (band, row, column) values of `raster.bands`, and which pixels are valid.

    Every kind of raster is judged here alike: by its no-data value, its mask, and its alpha band or transparent colour.
    """
    has_palette = dataset.colorinterp[0].name == "palette"
    unique = sorted(set(raster.bands))
    how = Resampling.nearest if has_palette or raster.is_coded or raster.ignore_value is not None else resampling
    bands = dataset.read(unique, window=window, out_shape=(len(unique), *shape), resampling=how)
    valid = (np.abs(bands) < FLOAT_FILL).all(0) if bands.dtype.kind == "f" else np.ones(shape, bool)
    flags = dataset.mask_flag_enums[0]
    if "alpha" in raster.roles:
        valid &= dataset.read(raster.roles.index("alpha") + 1, window=window, out_shape=shape) > 0
    if raster.nodata is not None and not (raster.is_mask and raster.nodata == 0):
        valid &= (bands != raster.nodata).any(0)
    if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
        valid &= dataset.read_masks(1, window=window, out_shape=shape) > 0
    if raster.ignore_value is not None:
        valid &= (bands != raster.ignore_value).any(0)
        bands *= valid
    if has_palette and (raster.road_colour or not raster.is_mask):
        palette = dataset.colormap(1)
        table = np.array([palette.get(index, (0, 0, 0, 0)) for index in range(int(bands[0].max()) + 1)], np.uint8)
        colours = table[bands[0]].transpose(2, 0, 1)
        bands, valid = colours[:3], valid & (raster.is_mask | (colours[3] > 0))
    else:
        bands = bands[[unique.index(band) for band in raster.bands]]
    return np.broadcast_to(_is_road(bands, raster) * np.uint8(255), bands.shape) if raster.is_coded else bands, valid


def _is_road(bands: Array, raster: Raster) -> Mask:
    if raster.road_colour:
        return np.asarray((np.abs(bands[:3].T.astype(int) - raster.road_colour).T <= _SAME_COLOUR).all(0))
    values = raster.road_values or ()
    return np.asarray(bands.any(0) if "nonzero" in values else np.isin(bands.max(0), values))


def read_on_grid(raster: Raster, grid: Grid, window: Window) -> tuple[Array, Mask] | None:
    """Return 8-bit (row, column, band) pixels and their validity, or None if the image lies elsewhere.

    Across one window the change of CRS is taken as affine, which errs by centimetres over a kilometre. On
    fine imagery that is over twice as quick as GDAL's warper: see `python -m benchmarks libraries`.
    """
    lattice = np.stack(np.meshgrid(np.linspace(0, window.width, 3), np.linspace(0, window.height, 3)), -1).reshape(
        -1, 2
    )
    there = apply(~Affine(*raster.transform), project_xy(apply(grid.transform(window), lattice), grid.crs, raster.crs))
    if not np.isfinite(there).all():
        return None
    # Class numbers cannot be averaged, so they are read one by one, and smoothed once they are road or not.
    step = 1 if raster.is_coded else max(1, int(grid.pixel_m / raster.pixel_m + 0.02))
    low = np.maximum((np.floor(there.min(0) / step).astype(int) - 3) * step, 0)
    high = np.minimum((np.ceil(there.max(0) / step).astype(int) + 3) * step, (raster.width, raster.height))
    if (high <= low).any():
        return None
    size = np.maximum(np.round((high - low) / step).astype(int), 1)
    scale = (high - low) / size
    with opened(raster.path) as dataset:
        part = SourceWindow(*low.tolist(), *(high - low).tolist())
        bands, valid = read_bands(dataset, raster, part, (int(size[1]), int(size[0])), Resampling.average)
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


def detail_pixel_m(source_pixel_m: float) -> float:
    """Return the pixel size at which to look for kerbs: 0.5 m in imagery finer than 0.8 m, and otherwise 1 m.

    >>> [detail_pixel_m(size) for size in (0.15, 0.6, 0.8, 2.0)]
    [0.5, 0.5, 1.0, 1.0]
    """
    return FINEST_M if source_pixel_m < _FINE_SOURCE_M else _PLAIN_M
