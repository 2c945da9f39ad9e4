"""The evidence of all tiles as whole rasters, written tile by tile as cloud-optimised GeoTIFFs."""

import math
from pathlib import Path

import cv2
import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window as FileWindow

from roadcore.arrays import with_alpha
from roadcore.segmentation.evidence import Evidence
from roadcore.store.rasters import NO_DATA

_OVERVIEW_PX = 3000


def write_probability(path: Path, evidence: Evidence) -> None:
    """Write band 1, road centre, and band 2, road surface, from 0 to 254. 255 is no-data."""
    grid, plain = evidence.grid, path.with_suffix(".plain.tif")
    profile = {"height": grid.height, "width": grid.width, "count": 2, "dtype": "uint8", "nodata": NO_DATA}
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True, "bigtiff": "if_safer"}
    with rasterio.Env(GDAL_CACHEMAX=128 << 20):
        with rasterio.open(plain, "w", crs=grid.crs, transform=grid.transform(), **profile, **layout) as file:
            file.descriptions, file.scales = ("road", "surface"), (1 / 254, 1 / 254)
            for tile in evidence.tiles:
                patch = evidence.read(tile)
                bands = np.where(
                    patch.valid, np.minimum(patch.planes.transpose(2, 0, 1)[:2], NO_DATA - 1), np.uint8(NO_DATA)
                )
                file.write(bands, window=FileWindow(tile.col, tile.row, tile.width, tile.height))
        options = {
            "compress": "deflate",
            "level": 1,
            "sparse_ok": True,
            "resampling": "average",
            "num_threads": "all_cpus",
        }
        rasterio.shutil.copy(plain, path, driver="COG", bigtiff="if_safer", **options)
    plain.unlink()


def write_overview(path: Path, evidence: Evidence) -> None:
    """Write the imagery at most 3,000 pixels across, for pictures and for the map when zoomed out."""
    grid = evidence.grid
    step = math.ceil(max(grid.height, grid.width) / _OVERVIEW_PX)
    image = np.zeros((math.ceil(grid.height / step), math.ceil(grid.width / step), 4), np.uint8)
    for tile in evidence.tiles:
        patch = evidence.read(tile, colour=True)
        part = image[
            tile.row // step : -(-(tile.row + tile.height) // step),
            tile.col // step : -(-(tile.col + tile.width) // step),
        ]
        pixels = with_alpha(np.asarray(patch.rgb), patch.valid)
        part[:] = cv2.resize(pixels, part.shape[1::-1], interpolation=cv2.INTER_AREA)
    transform = grid.model_copy(update={"pixel_m": step * grid.pixel_m}).transform()
    profile = {"height": image.shape[0], "width": image.shape[1], "count": 3, "dtype": "uint8", "compress": "jpeg"}
    with rasterio.open(path, "w", driver="COG", crs=grid.crs, transform=transform, quality=85, **profile) as file:
        file.write(image.transpose(2, 0, 1)[:3])
        file.write_mask(image[..., 3] > 127)
