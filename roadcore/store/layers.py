"""A run's layers, tables and rasters as files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import rasterio.shutil
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.windows import Window as FileWindow

from roadcore.arrays import Array, optional
from roadcore.errors import InputError
from roadcore.geo import apply, group_by_cell, project_xy
from roadcore.store.files import gdal_name, write_atomic, written_aside

_LINE = {
    "length_m": "float64", "width_m": "float64", "width_low_m": "float64", "width_high_m": "float64",
    "width_source": "str", "source": "str", "confidence": "float64",
}  # fmt: skip
_TAGS = dict.fromkeys(
    ("highway", "name", "ref", "oneway", "junction", "bridge", "tunnel", "layer", "lanes", "tags"), "str"
)
COLUMNS = {
    "detected": _LINE | {"repaired": "bool", "repaired_m": "float64"},
    "streets": {"street_id": "int64"}
    | _LINE
    | {"repaired": "bool", "repaired_m": "float64", "divided": "float64", "change_id": "str", "osm_id": "Int64"}
    | _TAGS
    | {"seen_share": "float64", "right_of_way_m": "float64", "corrected": "str", "right_of_way_source": "str"}
    | {"right_of_way_misfit": "str", "line_id": "str", "uncut_width_m": "float64"}
    | dict.fromkeys(("land_width_m", "land_width_low_m", "land_width_high_m"), "float64"),
    "changes": {"change_id": "str", "kind": "str", "status": "str", "evidence": "str", "osm_id": "Int64"}
    | _LINE
    | {"suggested_highway": "str", "found_in": "str"},
    "mended": {"kind": "str", "size_m": "float64"},
    "gaps": {"length_m": "float64"},
    "intersections": {"streets": "int64", "nodes": "int64"},
    "surface": {"area_m2": "float64"},
    "further_land": {"kind": "str", "area_m2": "float64"},
    "street_land": {"kind": "str", "area_m2": "float64"},
    "city_blocks": {"area_m2": "float64"},
    "corridors": {"area_m2": "float64"},
    "urban_extent": {"source": "str", "area_m2": "float64"},
    "main_roads": {},
    "open_country": {"area_id": "str", "area_m2": "float64"},
    "open_space": dict.fromkeys(("kind", "name", "source"), "str") | {"area_m2": "float64"},
    "open_space_served": {"area_m2": "float64"},
    "corrections": {"entry": "int64"} | dict.fromkeys(("outcome", "tool", "what", "who", "at", "comment"), "str"),
    "doubts": dict.fromkeys(("code", "trust", "area_id", "name"), "str")
    | {"size": "float64", "unit": "str", "reason": "str", "advice": "str"},
}
COLUMNS["witness"] = COLUMNS["second_map"] = COLUMNS["detected"]
COLUMNS["uncorrected"] = COLUMNS["streets"] | {"street_id": "Int64"}
COLUMNS["removed"] = _LINE | {"corrected": "str", "change_id": "str", "osm_id": "Int64", "highway": "str"}
_ROWS_A_BATCH = 4096
"""GDAL sets aside room for a whole batch, which by default takes longer than reading a small layer."""
_TYPES = (
    dict.fromkeys(("intersections", "mended"), "Point")
    | dict.fromkeys(
        ("surface", "further_land", "street_land", "city_blocks", "corridors", "open_space_served"), "Polygon"
    )
    | dict.fromkeys(
        ("areas", "grid", "covered", "plots", "doubts", "urban_extent", "open_country", "open_space"), "MultiPolygon"
    )
    | {"corrections": "MultiLineString"}
)
_TEXT = (
    "area_id",
    "name",
    "band",
    "network",
    "place",
    "data_date",
    "trust",
    "trust_reason",
    "trust_codes",
    "trust_advice",
    "audit_note",
    "failure",
    "note",
    "city",
)
_FORMULA = r"^('*[=+\-@\t\r])"
NO_DATA = 255
FILE = "settlement.parquet"
_GATHERED_M = 20.0
"""Buildings are counted in squares of this side, which keeps a large city's file small."""


def conformed(frame: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    """Return a layer with its usual columns and types, also when it is empty."""
    if name not in COLUMNS:
        return frame
    repaired_m = optional(frame, "repaired_m").astype(float).fillna(0)
    frame = frame.assign(
        length_m=frame.length.round(3), area_m2=frame.area.round(2), repaired_m=repaired_m, repaired=repaired_m > 0
    )
    return frame.reindex(columns=[*COLUMNS[name], "geometry"]).astype(COLUMNS[name])


def write_layers(path: Path, layers: Mapping[str, gpd.GeoDataFrame], credit: str) -> None:
    """Write a GeoPackage, with the sources' credit in each layer's description."""
    with written_aside(path) as target:
        for name, frame in layers.items():
            kind = _TYPES.get(name, "LineString")
            conformed(frame, name).to_file(
                target,
                layer=name,
                driver="GPKG",
                geometry_type=kind,
                promote_to_multi=kind.startswith("Multi"),
                layer_options={"DESCRIPTION": credit},
                dataset_options={"VERSION": "1.3"},
                index=False,
                use_arrow=True,
            )


def layers_in(path: Path) -> set[str]:
    """Name a GeoPackage's layers. A missing file has none."""
    return set(pyogrio.list_layers(gdal_name(path))[:, 0]) if path.is_file() else set()


def read_layer(path: Path, name: str, within: tuple[float, ...] | None = None) -> gpd.GeoDataFrame:
    """Read a layer as it is stored: all of it, or the features that meet some bounds."""
    try:
        frame = gpd.read_file(gdal_name(path), layer=name, bbox=within, use_arrow=True, batch_size=_ROWS_A_BATCH)
    except (DataSourceError, DataLayerError) as error:
        raise InputError(
            f"{path} has no readable layer {name!r}. Choose a run that got as far as its results."
        ) from error
    return frame.astype({"osm_id": "Int64"}) if "osm_id" in frame else frame


def read_ways(path: Path, crs: str) -> gpd.GeoDataFrame:
    """Read the ways that a run keeps, in its CRS, with the columns that an older one lacks."""
    ways = gpd.read_parquet(path).to_crs(crs) if path.exists() else gpd.GeoDataFrame(geometry=[], crs=crs)
    ways["is_area"] = ways.get("is_area", False)
    text = ["tags", "node_facts", "service", "width", "footway", *_TAGS]
    ways = ways.reindex(columns=list(dict.fromkeys([*ways, "osm_id", "version", "nodes", *text])))
    return ways.astype(dict.fromkeys(text, "str"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = {
        column: table[column].astype("str").str.replace(_FORMULA, r"'\1", regex=True)
        for column in _TEXT
        if column in table
    }
    write_atomic(path, table.assign(**safe).round(6).to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path) -> pd.DataFrame:
    """Read what `write_csv` wrote, with the text as it was."""
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(_TEXT, "str"), keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise InputError(f"{path} could not be read ({error}). Choose a run that got as far as its results.") from error
    plain = {
        column: table[column].str.replace("^'" + _FORMULA[1:], r"\1", regex=True) for column in _TEXT if column in table
    }
    return table.assign(**plain)


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows as JSON values by their columns' names, with None for a missing one and no geometry."""
    plain = pd.DataFrame(table.drop(columns="geometry", errors="ignore")).astype(object)
    return cast(list[dict[str, Any]], plain.where(plain.notna(), None).to_dict("records"))


def sample_probability(paths: Sequence[Path], xy: Array, crs: str, band: int = 1) -> Array:
    """Return a stored probability, from 0 to 1, under (n, 2) points in some CRS. Each town of a run has its own file.

    Band 1 is the road's centre, and band 2 its surface. The result is 0 where there is no data.
    """
    values = np.zeros(len(xy))
    for path in paths:
        with rasterio.open(path) as file:
            pixels = np.floor(apply(~file.transform, project_xy(xy, crs, file.crs.to_string())))
            inside = np.flatnonzero(((pixels >= 0) & (pixels < (file.width, file.height))).all(1))
            for group in (inside[cell] for cell in group_by_cell(pixels[inside], 1024)):
                own = pixels[group].astype(int)
                low, high = own.min(0), own.max(0) + 1
                block = file.read(band, window=FileWindow(*low.tolist(), *(high - low).tolist()))
                found = block[tuple((own - low).T[::-1])]
                values[group] = np.where(found == NO_DATA, values[group], found / (NO_DATA - 1))
    return values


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
