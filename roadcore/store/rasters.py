"""Reads a run's stored road probability."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window as FileWindow

from roadcore.arrays import Array
from roadcore.geo import apply, group_by_cell, project_xy

NO_DATA = 255


def sample_probability(path: Path, xy: Array, crs: str, band: int = 1) -> Array:
    """Return a stored probability, from 0 to 1, under (n, 2) points in some CRS.

    Band 1 is the road's centre, and band 2 its surface. The result is 0 where there is no data.
    """
    values = np.zeros(len(xy))
    with rasterio.open(path) as file:
        pixels = np.floor(apply(~file.transform, project_xy(xy, crs, file.crs.to_string()))).astype(int)
        inside = np.flatnonzero(((pixels >= 0) & (pixels < (file.width, file.height))).all(1))
        for group in (inside[cell] for cell in group_by_cell(pixels[inside], 1024)):
            low, high = pixels[group].min(0), pixels[group].max(0) + 1
            block = file.read(band, window=FileWindow(*low.tolist(), *(high - low).tolist()))
            values[group] = block[tuple((pixels[group] - low).T[::-1])]
    return np.where(values == NO_DATA, 0, values / (NO_DATA - 1))
