"""Our own resampling beside GDAL's warper, which could take its place."""

import time
from collections.abc import Callable

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT

from benchmarks.data import DATA, print_table
from roadcore.settings import Settings
from roadcore.sources.imagery.rasters import read_on_grid
from roadcore.sources.imagery.scene import Scene, open_scene

_ROUNDS = 3
_IMAGES = {
    "Somerville, 1 m": DATA / "scenes/somerville/imagery.tif",
    "Brig, 0.41 m in Web Mercator": DATA / "scenes/brig/imagery.tif",
    "Harvard Yard, 0.11 m in Web Mercator": DATA / "scenes/cambridge/harvard_yard.tif",
}


def _core_seconds(*works: Callable[[], object]) -> list[str]:
    """Time some pieces of work by turns, and return the least time of each."""
    seconds = np.zeros((_ROUNDS, len(works)))
    for turn, number in np.ndindex(*seconds.shape):
        began = time.process_time()
        works[number]()
        seconds[turn, number] = time.process_time() - began
    return [f"{least:.2f}" for least in seconds.min(0)]


def _read_by_us(scene: Scene) -> None:
    for tile in scene.tiles():
        read_on_grid(scene.rasters[0], scene.grid, tile)


def _read_by_gdal(scene: Scene) -> None:
    """Warp each tile with its mask. Averaging is GDAL's way to shrink without aliasing."""
    raster, grid = scene.rasters[0], scene.grid
    how = Resampling.average if raster.pixel_m < 0.75 * grid.pixel_m else Resampling.cubic
    for tile in scene.tiles():
        target = {"crs": grid.crs, "transform": grid.transform(tile), "width": tile.width, "height": tile.height}
        with rasterio.open(raster.path) as file, WarpedVRT(file, resampling=how, add_alpha=True, **target) as warped:
            warped.read()


def main() -> None:
    """Print the table."""
    rows = {}
    for name, file in _IMAGES.items():
        scene = open_scene(file, Settings())
        rows[f"Reading {name}"] = _core_seconds(lambda s=scene: _read_by_us(s), lambda s=scene: _read_by_gdal(s))
    print_table("Core-seconds", {name: dict(zip(("Ours", "GDAL's"), row, strict=True)) for name, row in rows.items()})
