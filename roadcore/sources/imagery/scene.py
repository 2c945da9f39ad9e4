"""A set of images seen as one mosaic on one metric grid."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import rasterio.features
import shapely
from pydantic import BaseModel, ConfigDict
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84, Bounds, Grid, Window, metric_crs, project
from roadcore.notes import understood, warn
from roadcore.parallel import in_threads
from roadcore.settings import SourceSettings
from roadcore.sources.formats.files import existing, reads_from_a_server
from roadcore.sources.imagery.folders import read_headers
from roadcore.sources.imagery.inspection import read_header, wanted_part, with_pixels
from roadcore.sources.imagery.masks import with_meanings
from roadcore.sources.imagery.rasters import Raster, read_on_grid
from roadcore.sources.places import check_area, mismatch
from roadcore.sources.values import GivenArray
from roadcore.store.files import digest
from roadcore.store.manifest import is_own_folder
from roadcore.text import counted, listed

IMAGE_SUFFIXES = {".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".img", ".mbtiles", ".vrt"}
_COARSE_M, _TOO_COARSE_M = 1.6, 3.0
_WIDEST_KM = 300
_MUCH_OVERLAP, _FOOTPRINT_PIXEL_M = 0.1, 8
_NEAR_M = 4
"""Resampling reads a little beyond what is asked for."""


@dataclass(frozen=True)
class Pixels:
    """Imagery on a window. Invalid pixels are black, and `nir` is 0 where an image has no infrared."""

    rgb: Array
    valid: Mask
    nir: Array | None = None


class Scene(BaseModel):
    """Images, first on top, with their extents on the grid."""

    model_config = ConfigDict(frozen=True)

    grid: Grid
    rasters: tuple[Raster, ...]
    extents: tuple[Bounds, ...]

    @property
    def is_placed(self) -> bool:
        """Whether the imagery has a position on Earth."""
        return self.grid.crs != PLAIN_CRS

    def check_placed(self) -> None:
        """Refuse to go on with a map if the imagery has no position."""
        if not self.is_placed:
            raise InputError(
                f"{self.rasters[0].path} has no place on Earth, so it cannot be used with OSM. Add a world file."
            )

    @property
    def outline(self) -> BaseGeometry:
        """The ground that the images' extents cover, no-data included."""
        return shapely.union_all(shapely.box(*np.array(self.extents).T)) & shapely.box(*self.grid.bounds())

    @property
    def unfilled_cloud(self) -> BaseGeometry:
        """The cloud that is cut out of some image, and under which no other image lies."""
        clouds = [raster.cloud_in(self.grid.crs) for raster in self.rasters]
        if all(cloud.is_empty for cloud in clouds):
            return shapely.Polygon()
        clear = shapely.difference(shapely.box(*np.array(self.extents).T), clouds)
        return (shapely.union_all(clouds) & self.outline) - shapely.union_all(clear)

    def footprints(self) -> Array:
        """Return the ground on which each image lies on top, to within a few metres."""
        shapes = np.asarray(shapely.box(*np.array(self.extents).T)) & shapely.box(*self.grid.bounds())
        pairs = shapely.STRtree(shapes).query(shapes).T
        over, under = pairs[pairs[:, 0] < pairs[:, 1]].T
        is_much = shapely.area(shapes[over] & shapes[under]) > _MUCH_OVERLAP * shapely.area(shapes[under])
        for image in np.unique(over[is_much]):  # another may show through its gaps
            grid = Grid.over(shapes[image].bounds, self.grid.crs, _FOOTPRINT_PIXEL_M)
            alone = Scene(grid=grid, rasters=(self.rasters[image],), extents=(self.extents[image],))
            valid = alone.read(grid.whole).valid.view(np.uint8)
            parts = rasterio.features.shapes(valid, valid > 0, transform=grid.transform())
            shown = shapely.union_all(shapely.make_valid([shapely.geometry.shape(part) for part, _ in parts]))
            shapes[image] = shown.simplify(_FOOTPRINT_PIXEL_M) & shapes[image]
        return np.array([shape - shapely.union_all(shapes[over[under == n]]) for n, shape in enumerate(shapes)], object)

    def tiles(self) -> list[Window]:
        """Return the tiles that some image reaches."""
        return sorted({t for e in self.extents for t in self.grid.tiles(self.grid.around(np.array(e), 0))})

    def under(self, bounds: Bounds) -> list[Raster]:
        """Return the images that reach into some bounds."""
        return [self.rasters[index] for index in self._reaching(bounds)]

    def _reaching(self, bounds: Bounds) -> list[int]:
        left, bottom, right, top = bounds
        return [
            index
            for index, (x0, y0, x1, y1) in enumerate(self.extents)
            if x0 < right and x1 > left and y0 < top and y1 > bottom
        ]

    def near(self, bounds: Bounds) -> "Scene":
        """Return what a job needs that reads only inside some bounds: the grid as far as them, and the images there."""
        row, col, height, width = self.grid.around(np.array(bounds), _NEAR_M)
        size = {
            "height": min(max(row + height, 1), self.grid.height),
            "width": min(max(col + width, 1), self.grid.width),
        }
        chosen = self._reaching(self.grid.bounds(Window(row, col, height, width)))
        rasters = tuple(self.rasters[index] for index in chosen)
        extents = tuple(self.extents[index] for index in chosen)
        return Scene(grid=self.grid.model_copy(update=size), rasters=rasters, extents=extents)

    def key(self, window: Window | None = None) -> str:
        """Hash all that decides the pixels of a window."""
        bounds = self.grid.bounds(window)
        images = [raster.pixel_facts() for raster in self.under(bounds)]
        return digest(self.grid.crs, self.grid.pixel_m, bounds, images)

    def read(self, window: Window, grid: Grid | None = None) -> Pixels:
        """Read a window of the scene's grid, or of another grid."""
        grid = grid or self.grid
        shape = (window.height, window.width)
        bounds = project(shapely.box(*grid.bounds(window)), grid.crs, self.grid.crs).bounds
        rgb, valid, nir = np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool), None
        for raster in self.under(bounds):
            part = grid.around(np.array(raster.bounds_in(grid.crs)), grid.pixel_m).meet(window)
            cut = part.within(window)
            if valid[cut].all() or (found := read_on_grid(raster, grid, part)) is None:
                continue
            pixels, fresh = found[0], found[1] & ~valid[cut]
            if raster.cloud:
                fresh &= rasterio.features.geometry_mask([raster.cloud_in(grid.crs)], fresh.shape, grid.transform(part))
            if fresh.all():
                rgb[cut] = pixels[..., :3]
            else:
                rgb[cut] = cv2.copyTo(np.ascontiguousarray(pixels[..., :3]), fresh.astype(np.uint8), rgb[cut].copy())
            if pixels.shape[2] == 4:
                nir = np.zeros(shape, np.uint8) if nir is None else nir
                np.copyto(nir[cut], np.maximum(pixels[..., 3], 1), where=fresh)
            valid[cut] |= fresh
        return Pixels(rgb, valid, nir)


def image_files(source: str | Path) -> list[Path]:
    """List the images that a file, a folder or a pattern names."""
    path = Path(source).expanduser()
    if path.is_file():
        return [path.resolve()]
    if not glob.has_magic(str(source)):
        existing(source)
    found = path.rglob("*") if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    files = sorted(f.resolve() for f in found if f.suffix.lower() in IMAGE_SUFFIXES and not f.name.startswith("."))
    if path.is_dir():  # an output folder inside the imagery's folder is not imagery
        outputs = set(filter(is_own_folder, {file.parent for file in files} - {path.resolve()}))
        files = [file for file in files if file.parent not in outputs]
    if not files:
        raise InputError(f"{source} holds no image. These types are read: {' '.join(sorted(IMAGE_SUFFIXES))}.")
    return files


def scene_from_headers(
    source: str | Path, settings: SourceSettings, within: BaseGeometry | None = None, *, is_mask: bool = False
) -> Scene:
    """Lay out local images and judge them against the limits, without their pixels. The scene cannot be read yet."""
    if isinstance(source, GivenArray):
        return build_scene([read_header(source, settings.rasters, is_mask=is_mask)], settings, within)
    files = image_files(source)
    if settings.fetching.allowed_hosts is not None and (vrt := next(filter(reads_from_a_server, files), None)):
        raise InputError(
            f"{vrt} reads from a server, where GDAL would not keep to fetching.allowed_hosts. Give the image's own "
            "address as the imagery, or download it."
        )
    if is_mask:
        headers = in_threads(lambda file: read_header(str(file), settings.rasters, is_mask=True), files)
    else:
        headers = read_headers(files, settings.rasters)
    return build_scene(headers, settings, within)


def open_scene(
    source: str | Path, settings: SourceSettings, within: BaseGeometry | None = None, *, is_mask: bool = False
) -> Scene:
    """Open local imagery, or a mask, as a scene on one metric grid.

    Args:
        source: A file or a folder of files.
        settings: How to read them, and the limits on their size.
        within: The wanted ground, in degrees. By default, all that the files show.
        is_mask: Whether the pixels say road or not, and are no picture.
    """
    scene = scene_from_headers(source, settings, within, is_mask=is_mask)
    rasters = in_threads(lambda raster: with_pixels(raster, within), scene.rasters)
    if is_mask:
        rasters = with_meanings(rasters, settings.rasters, [wanted_part(raster, within) for raster in rasters])
    return scene.model_copy(update={"rasters": tuple(rasters)})


def describe_scene(scene: Scene, source: str) -> None:
    """Say how the images were understood."""
    rasters = scene.rasters
    finest, coarsest = (f"{extreme(raster.pixel_m for raster in rasters):.2f}" for extreme in (min, max))
    size = finest if finest == coarsest else f"{finest} to {coarsest}"
    place = "and has no georeference"
    if scene.is_placed:
        place = f"in {listed(sorted({CRS(raster.crs).name for raster in rasters}))}"
    name = source if "://" in source else Path(source).name
    role = "mask" if rasters[0].is_mask else "imagery"
    extent = f"{scene.outline.area / 1e6:,.2f} km² of the job"
    understood(role, f"{name} is {counted(len(rasters), 'image')} over {extent}, with pixels of {size} m, {place}.")
    if role == "imagery":
        orders = sorted({",".join(raster.roles) for raster in rasters})
        understood(role, f"Its bands are read as {' or as '.join(orders)}.")
    if collars := sum(raster.collar is not None for raster in rasters):
        understood(role, f"Left out, as no data: a black or white collar on {counted(collars, 'image')}.")


def build_scene(rasters: Sequence[Raster], settings: SourceSettings, within: BaseGeometry | None = None) -> Scene:
    """Lay images on one grid: at 1 m for imagery, and at their own resolution for masks.

    The grid is in the first image's CRS if that is in true metres. It is cut to `within`, which is in degrees, and
    keeps to the images' own lattice of pixels.
    """
    _check_resolution(rasters)
    first = rasters[0]
    if len(rasters) > 1 and any(raster.crs == PLAIN_CRS for raster in rasters):
        raise InputError("Pictures with no georeference cannot be put side by side. Run them one at a time.")
    left, bottom, right, top = first.bounds_in(first.crs)
    crs = metric_crs(first.crs, (left + right) / 2, (bottom + top) / 2)
    extents = np.array([raster.bounds_in(crs) for raster in rasters])
    pixel_m = 1.0
    if first.is_mask:
        pixel_m = abs(first.transform[0]) if crs == first.crs and not first.transform[1] else first.pixel_m
    low, high = extents[:, :2].min(0), extents[:, 2:].max(0)
    if within is not None:
        if crs == PLAIN_CRS:
            raise InputError(f"{first.path} has no place on Earth, so it cannot be used with areas. Add a world file.")
        wanted = np.nan_to_num(project(within, WGS84, crs).bounds, posinf=0, neginf=0)
        corner = np.array([low[0], high[1]] * 2)
        wanted = corner + np.round((wanted - corner) / pixel_m) * pixel_m  # keep the images' own pixel lattice
        low, high = np.maximum(low, wanted[:2]), np.minimum(high, wanted[2:])
        if not (low < high).all():
            places = mismatch(within.bounds, first.bounds_in(WGS84))
            raise InputError(f"The imagery and the areas (or --bbox) do not overlap. {places}")
    if len(rasters) == 1:
        check_area((high - low).prod() / 1e6, settings.limits)
    if not (high - low).max() < _WIDEST_KM * 1000:
        raise InputError(f"The images lie more than {_WIDEST_KM} km apart. Make one run for each place.")
    grid = Grid.over((low[0], low[1], high[0], high[1]), crs, pixel_m, settings.compute.tile_px)
    scene = Scene(grid=grid, rasters=tuple(rasters), extents=tuple(map(tuple, extents.tolist())))
    check_area(scene.outline.area / 1e6, settings.limits)
    if first.is_mask and (megapixels := scene.outline.area / pixel_m**2 / 1e6) > settings.limits.mask_megapixels:
        raise InputError(
            f"The mask has {megapixels:,.0f} million pixels, and the limit is {settings.limits.mask_megapixels:,g} "
            "million. Resample it to 0.5 or 1 m, narrow the job with --areas, or raise limits.mask_megapixels."
        )
    return scene


def _check_resolution(rasters: Sequence[Raster]) -> None:
    coarsest = max(rasters, key=lambda raster: raster.pixel_m)
    name, size = coarsest.path, coarsest.pixel_m
    if size > (10 if coarsest.is_mask else _TOO_COARSE_M):
        raise InputError(f"{name} has pixels of {size:.1f} m, too coarse to show streets. Use imagery of 0.1 to 1.5 m.")
    if size > _COARSE_M and not coarsest.is_mask:
        warn(f"{Path(name).name} has pixels of {size:.1f} m; above 1.5 m, narrow streets are missed.")
