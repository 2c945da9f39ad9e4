"""Gives a user's layer back with more columns, and with all else as it was: rows, order, geometry, CRS and types."""

import json
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.sources.formats.layers import JSON_LINES, JSON_SUFFIXES, PARQUET_SUFFIXES, Layer
from roadcore.sources.formats.tables import TABLE_SUFFIXES
from roadcore.store.files import replacing, write_atomic, written_aside
from roadcore.text import decode

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON", ".shp": "ESRI Shapefile", ".fgb": "FlatGeobuf"}
_OPTIONS = {"FlatGeobuf": {"SPATIAL_INDEX": "NO"}, "GeoJSON": {"SIGNIFICANT_FIGURES": "17"}}
"""FlatGeobuf's index would sort the rows, and GeoJSON would round the coordinates."""
_READ_AS_FRAMES = (*TABLE_SUFFIXES, *JSON_SUFFIXES, *JSON_LINES, *PARQUET_SUFFIXES, ".graphml", ".kml", ".gml", ".gpx")
"""These store no types or, as plain Parquet, no geometry."""


class _Stored(NamedTuple):
    """A layer's cells as its file has them, with its geometry as WKB."""

    table: pa.Table
    geometry_name: str
    geometry_type: str = "Unknown"
    fid: str | None = None


def check_target(layer: Layer, out: Path) -> None:
    """Refuse a file that cannot be written, or that is the layer's own."""
    if out.suffix.lower() not in (*_DRIVERS, *PARQUET_SUFFIXES):
        raise InputError(f"The ending of {out} names no format. Use .gpkg, .geojson, .shp, .fgb or .parquet.")
    if out.exists() and (out.samefile(layer.member.path) or out.samefile(layer.member.plain_path or layer.member.path)):
        raise InputError(f"{out} is the file that is measured, and is never changed. Choose another --out.")


def write_with_columns(
    layer: Layer, frame: gpd.GeoDataFrame, added: pd.DataFrame, out: Path, encoding: str | None
) -> None:
    """Write a layer, which was read as `frame`, with columns that are added or that replace those of their names."""
    if layer.member.suffix in JSON_SUFFIXES and out.suffix.lower() in JSON_SUFFIXES:
        content = _collection(decode(layer.member.read(), layer.member.name, encoding))
        if len(content.get("features", ())) == len(added) and content.get("type") == "FeatureCollection":
            for feature, cells in zip(content["features"], json.loads(added.to_json(orient="records")), strict=True):
                feature["properties"] = (feature.get("properties") or {}) | cells
            write_atomic(out, json.dumps(content, ensure_ascii=False))
            return
    stored = _stored(layer, frame, encoding)
    table = stored.table.drop_columns([name for name in added if name in stored.table.column_names])
    for name, column in added.items():
        table = table.append_column(str(name), pa.array(column, pa.float64() if column.dtype == float else pa.string()))
    if out.suffix.lower() in PARQUET_SUFFIXES:
        about = {"encoding": "WKB", "geometry_types": [], "crs": crs_of(frame).to_json_dict()}
        geo = {"version": "1.0.0", "primary_column": stored.geometry_name, "columns": {stored.geometry_name: about}}
        with replacing(out) as scratch:
            pq.write_table(
                table.replace_schema_metadata({b"geo": json.dumps(geo)} | (table.schema.metadata or {})), scratch
            )
    else:
        _by_gdal(stored._replace(table=table), layer.name, crs_of(frame).to_wkt(), out)


def _collection(text: str) -> dict[str, Any]:
    content: dict[str, Any] = json.JSONDecoder().raw_decode(text.strip())[0]
    return content


def _stored(layer: Layer, frame: gpd.GeoDataFrame, encoding: str | None) -> _Stored:
    member = layer.member
    if member.suffix in PARQUET_SUFFIXES:
        table = pq.read_table(member.plain_path or BytesIO(member.read()))
        if b"geo" in (table.schema.metadata or {}):
            return _Stored(table, str(frame.geometry.name))
    if member.suffix in _READ_AS_FRAMES:
        mixed: list[str] = list(
            frame.select_dtypes("object", exclude="str").columns.drop(frame.geometry.name, errors="ignore")
        )
        return _Stored(pa.table(frame.astype(dict.fromkeys(mixed, "str")).to_arrow(index=False)), "geometry")
    target = member.for_gdal()
    fid = pyogrio.read_info(target, layer=layer.name)["fid_column"] or None
    codec = (encoding or "utf-8") if member.suffix == ".shp" and not member.beside(".cpg") else None
    about, table = pyogrio.read_arrow(target, layer=layer.name, return_fids=bool(fid), encoding=codec)
    return _Stored(table, about["geometry_name"] or "wkb_geometry", about["geometry_type"], fid)


def _by_gdal(stored: _Stored, name: str, crs: str, out: Path) -> None:
    driver = _DRIVERS[out.suffix.lower()]
    options = _OPTIONS.get(driver, {})
    if driver == "GPKG":
        options = {"FID": stored.fid or "rc_fid"} | ({"GEOMETRY_NAME": stored.geometry_name} if stored.fid else {})
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with written_aside(out) as target:
            if driver != "GPKG":  # any other layers of a GeoPackage stay
                target.unlink(missing_ok=True)
            pyogrio.write_arrow(
                stored.table,
                target,
                layer=None if driver == "ESRI Shapefile" else name,
                driver=driver,
                geometry_name=stored.geometry_name,
                geometry_type="Unknown" if driver == "FlatGeobuf" else stored.geometry_type,
                crs=crs,
                layer_options=options,
            )
    except (DataLayerError, DataSourceError) as error:
        raise InputError(f"{out} cannot hold this layer ({error}). Write it as .gpkg or .parquet.") from error
