"""The layers of `roads.gpkg` and their columns."""

from collections.abc import Mapping
from pathlib import Path

import geopandas as gpd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from roadcore.errors import InputError
from roadcore.frames import optional
from roadcore.store.files import gdal_name, written_aside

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
    | {"right_of_way_misfit": "str"}
    | dict.fromkeys(("land_width_m", "land_width_low_m", "land_width_high_m"), "float64"),
    "changes": {"change_id": "str", "kind": "str", "status": "str", "evidence": "str", "osm_id": "Int64"} | _LINE,
    "mended": {"kind": "str", "size_m": "float64"},
    "gaps": {"length_m": "float64"},
    "intersections": {"streets": "int64", "nodes": "int64"},
    "surface": {"area_m2": "float64"},
    "further_land": {"kind": "str", "area_m2": "float64"},
    "street_land": {"kind": "str", "area_m2": "float64"},
    "city_blocks": {"area_m2": "float64"},
    "corridors": {"area_m2": "float64"},
    "urban_extent": {"source": "str", "area_m2": "float64"},
    "corrections": {"entry": "int64"} | dict.fromkeys(("outcome", "tool", "what", "who", "at", "comment"), "str"),
    "doubts": dict.fromkeys(("code", "trust", "area_id", "name"), "str")
    | {"size": "float64", "unit": "str", "reason": "str", "advice": "str"},
}
COLUMNS["witness"] = COLUMNS["detected"]
COLUMNS["uncorrected"] = COLUMNS["streets"] | {"street_id": "Int64"}
COLUMNS["removed"] = _LINE | {"corrected": "str", "change_id": "str", "osm_id": "Int64", "highway": "str"}
_ROWS_A_BATCH = 4096
"""GDAL sets aside room for a whole batch, which by default takes longer than reading a small layer."""
_TYPES = (
    dict.fromkeys(("intersections", "mended"), "Point")
    | dict.fromkeys(("surface", "further_land", "street_land", "city_blocks", "corridors"), "Polygon")
    | dict.fromkeys(("areas", "grid", "covered", "plots", "doubts", "urban_extent"), "MultiPolygon")
    | {"corrections": "MultiLineString"}
)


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


def read_ways(path: Path, crs: str, offset_m: tuple[float, float]) -> gpd.GeoDataFrame:
    """Read the ways that a run keeps, in its CRS and moved by an offset, with the columns that an older one lacks."""
    ways = gpd.read_parquet(path).to_crs(crs) if path.exists() else gpd.GeoDataFrame(geometry=[], crs=crs)
    ways["is_area"] = ways.get("is_area", False)
    text = ["tags", "node_facts", "service", "width", "footway", *_TAGS]
    ways = ways.reindex(columns=list(dict.fromkeys([*ways, "osm_id", "version", "nodes", *text])))
    return ways.astype(dict.fromkeys(text, "str")).set_geometry(ways.translate(*offset_m))
