"""Looks over the evidence of all tiles, block by block: cloud, covered ground, sureness, and the whole rasters."""

import math
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import rasterio
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, with_alpha
from roadcore.geo import Grid, Window, polygons_only
from roadcore.parallel import Work, map_jobs
from roadcore.segmentation.cloud import CONTEXT_PX, cloud_over
from roadcore.segmentation.evidence import LINE, SURFACE, Evidence, Patch
from roadcore.segmentation.footprint import joined_outlines, mask_outline
from roadcore.segmentation.obscured import obscured_cells
from roadcore.segmentation.sureness import road_pixels
from roadcore.store.cog import BLOCK_PX, EncodedBlock, encode_block, write_cog
from roadcore.store.rasters import NO_DATA

_OVERVIEW_PX = 3000


class MosaicSummary(NamedTuple):
    """What the evidence says of the ground as a whole."""

    cloud: BaseGeometry
    covered: BaseGeometry
    """The valid pixels that no cloud hides."""
    road_pixels: Array
    """The rows that `sureness.road_pixels` gives."""
    obscured: Array
    """The rows that `obscured.obscured_cells` gives."""


class _TileSummary(NamedTuple):
    tile: Window
    found: MosaicSummary
    small: Array
    """The tile's part of the overview, as RGBA."""


def summarise(evidence: Evidence, overview: Path, *, find_cloud: bool) -> MosaicSummary:
    """Sum up what the evidence says of the whole ground.

    The imagery is written to `overview` on the way, at most 3,000 pixels across, for pictures and for a far-off map.
    Cloud is looked for only with `find_cloud`, and never in a mask.
    """
    grid = evidence.grid
    step = math.ceil(max(grid.height, grid.width) / _OVERVIEW_PX)
    jobs = [
        partial(
            _summarise_block, evidence.near(block.grown(CONTEXT_PX)), block, step, find_cloud and not evidence.is_mask
        )
        for block in evidence.blocks()
    ]
    image, found = np.zeros((-(-grid.height // step), -(-grid.width // step), 4), np.uint8), []
    for tile, own, small in (tile for block in map_jobs("summarise", jobs, Work.GEOMETRY) for tile in block):
        row, col = tile.row // step, tile.col // step
        image[row : row + small.shape[0], col : col + small.shape[1]] = small
        found.append(own)
    _write_overview(overview, image, grid.model_copy(update={"pixel_m": step * grid.pixel_m}))
    clouds, outlines, pixels, obscured = zip(*found, strict=True)
    covered = joined_outlines(outlines, grid)
    return MosaicSummary(shapely.union_all(clouds), covered, np.concatenate(pixels), np.concatenate(obscured))


def _summarise_block(evidence: Evidence, block: Window, step: int, find_cloud: bool) -> list[_TileSummary]:
    summaries, over_block = [], cloud_over(evidence, block) if find_cloud else shapely.Polygon()
    for tile in evidence.tiles_in(block):
        cloud = polygons_only(np.array([over_block & shapely.box(*evidence.grid.bounds(tile))]))[0]
        whole = evidence.read(tile, colour=True)
        clear = whole if cloud.is_empty else evidence.without(cloud).read(tile, colour=True)
        obscured = np.empty((0, 3)) if evidence.is_mask else obscured_cells(clear)
        found = MosaicSummary(
            cloud, mask_outline(clear.valid, evidence.grid.transform(tile)), road_pixels(clear), obscured
        )
        summaries.append(_TileSummary(tile, found, _shrunk(whole, step)))
    return summaries


def _shrunk(patch: Patch, step: int) -> Array:
    row, col, height, width = patch.window
    size = -(-(col + width) // step) - col // step, -(-(row + height) // step) - row // step
    return cv2.resize(with_alpha(np.asarray(patch.rgb), patch.valid), size, interpolation=cv2.INTER_AREA)


def _write_overview(path: Path, rgba: Array, grid: Grid) -> None:
    profile = {"height": rgba.shape[0], "width": rgba.shape[1], "count": 3, "dtype": "uint8", "compress": "jpeg"}
    with rasterio.open(
        path, "w", driver="COG", crs=grid.crs, transform=grid.transform(), quality=85, **profile
    ) as file:
        file.write(rgba.transpose(2, 0, 1)[:3])
        file.write_mask(rgba[..., 3] > 127)


def write_probability(path: Path, evidence: Evidence) -> None:
    """Write band 1, road centre, and band 2, road surface, from 0 to 254. 255 is no-data."""
    jobs = [partial(_encode, evidence.near(block), block) for block in evidence.blocks(BLOCK_PX)]
    write_cog(path, evidence.grid, ("road", "surface"), 1 / (NO_DATA - 1), map_jobs("compress", jobs, Work.GEOMETRY))


def _encode(evidence: Evidence, block: Window) -> EncodedBlock:
    patch = evidence.read(block)
    planes = cv2.split(patch.planes)
    bands = np.minimum(cv2.merge([planes[LINE], planes[SURFACE]]), NO_DATA - 1)
    if not (valid := patch.valid).all():
        bands[~valid] = NO_DATA
    return encode_block(block, bands)
