"""GeoJSON and GeoParquet."""

import json
from pathlib import Path
from typing import Any

import geopandas as gpd
import pyarrow.parquet as pq
import shapely

from roadcore.geo import WGS84


def feature_collection(layer: gpd.GeoDataFrame) -> dict[str, Any]:
    """Return a layer as GeoJSON in degrees, to about a centimetre."""
    shapes = shapely.transform(shapely.orient_polygons(layer.to_crs(WGS84).geometry.to_numpy()), lambda xy: xy.round(7))
    return dict(json.loads(layer.set_geometry(shapes, crs=WGS84).to_json(drop_id=True)))


def write_geojson(path: Path, layer: gpd.GeoDataFrame, credit: str) -> None:
    """Write GeoJSON, with the credit as its `attribution` member."""
    path.write_text(
        json.dumps(feature_collection(layer) | {"attribution": credit}, ensure_ascii=False), encoding="utf-8"
    )


def write_geoparquet(path: Path, layer: gpd.GeoDataFrame, credit: str) -> None:
    """Write GeoParquet in the run's CRS, with the credit as `attribution` in its metadata."""
    layer.to_parquet(path, index=False)
    table = pq.read_table(path)
    pq.write_table(table.replace_schema_metadata(table.schema.metadata | {b"attribution": credit.encode()}), path)
