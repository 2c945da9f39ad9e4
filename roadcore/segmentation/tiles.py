"""Segments one tile and classes its ground cover, with a margin so that tiles meet without seams."""

from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np
import shapely
from rasterio.features import geometry_mask

from roadcore.arrays import Array
from roadcore.geo import Grid, Window
from roadcore.probability import NO_DATA, OPEN, ROOF, SHADOW, VEGETATION, PackedTile, mask_tile
from roadcore.segmentation.devices import chosen_device
from roadcore.segmentation.inference import RoadFinder
from roadcore.segmentation.weights import SHIPPED_MODEL, load_into, plots_learnt, weights_hash
from roadcore.settings import Segmentation
from roadcore.sources.formats.files import content_hash
from roadcore.sources.imagery.scene import Pixels, Scene

Segmenter = Callable[[Array], Array]
"""Takes RGB at the model's pixel size, usually 1 m; gives line and surface probability as (row, column, 2)."""
MARGIN_PX = 64
_NDVI_VEGETATION, _NDVI_SHADOW = 0.3, 0
"""The paper's thresholds. The others were set by hand, for 8-bit colour."""
_DARK = 48
_BRIGHT = 96
_GREEN_SHARE, _GREEN_NOISE = 0.2, 4
"""Without infrared, vegetation has an excess of green over this share of its brightness, plus this many levels."""
_ROOF_PX = 10
"""How far towards the sun from its shadow a roof is taken to reach."""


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
    return RoadFinder(settings)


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
    probability = _probabilities(scene, window, pixels.rgb, settings)
    if settings.model and settings.method == "network" and not settings.is_onnx:
        plots = plots_learnt(settings.model, scene.grid)
        if plots.intersects(shapely.box(*scene.grid.bounds(window))):
            on_plot = geometry_mask(
                [plots], pixels.valid.shape, scene.grid.transform(window), all_touched=True, invert=True
            )
            probability[on_plot] = RoadFinder(settings, blind=True)(pixels.rgb)[on_plot]
    probability = probability[core] * valid[..., None]
    planes = np.dstack([(probability * 255 + 0.5).astype(np.uint8), classify_cover(pixels, sun_azimuth_deg)[core]])
    return PackedTile.of(planes, rgb)


def _probabilities(scene: Scene, window: Window, rgb: Array, settings: Segmentation) -> Array:
    """Segment a window whose colours at 1 m are given. A model of another pixel size reads the imagery at its own."""
    if settings.model_pixel_m in (None, scene.grid.pixel_m):
        return segmenter(settings)(rgb)
    grid = Grid.over(scene.grid.bounds(window), scene.grid.crs, settings.model_pixel_m or 1)
    probabilities = segmenter(settings)(scene.read(grid.whole, grid).rgb)
    # The model's grid begins at the window's corner, and may reach a little past its far sides.
    scale = grid.pixel_m / scene.grid.pixel_m
    at_one_metre = cv2.resize(
        probabilities, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    )
    return at_one_metre[: window.height, : window.width]


def classify_cover(pixels: Pixels, sun_azimuth_deg: float | None) -> Array:
    """Class each pixel at 1 m as `OPEN`, `VEGETATION`, `SHADOW`, `ROOF` or `NO_DATA`, in a (row, column) array.

    Vegetation comes from NDVI where there is infrared, and otherwise from excess green. Manandhar et al. 2019 (section
    3.2.2) take any NDVI below 0 for shadow, which is also true of sunlit asphalt: here shadow must be dark too. Roofs
    are found by the shadows that they cast, and so only if the sun's direction, clockwise from north, is given.

    >>> lawn = Pixels(np.full((4, 4, 3), (70, 120, 60), np.uint8), np.ones((4, 4), bool), None)
    >>> bool((classify_cover(lawn, None) == VEGETATION).all())
    True
    """
    red, green, blue = (band.astype(np.int16) for band in cv2.split(cv2.blur(pixels.rgb, (3, 3))))
    total = red + green + blue
    brightness = total // 3
    vegetation = (3 * green - total - _GREEN_NOISE) * round(3 / _GREEN_SHARE) > total  # integers are quicker
    shadow = brightness < _DARK
    if pixels.nir is not None:
        nir = cv2.blur(pixels.nir, (3, 3)).astype(np.float32)
        ndvi = (nir - red) / (nir + red + 1)
        measured = pixels.nir > 0  # in a mosaic, some images may have no infrared
        vegetation = np.where(measured, ndvi > _NDVI_VEGETATION, vegetation)
        shadow &= ~measured | (ndvi < _NDVI_SHADOW)
    cover = np.full(pixels.valid.shape, OPEN, np.uint8)
    if sun_azimuth_deg is not None:
        cover[_casts_shadow(brightness, shadow & pixels.valid, sun_azimuth_deg)] = ROOF
    for kind, where in ((SHADOW, shadow), (VEGETATION, vegetation), (NO_DATA, ~pixels.valid)):
        cv2.copyTo(np.full_like(cover, kind), where.view(np.uint8), cover)
    return cover


def _casts_shadow(brightness: Array, shadow: Array, sun_azimuth_deg: float) -> Array:
    """Mark bright ground with a solid shadow just behind it, as seen from the sun."""
    solid = cv2.morphologyEx(shadow.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    sun, reach = np.radians(sun_azimuth_deg), _ROOF_PX
    away_from_sun = (round(reach - reach * np.sin(sun)), round(reach + reach * np.cos(sun)))
    ray = np.zeros((2 * reach + 1, 2 * reach + 1), np.uint8)
    cv2.line(ray, (reach, reach), away_from_sun, 1)
    return np.asarray((cv2.dilate(solid, ray) > 0) & (brightness > _BRIGHT))
