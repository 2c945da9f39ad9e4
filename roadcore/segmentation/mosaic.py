"""Gathers the tiles' probability, block by block: cloud, covered ground, confidence, and the whole rasters.

Ground with too little detail for a street to be seen may be unrecognised cloud, smoke or blur, but also bare sand or
snow. So it stays covered, and only raises a quality flag. Water is dark and fields are green, and neither is marked.
The limits were set by hand, on real cloud and the training pictures.
"""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import rasterio
import rasterio.shutil
import rasterio.windows
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, with_alpha
from roadcore.errors import InputError
from roadcore.geo import Grid, Window, polygons_only
from roadcore.notes import warn
from roadcore.parallel import Work, cores, map_jobs
from roadcore.probability import (
    LINE,
    SURFACE,
    Patch,
    RoadProbability,
    Tile,
    joined_outlines,
    mask_outline,
    paste,
    shrunk,
)
from roadcore.segmentation.cloud import CONTEXT_PX, cloud_over
from roadcore.segmentation.inference import road_pixels
from roadcore.segmentation.tiles import gives_probability, may_know_the_map
from roadcore.settings import Segmentation
from roadcore.sources.imagery.scene import Scene
from roadcore.store.layers import NO_DATA

_OVERVIEW_PX = 3000
_GDAL_CACHE_BYTES = 64 << 20
_ALL_CLOUD = 0.99
_CELL_PX = 32
_LEAST_DETAIL = 2.0
"""In grey levels, between the image and its blur over a few metres. A town has 5 to 12, and real cloud under 2."""
_DARKEST = 70
_GREENEST = 0.08
"""The share of its brightness by which green exceeds the mean of red and blue."""


class _Summary(NamedTuple):
    """What the probability says of the ground as a whole."""

    cloud: BaseGeometry
    covered: BaseGeometry
    """The valid pixels that no cloud hides."""
    road_pixels: Array
    """The rows that `road_pixels` gives."""
    obscured: Array
    """The rows that `obscured_cells` gives."""


class _TileSummary(NamedTuple):
    tile: Window
    found: _Summary
    small: Array
    """The tile's part of the overview, as RGBA."""


class JoinedTiles(NamedTuple):
    """The probability of all tiles, and the imagery as RGBA of at most 3,000 pixels across, with its grid."""

    roads: RoadProbability
    overview: Array
    overview_grid: Grid


def join_tiles(
    scene: Scene, tiles: Mapping[Window, Tile], settings: Segmentation, cloud: BaseGeometry, *, find_cloud: bool
) -> JoinedTiles:
    """Put segmented tiles together, and set aside the known `cloud` and, with `find_cloud`, any that is found."""
    grid, is_mask, name = scene.grid, scene.rasters[0].is_mask, scene.rasters[0].path
    whole = RoadProbability.of_tiles(grid, dict(sorted(tiles.items())), is_mask=is_mask)
    step, find_cloud = math.ceil(max(grid.height, grid.width) / _OVERVIEW_PX), find_cloud and not is_mask
    jobs = [
        partial(_summarise_block, whole.near(own.grown(CONTEXT_PX)), own, step, find_cloud) for own in whole.blocks()
    ]
    image, found = np.zeros((-(-grid.height // step), -(-grid.width // step), 4), np.uint8), []
    for tile, own, small in (tile for block in map_jobs("summarise", jobs, Work.GEOMETRY) for tile in block):
        paste(image, small, tile, step)
        found.append(own)
    clouds, outlines, pixels, obscured = zip(*found, strict=True)
    covered, cloud = joined_outlines(outlines, grid), shapely.union(shapely.union_all(clouds), cloud)
    if not cloud.is_empty:
        _tell_of_cloud(name, cloud.area / (cloud.area + covered.area))
    if not covered.area:
        raise InputError(f"{name} is empty: every pixel in the area is no-data. Give imagery that covers it.")
    roads = RoadProbability.of_tiles(
        grid,
        whole.tiles,
        is_mask=is_mask,
        has_infrared=any("nir" in raster.roles for raster in scene.rasters),
        is_known_model=settings.is_shipped,
        may_know_the_map=not is_mask and may_know_the_map(settings),
        cloud=cloud,
        covered=covered,
        imagery=None if is_mask else scene,
        footprints=scene.footprints(),
        road_pixels=np.concatenate(pixels) if not is_mask and gives_probability(settings) else None,
        obscured=None if is_mask else np.concatenate(obscured),
    )
    return JoinedTiles(roads, image, grid.model_copy(update={"pixel_m": step * grid.pixel_m}))


def _tell_of_cloud(name: str, share: float) -> None:
    advice = "If it is not cloud, set filters.cloud to false."
    if share > _ALL_CLOUD:
        raise InputError(
            f"{name} shows nothing but cloud. Give clear imagery, or count the map alone with `roadcore indicators`. "
            f"{advice}"
        )
    warn(f"Cloud hides {share:.1%} of the imagery, and that ground counts as not covered. {advice}")


def _summarise_block(probability: RoadProbability, block: Window, step: int, find_cloud: bool) -> list[_TileSummary]:
    summaries, over_block = [], cloud_over(probability, block) if find_cloud else shapely.Polygon()
    for tile in probability.tiles_in(block):
        cloud = polygons_only(np.array([over_block & shapely.box(*probability.grid.bounds(tile))]))[0]
        whole = probability.patch(tile, colour=True)
        clear = whole if cloud.is_empty else probability.without(cloud).patch(tile, colour=True)
        obscured = np.empty((0, 3)) if probability.is_mask else obscured_cells(clear)
        found = _Summary(
            cloud, mask_outline(clear.valid, probability.grid.transform(tile)), road_pixels(clear), obscured
        )
        summaries.append(_TileSummary(tile, found, shrunk(with_alpha(np.asarray(whole.rgb), whole.valid), tile, step)))
    return summaries


def write_overview(path: Path, rgba: Array, grid: Grid) -> None:
    """Write a mosaic's overview, for pictures and for a far-off map."""
    profile = {"height": rgba.shape[0], "width": rgba.shape[1], "count": 3, "dtype": "uint8", "compress": "jpeg"}
    with rasterio.open(
        path, "w", driver="COG", crs=grid.crs, transform=grid.transform(), quality=85, **profile
    ) as file:
        file.write(rgba.transpose(2, 0, 1)[:3])
        file.write_mask(rgba[..., 3] > 127)


def write_probability(path: Path, probability: RoadProbability) -> None:
    """Write band 1, road centre, and band 2, road surface, from 0 to 254. 255 is no-data."""
    grid, plain = probability.grid, path.with_suffix(".plain.tif")
    profile = {"height": grid.height, "width": grid.width, "count": 2, "dtype": "uint8", "nodata": NO_DATA}
    layout = {"tiled": True, "sparse_ok": True, "bigtiff": "if_safer"}
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, COG_TMP_COMPRESSION="NONE"):
        # The COG driver can only copy a whole file.
        with rasterio.open(plain, "w", crs=grid.crs, transform=grid.transform(), **profile, **layout) as file:
            file.descriptions, file.scales = ("road", "surface"), (1 / (NO_DATA - 1),) * 2
            for tile in probability.tiles:
                patch = probability.patch(tile)
                bands = np.minimum(np.stack([patch.planes[..., LINE], patch.planes[..., SURFACE]]), NO_DATA - 1)
                bands[:, ~patch.valid] = NO_DATA
                file.write(bands, window=rasterio.windows.Window(tile.col, tile.row, tile.width, tile.height))
        options = {"compress": "deflate", "level": 1, "resampling": "average", "num_threads": cores()}
        rasterio.shutil.copy(plain, path, driver="COG", sparse_ok=True, bigtiff="if_safer", **options)
    plain.unlink()


def obscured_cells(patch: Patch) -> Array:
    """Return a row for each small cell that is obscured: x, y, and its valid ground in m²."""
    rgb = np.ascontiguousarray(patch.rgb)
    size = [-(-side // _CELL_PX) for side in rgb.shape[1::-1]]

    def by_cell(pixels: Array) -> Array:
        return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)

    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    fine, coarse = (cv2.GaussianBlur(grey.astype(np.float32), (0, 0), sigma) for sigma in (0.8, 2.5))
    red, green, blue = cv2.split(by_cell(rgb).astype(np.float32))
    is_green = green - (red + blue) / 2 > _GREENEST * green
    valid = by_cell(patch.valid.astype(np.float32))
    is_flat = by_cell(cv2.absdiff(fine, coarse)) < _LEAST_DETAIL
    rows, cols = np.nonzero(is_flat & (by_cell(grey) > _DARKEST) & ~is_green & (valid > 0))
    cell_px = np.array(rgb.shape[1::-1]) / size
    places = patch.to_map((np.column_stack([cols, rows]) + 0.5) * cell_px - 0.5)
    return np.column_stack([places, valid[rows, cols] * cell_px.prod() * patch.grid.pixel_m**2])
