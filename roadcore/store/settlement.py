"""A run's record of where buildings and people are, by which an audit tells where streets are likely to be missing."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

FILE = "settlement.parquet"
_GATHERED_M = 20.0
"""Buildings are counted in squares of this side, which keeps a large city's file small."""


def write_settlement(folder: Path, buildings: gpd.GeoDataFrame, people: gpd.GeoDataFrame | None) -> None:
    """Write points with their number of `buildings`, and a raster's cells with their `people`, if there are any."""
    squares = np.floor(shapely.get_coordinates(buildings.centroid) / _GATHERED_M)
    squares, counts = np.unique(squares, axis=0, return_counts=True)
    points = gpd.GeoDataFrame(
        {"buildings": counts}, geometry=shapely.points((squares + 0.5) * _GATHERED_M), crs=buildings.crs
    )
    both = pd.concat([points, people], ignore_index=True).reindex(columns=["buildings", "people", "geometry"])
    if len(both):
        both.astype({"buildings": float, "people": float}).to_parquet(folder / FILE)


def read_settlement(folder: Path) -> gpd.GeoDataFrame | None:
    """Return a run's buildings and people. One that had none gives None."""
    return gpd.read_parquet(folder / FILE) if (folder / FILE).exists() else None
