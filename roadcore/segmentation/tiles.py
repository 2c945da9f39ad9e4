"""Segments one tile of a scene, with a margin so that tiles meet without seams."""

from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.geo import Grid, Window
from roadcore.probability import PackedTile, mask_tile
from roadcore.segmentation.cover import classify_cover
from roadcore.segmentation.devices import chosen_device
from roadcore.segmentation.finder import RoadFinder
from roadcore.segmentation.weights import SHIPPED_MODEL, load_into, weights_hash
from roadcore.settings import Segmentation
from roadcore.sources.formats.companions import content_hash
from roadcore.sources.imagery.scene import Scene

Segmenter = Callable[[Array], Array]
"""Takes RGB at the model's pixel size, usually 1 m; gives line and surface probability as (row, column, 2)."""

MARGIN_PX = 64


def model_path(settings: Segmentation) -> Path | None:
    """Return the model file that the method reads, if it reads one."""
    return None if settings.method == "region_merging" else settings.model or SHIPPED_MODEL


def may_know_the_map(settings: Segmentation) -> bool:
    """Tell whether the model was trained by its user. No file says on what, and most labels come from a map."""
    path = model_path(settings)
    return path is not None and not settings.is_onnx and weights_hash(path) != weights_hash(SHIPPED_MODEL)


def gives_probability(settings: Segmentation) -> bool:
    """Tell whether the model says how sure it is. One that gives class numbers does not."""
    if not settings.is_onnx:
        return True
    noise = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)
    return bool((segmenter(settings)(noise.repeat(8, axis=0).repeat(8, axis=1)).round(6) % 1).any())


def segmenter(settings: Segmentation) -> Segmenter:
    """Return the chosen method, loaded once for each process."""
    path = model_path(settings)
    return _segmenter(settings, (content_hash(path), chosen_device()) if path and path.is_file() else None)


@lru_cache(maxsize=2)
def _segmenter(settings: Segmentation, _content_and_device: object) -> Segmenter:
    path = model_path(settings)
    if path is None:
        from roadcore.segmentation.region_merging import segment_by_regions

        return segment_by_regions
    if settings.is_onnx:
        from roadcore.segmentation.onnx_model import OnnxSegmenter

        return OnnxSegmenter(path, settings)
    if settings.method == "patch":
        from roadcore.segmentation.patch_network import patch_network, segment_by_patches

        net = patch_network()
        load_into(net, path, "patch")
        return partial(segment_by_patches, net.eval())
    return RoadFinder(path, settings)


def with_margin(scene: Scene, tile: Window) -> Window:
    """Return the pixels that a tile's result depends on."""
    return tile.grown(MARGIN_PX).meet(scene.grid.whole)


def tile_scene(scene: Scene, tile: Window) -> tuple[Scene, Window]:
    """Return a scene of only what a tile's result depends on, and the tile's window in it."""
    window = with_margin(scene, tile)
    left, _, _, top = bounds = scene.grid.bounds(window)
    grid = scene.grid.model_copy(update={"left": left, "top": top, "height": window.height, "width": window.width})
    # A tile at the very edge may be reached by no image, and must still know whether it is of a mask.
    rasters = scene.under(bounds) or scene.rasters[:1]
    extents = [raster.bounds_in(grid.crs) for raster in rasters]
    core = tile._replace(row=tile.row - window.row, col=tile.col - window.col)
    return Scene(grid=grid, rasters=tuple(rasters), extents=tuple(extents)), core


def segment_tile(
    scene: Scene, tile: Window, settings: Segmentation, sun_azimuth_deg: float | None = None
) -> PackedTile:
    """Find the road probability and the ground cover of one tile."""
    if scene.rasters[0].is_mask:
        return mask_tile(scene, tile)
    window = with_margin(scene, tile)
    pixels, core = scene.read(window), tile.within(window)
    rgb, valid = pixels.rgb[core], pixels.valid[core]
    if not valid.any():
        return PackedTile.of(np.zeros_like(rgb), rgb)
    if sun_azimuth_deg is None:
        sun_azimuth_deg = scene.under(scene.grid.bounds(window))[0].sun_azimuth_deg
    chance = _chances(scene, window, pixels.rgb, settings)[core] * valid[..., None]
    planes = np.dstack([(chance * 255 + 0.5).astype(np.uint8), classify_cover(pixels, sun_azimuth_deg)[core]])
    return PackedTile.of(planes, rgb)


def _chances(scene: Scene, window: Window, rgb: Array, settings: Segmentation) -> Array:
    """Segment a window whose colours at 1 m are given. A model of another pixel size reads the imagery at its own."""
    if settings.model_pixel_m in (None, scene.grid.pixel_m):
        return segmenter(settings)(rgb)
    grid = Grid.over(scene.grid.bounds(window), scene.grid.crs, settings.model_pixel_m or 1)
    chances = segmenter(settings)(scene.read(grid.whole, grid).rgb)
    # The model's grid begins at the window's corner, and may reach a little past its far sides.
    scale = grid.pixel_m / scene.grid.pixel_m
    at_one_metre = cv2.resize(
        chances, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    )
    return at_one_metre[: window.height, : window.width]
