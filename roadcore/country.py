"""Joins the runs of many towns into one, which every report, export and page can read as it does any other.

Each town's figures are those of its own run, measured in its own projection. Only the layers are moved into one CRS.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import lon_near
from roadcore.geo import WGS84, Grid, metric_crs, polygons_only, project
from roadcore.indicators.totals import total_of
from roadcore.indicators.trust.levels import TRUST_COLUMNS, Sources
from roadcore.indicators.trust.verdicts import with_trust
from roadcore.review.locating import Outcome
from roadcore.settings import Indicators
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.places import size_km2
from roadcore.store.files import write_atomic
from roadcore.store.layers import COLUMNS, FILE, layers_in, read_layer, read_settlement, write_csv
from roadcore.store.runs import Run

_ONE_ZONE_DEG = 4
_CUT_TO_THE_TOWN = ("surface", "street_land", "further_land", "open_space_served", "city_blocks", "corridors")
_OF_A_TOWN = ["town_class", "buildings", "mapped_population"]
_SAME_M = 0.05
_MAIN = ("motorway", "trunk", "primary", "secondary", "tertiary")
_MOST_ROADS, _OUTLINE_M = 30_000, 100


def common_crs(towns: gpd.GeoDataFrame) -> str:
    """Return the UTM zone that holds all of some towns in degrees, or else an equal-area CRS centred on them."""
    west, south, east, north = towns.total_bounds
    lon, lat = (west + east) / 2, (south + north) / 2
    meridian, widest_lat = lon // 6 * 6 + 3, np.clip(0, south, north)
    if max(meridian - west, east - meridian) * np.cos(np.radians(widest_lat)) < _ONE_ZONE_DEG:
        return metric_crs(WGS84, lon, lat)
    return f"+proj=laea +lat_0={lat:.0f} +lon_0={lon_near(lon, 0):.0f} +datum=WGS84 +units=m +no_defs"


def write_tables(
    folder: Path, towns: gpd.GeoDataFrame, runs: Sequence[Run], sources: Sources, rules: Indicators
) -> pd.DataFrame:
    """Write the three tables of indicators, and return the towns' rows.

    Args:
        folder: The joined run's.
        towns: As they were drawn, with the `failure` of any that could not be counted.
        runs: Those of the others.
        sources: What the run as a whole rests on.
        rules: Its counting rules.
    """
    counted = pd.concat(
        [run.table().assign(from_map_alone=sources.has_witness and not sources_of([run]).has_witness) for run in runs],
        ignore_index=True,
    )
    rows = pd.DataFrame(towns[["area_id", *_OF_A_TOWN, "failure"]]).merge(counted, "left", "area_id")
    rows = rows[[*counted, *_OF_A_TOWN, "failure"]].assign(name=towns["name"])
    is_failed, km2 = rows["failure"].notna(), pd.Series(map(size_km2, towns.geometry))
    lacking = {"area_km2": km2, "whole_area_km2": km2, "coverage": 0, "street_km": 0, "intersections": 0}
    rows = (
        rows.fillna(lacking).astype({"intersections": int}).assign(from_map_alone=rows["from_map_alone"].isin([True]))
    )
    rows.update(with_trust(rows[is_failed].drop(columns=TRUST_COLUMNS), sources, rules.least_coverage)[TRUST_COLUMNS])
    total = total_of(rows, rules).assign(from_map_alone=bool(rows["from_map_alone"].any()))
    total = with_trust(total, sources, rules.least_coverage)

    by_source = pd.concat([run.table("indicators_by_source") for run in runs]).query("area_id != 'all'")
    networks = sorted(by_source.groupby("network"), key=lambda pair: pair[0] != "both")
    totals = [total_of(own, rules).assign(network=name) for name, own in networks]
    for own, (_, of_towns) in zip(totals, networks, strict=True):
        own["share_of_street_km"] = (
            own["street_km"] / rows["street_km"][rows["area_id"].isin(of_towns["area_id"])].sum()
        )
    write_csv(folder / "indicators.csv", rows)
    write_csv(folder / "indicators_total.csv", total)
    write_csv(
        folder / "indicators_by_source.csv",
        pd.concat(part for (_, own), all_ in zip(networks, totals, strict=True) for part in (own, all_)),
    )
    return rows


def joined_layers(
    towns: gpd.GeoDataFrame, rows: pd.DataFrame, runs: Sequence[Run], crs: str
) -> dict[str, gpd.GeoDataFrame]:
    """Return the layers of the joined run: what each town's own has in that town, with no feature twice."""
    own = [_layers_in_town(run, crs) for run in runs]
    if any("uncorrected" in layers for layers in own):
        own = [
            {"uncorrected": _in_town(run.layer("uncorrected"), "uncorrected", run.layer("areas")).to_crs(crs)} | layers
            for run, layers in zip(runs, own, strict=True)
        ]
    names = dict.fromkeys(name for layers in own for name in layers)
    layers = {
        name: _once(pd.concat([one[name] for one in own if name in one], ignore_index=True), name) for name in names
    }
    layers["streets"]["street_id"] = np.arange(len(layers["streets"])) + 1
    cut = np.asarray(layers["areas"].set_index("area_id").geometry.reindex(towns["area_id"]))
    shapes = np.where(shapely.is_missing(cut), towns.to_crs(crs).geometry.to_numpy(), cut)
    layers["areas"] = gpd.GeoDataFrame(rows, geometry=polygons_only(shapely.make_valid(shapes)), crs=crs)
    covered = polygons_only(np.array([layers["covered"].make_valid().union_all()]))
    return layers | {"covered": gpd.GeoDataFrame(geometry=covered, crs=crs)}


def _layers_in_town(run: Run, crs: str) -> dict[str, gpd.GeoDataFrame]:
    file = run.path / "roads.gpkg"
    layers = {name: read_layer(file, name) for name in sorted(layers_in(file) - {"urban_extent"})}
    return {name: _in_town(layer, name, layers["areas"]).to_crs(crs) for name, layer in layers.items()}


def _in_town(layer: gpd.GeoDataFrame, name: str, area: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    town: BaseGeometry = area.geometry.iloc[0]
    town_id: str = area["area_id"].iloc[0]
    if name in ("areas", "corrections"):
        return layer
    if name == "grid":
        return layer.assign(area_id=f"{town_id}-" + layer["area_id"].astype("str"))
    if name == "doubts":
        return layer[layer["area_id"] == town_id]
    if name == "covered":
        return layer.set_geometry(
            polygons_only(layer.make_valid().intersection(town.buffer(1)).to_numpy()), crs=layer.crs
        )
    layer = layer.iloc[np.sort(layer.sindex.query(town, "intersects"))]
    if name in _CUT_TO_THE_TOWN:
        layer = layer.set_geometry(
            polygons_only(layer.make_valid().intersection(town).to_numpy()), crs=layer.crs
        ).explode()
        return layer[layer.area > 0]
    return layer


def _once(layer: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    """Keep one copy of what two towns both have. A correction has the outcome that it had in its own town."""
    if name == "corrections":
        is_far = layer["outcome"] == Outcome.OUT_OF_VIEW
        return layer.iloc[np.argsort(is_far, kind="stable")].drop_duplicates("entry").sort_values("entry")
    if name == "changes":
        return layer.drop_duplicates("change_id")
    if name not in COLUMNS:
        return layer
    return layer[~pd.DataFrame(np.rint(layer.bounds / _SAME_M)).assign(size=layer.length.round(1)).duplicated()]


def main_roads(ways: gpd.GeoDataFrame, crs: str) -> gpd.GeoDataFrame:
    """Return the most important of a country's roads, in outline, to show on a map where its towns lie."""
    rank = ways["highway"].map({name: number for number, name in enumerate(_MAIN)}).dropna().sort_values(kind="stable")
    chosen = rank.index[rank < rank.iloc[_MOST_ROADS]] if len(rank) > _MOST_ROADS else rank.index
    return gpd.GeoDataFrame(geometry=ways.loc[chosen].to_crs(crs).simplify(_OUTLINE_M))


def write_sources(folder: Path, runs: Sequence[Run], crs: str) -> None:
    """Write the ways, the buildings, the people and the list of images that the towns' runs keep."""
    ways = pd.concat([gpd.read_parquet(run.path / "osm.parquet") for run in runs], ignore_index=True)
    ways[~ways.geometry.to_wkb().duplicated()].to_parquet(folder / "osm.parquet")
    homes = [
        own[own.centroid.within(run.layer("areas").geometry.iloc[0])].to_crs(crs)
        for run in runs
        if (own := read_settlement(run.path)) is not None
    ]
    if homes:
        pd.concat(homes, ignore_index=True).to_parquet(folder / FILE)
    files = [file for run in runs if (file := run.path / "scene.json").exists()]
    if scenes := [Scene.model_validate_json(file.read_bytes()) for file in files]:
        rasters = tuple({raster.path: raster for scene in scenes for raster in scene.rasters}.values())
        boxes = [project(shapely.box(*scene.grid.bounds()), scene.grid.crs, crs) for scene in scenes]
        grid = Grid.over(tuple(shapely.total_bounds(boxes)), crs, scenes[0].grid.pixel_m)
        scene = Scene(grid=grid, rasters=rasters, extents=tuple(raster.bounds_in(crs) for raster in rasters))
        write_atomic(folder / "scene.json", scene.model_dump_json(indent=2))


def offsets_by_town(runs: Sequence[Run], crs: str) -> tuple[tuple[str, tuple[float, float]], ...]:
    """Return the map's offset in each town, or on each of its images, with that ground as WKT."""
    found = []
    for run in runs:
        town = run.layer("areas").geometry.iloc[0]
        own = [(shapely.from_wkt(wkt) & town, by) for wkt, by in run.offsets.by_footprint] or [
            (town, run.offsets.usual_m)
        ]
        found += [(project(shape, run.manifest["crs"], crs), (by[0], by[1])) for shape, by in own if shape.area]
    is_moved = any(any(by) for _, by in found)
    return tuple((shapely.to_wkt(shape.simplify(10), 1), by) for shape, by in found if is_moved)


def sources_of(runs: Sequence[Run]) -> Sources:
    """Return what the towns rest on: each source that any of them has, and the oldest imagery."""
    each = [Sources(**run.manifest["trust_sources"] or {}) for run in runs]
    years = [own.imagery_year for own in each if own.imagery_year]
    richest, has_second_map = max(each, key=lambda own: own.has_imagery), any(own.has_second_map for own in each)
    return replace(richest, imagery_year=min(years, default=None), has_second_map=has_second_map)
