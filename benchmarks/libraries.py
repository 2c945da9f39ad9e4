"""Two pieces of our own code beside the calls to GDAL that could take their place."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from benchmarks.data import DATA, WORK, print_table, segmented
from benchmarks.whole_runs import mosaic
from roadcore.parallel import cores
from roadcore.probability import LINE, SURFACE, RoadProbability
from roadcore.segmentation.mosaic import write_probability
from roadcore.settings import Segmentation, Settings
from roadcore.sources.imagery.rasters import read_on_grid
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.store.cog import BLOCK_PX, encode_block, write_cog
from roadcore.store.rasters import NO_DATA

_ROUNDS = 3
_PLAIN = "plain.tif"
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


def _written_by_gdal(path: Path, probability: RoadProbability) -> None:
    """Write the blocks into a plain file, and have GDAL's driver copy that. It cannot be written to in pieces."""
    grid, plain = probability.grid, path.with_name(_PLAIN)
    profile = {"height": grid.height, "width": grid.width, "count": 2, "dtype": "uint8", "nodata": NO_DATA}
    with rasterio.open(plain, "w", crs=grid.crs, transform=grid.transform(), tiled=True, **profile) as file:
        for block in probability.blocks():
            bands = probability.patch(block).planes[..., [LINE, SURFACE]].clip(max=NO_DATA - 1).transpose(2, 0, 1)
            file.write(bands, window=Window(block.col, block.row, block.width, block.height))
    _copied_by_gdal(path)


def _copied_by_gdal(path: Path) -> None:
    options = {"compress": "deflate", "level": 1, "resampling": "average", "num_threads": cores()}
    rasterio.shutil.copy(path.with_name(_PLAIN), path, driver="COG", **options)


def main() -> None:
    """Print the table."""
    rows = {}
    for name, file in _IMAGES.items():
        scene = open_scene(file, Settings())
        rows[f"Reading {name}"] = _core_seconds(lambda s=scene: _read_by_us(s), lambda s=scene: _read_by_gdal(s))
    probability = segmented(open_scene(mosaic(5000), Settings()), Segmentation())
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        path = Path(folder) / "probability.tif"
        rows["Writing 25 km² of probability"] = _core_seconds(
            lambda: write_probability(path, probability), lambda: _written_by_gdal(path, probability)
        )
        blocks = [
            encode_block(block, probability.patch(block).planes[..., :2]) for block in probability.blocks(BLOCK_PX)
        ]
        rows["Of that, what is done on the whole raster"] = _core_seconds(
            lambda: write_cog(path, probability.grid, ("road", "surface"), 1, blocks), lambda: _copied_by_gdal(path)
        )
    print_table("Core-seconds", {name: dict(zip(("Ours", "GDAL's"), row, strict=True)) for name, row in rows.items()})
