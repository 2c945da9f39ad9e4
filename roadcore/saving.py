"""Writes a value as the file that a flow would otherwise have been given."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.shutil
from affine import Affine
from rasterio.io import DatasetReader

from roadcore.errors import InputError
from roadcore.probability import RoadProbability
from roadcore.segmentation.mosaic import write_probability
from roadcore.sources.values import GivenArray, as_frame, is_graph, with_index_as_columns


def save_value(value: Any, name: str, folder: Path, transform: Affine | None = None, crs: Any = None) -> None:
    """Write a frame, a graph, a table or a raster into a folder, as a file of some name with the ending that suits."""
    if isinstance(value, gpd.GeoDataFrame | gpd.GeoSeries) or is_graph(value):
        frame = with_index_as_columns(as_frame(value))
        mixed = frame.columns[frame.dtypes == np.dtype(object)]
        frame[mixed] = frame[mixed].map(str, na_action="ignore").astype("str")  # OSMnx mixes lists with text
        frame.rename(columns=str).to_parquet(folder / f"{name}.parquet")
    elif isinstance(value, pd.DataFrame):
        value.to_csv(folder / f"{name}.csv", index=any(value.index.names))
    elif isinstance(value, RoadProbability):
        write_probability(folder / f"{name}.tif", value)
    elif isinstance(value, DatasetReader):
        rasterio.shutil.copy(value, folder / f"{name}.tif", driver="GTiff", tiled=True, compress="deflate")
    elif transform is None:
        raise InputError(f"{name} is an array, and needs transform= and crs=.")
    else:
        (folder / f"{name}.tif").write_bytes(GivenArray.of(np.asanyarray(value), transform, crs).file.getbuffer())
