"""Each output as a plain table, with its geometry, topology and agreement with other outputs as extra columns.

Great Expectations judges columns, so whatever a suite is to judge is first worked out here. The index names the rows.
"""

from collections.abc import Callable, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.geo import polygons_only
from roadcore.indicators.scores import STREET_SCORES, with_scores
from roadcore.indicators.table import per_covered_km2, total_within
from roadcore.settings import Indicators
from roadcore.store.runs import Run

Outputs = Mapping[str, Any]
"""A run's layers by name, with `indicators` (the table), `inputs` (from the manifest) and `settings`."""

_LAYERS = ("detected", "streets", "intersections", "surface", "changes", "areas", "covered")
_SIZEABLE_KM2 = 0.05
_DRIFTING = {"coverage": 0.0, "street_density": 0.5, "intersection_density": 5.0, "land_allocated_pct": 0.5}
"""The figures that are watched, each with a change too small to matter whatever its share."""


def read_outputs(run: Run) -> dict[str, Any]:
    """Read a run's files as they are on disk."""
    settings = Indicators(**run.manifest["settings"]["indicators"])
    about = {"indicators": run.table(), "inputs": pd.DataFrame(run.manifest["inputs"]), "settings": settings}
    return {name: run.layer(name) for name in _LAYERS} | about


def _shapes(layer: gpd.GeoDataFrame, kind: shapely.GeometryType) -> tuple[pd.DataFrame, Array]:
    """Return a layer's columns with `valid_geometry`, and its shapes with None for those that are not valid."""
    shapes = layer.geometry.to_numpy()
    valid = (shapely.get_type_id(shapes) == kind) & shapely.is_valid(shapes) & ~shapely.is_empty(shapes)
    table = pd.DataFrame(layer.drop(columns="geometry")).assign(valid_geometry=valid)
    return table.set_axis([f"fid {number + 1}" for number in range(len(table))]), np.where(
        valid, shapes, np.array(None)
    )


def _touches(shapes: Array, others: Array, within_m: float) -> Array:
    found = shapely.STRtree(others).query_nearest(shapes, max_distance=within_m, all_matches=False)[0]
    return np.isin(np.arange(len(shapes)), found)


def _lines(layer: gpd.GeoDataFrame) -> pd.DataFrame:
    table, lines = _shapes(layer, shapely.GeometryType.LINESTRING)
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    is_end = (np.diff(owner, prepend=-1) != 0) | (np.diff(owner, append=-1) != 0)
    ends, numbers = xy[is_end], np.arange(len(lines))
    pairs = KDTree(ends).query_pairs(1e-4, output_type="ndarray")
    near_misses = pairs[(ends[pairs[:, 0]] != ends[pairs[:, 1]]).any(1)]
    places = xy[:, 0] + 1j * xy[:, 1]
    return table.assign(
        length_error_m=np.abs(table["length_m"] - shapely.length(lines)),
        width_in_interval=(table["width_low_m"] <= table["width_m"]) & (table["width_m"] <= table["width_high_m"]),
        ends_shared_exactly=~np.isin(numbers, owner[is_end][near_misses]),
        cut_at_junctions=~np.isin(numbers, owner[~is_end & np.isin(places, places[is_end])]),
        not_repeated=~pd.Series(shapely.to_wkb(shapely.normalize(lines))).duplicated().to_numpy(),
    )


def _streets(outputs: Outputs) -> pd.DataFrame:
    streets = outputs["streets"]
    middles = shapely.line_interpolate_point(_shapes(streets, shapely.GeometryType.LINESTRING)[1], 0.5, normalized=True)
    surface = _shapes(outputs["surface"], shapely.GeometryType.POLYGON)[1]
    paved = np.isin(np.arange(len(streets)), shapely.STRtree(middles).query(surface, "dwithin", 0.5)[1])
    return _lines(streets).assign(has_surface=paved | streets["tunnel"].notna().to_numpy())


def _changes(outputs: Outputs) -> pd.DataFrame:
    table = _lines(outputs["changes"])
    counted = table["change_id"].isin(outputs["streets"]["change_id"].dropna())
    return table.assign(rejection_honoured=~(counted & (table["status"] == "rejected")))


def _intersections(outputs: Outputs) -> pd.DataFrame:
    table, points = _shapes(outputs["intersections"], shapely.GeometryType.POINT)
    lines = outputs["streets"].geometry.to_numpy()
    ends = shapely.get_coordinates(np.concatenate([shapely.get_point(lines, 0), shapely.get_point(lines, -1)]))
    places, uses = np.unique(ends, axis=0, return_counts=True)
    junctions = shapely.points(places[uses > 2])
    return table.assign(
        at_junction=np.where(table["nodes"] > 1, _touches(points, junctions, 1000), _touches(points, junctions, 0.01))
    )


def _surface(outputs: Outputs) -> pd.DataFrame:
    table, polygons = _shapes(outputs["surface"], shapely.GeometryType.POLYGON)
    one, other = shapely.STRtree(polygons).query(polygons)
    boxes = shapely.envelope(polygons)
    keep = (one < other) & (shapely.area(shapely.intersection(boxes[one], boxes[other])) > 0)
    one, other = one[keep], other[keep]
    overlap = np.bincount(one, shapely.area(shapely.intersection(polygons[one], polygons[other])), len(table))
    near = _touches(shapely.point_on_surface(polygons), outputs["streets"].geometry.to_numpy(), 41)
    return table.assign(overlap_m2=overlap, has_street=near)


def _indicators(outputs: Outputs) -> pd.DataFrame:
    table, streets = outputs["indicators"], outputs["streets"]
    table = table.set_axis(table["name"].fillna("").astype(str) + " (" + table["area_id"].fillna("").astype(str) + ")")
    areas = dict(zip(outputs["areas"]["area_id"], outputs["areas"].geometry, strict=True))
    shapes = np.array([areas.get(key) or shapely.Polygon() for key in table["area_id"]], object)
    seen = polygons_only(shapely.intersection(shapes, outputs["covered"].geometry.iloc[0]))
    km2 = shapely.area(seen) / 1e6
    per_km2 = per_covered_km2(shapely.area(shapes) / 1e6, km2)
    km = (
        total_within(shapely.make_valid(streets.geometry.to_numpy()), seen, 1 - streets["divided"].to_numpy() / 2)
        / 1000
    )
    count = total_within(outputs["intersections"].geometry.to_numpy(), seen)
    paved = total_within(shapely.make_valid(outputs["surface"].geometry.to_numpy()), seen) / 1e4 * per_km2
    scores, again = [*STREET_SCORES, "urban_form_score"], with_scores(table, outputs["settings"])
    figures = table[
        ["street_density", "intersection_density", "carriageway_pct", "land_allocated_pct", *scores, "band"]
    ]

    def agree(stated: Any, found: Any) -> Array:
        return np.asarray(np.isclose(np.asarray(stated, float), np.asarray(found, float), 1e-3, 1e-3, equal_nan=True))

    return table.assign(
        figures_where_covered=np.where(np.isfinite(per_km2), figures.notna().all(axis=1), figures.isna().all(axis=1)),
        sizeable_street_density=table["street_density"].where(km2 >= _SIZEABLE_KM2),
        sizeable_intersection_density=table["intersection_density"].where(km2 >= _SIZEABLE_KM2),
        land_holds_carriageway=~(table["land_allocated_pct"] < table["carriageway_pct"] * 0.99 - 1e-3),
        street_km_agrees=agree(table["street_km"], km),
        intersections_agree=agree(table["intersections"], count),
        carriageway_agrees=agree(table["carriageway_pct"], paved),
        densities_agree=agree(table["street_density"], km * per_km2)
        & agree(table["intersection_density"], count * per_km2)
        # The table has six decimals of coverage, which for a country are hectares.
        & np.isclose(table["area_km2"] * table["coverage"], km2, 1e-3, 1e-3 + 1e-6 * table["area_km2"].to_numpy(float)),
        scores_agree=agree(table[scores], again[scores]).all(1)
        & (table["band"].fillna("") == again["band"].fillna("")),
        matches_areas_layer=table["area_id"].isin(list(areas)) & (len(areas) == len(table)),
    )


def _inputs(outputs: Outputs) -> pd.DataFrame:
    table = outputs["inputs"]
    known = table.reindex(columns=["role", "source", "crs", "pixel_m"])
    facts = table.assign(
        has_crs=known["crs"].notna() | ~known["role"].isin(["imagery", "mask"]),
        imagery_pixel_m=known["pixel_m"].where(known["role"] == "imagery").astype(float),
    )
    return facts.set_axis(known["source"].astype(str))


FACTS: dict[str, Callable[[Outputs], pd.DataFrame]] = {
    "inputs": _inputs,
    "detected": lambda outputs: _lines(outputs["detected"]),
    "streets": _streets,
    "intersections": _intersections,
    "surface": _surface,
    "changes": _changes,
    "indicators": _indicators,
}


def drift_facts(run: Run, previous: Run | None, share: float) -> pd.DataFrame:
    """Compare the totals, and each covered area of 1 km² or more, with the last run if it is of the same ground."""
    rows = {}
    if previous and share and _same_ground(run, previous):
        now, then = (pd.concat([r.table("indicators_total"), r.table()]) for r in (run, previous))
        both = now.merge(then, on=["area_id", "name"], suffixes=("", "_before"))
        for place, row in both.iterrows():
            if place == 0 or min(row["area_km2"] * row["coverage_before"], row["area_km2_before"]) >= 1:
                for figure, noise in _DRIFTING.items():
                    before, after = np.nan_to_num([row[f"{figure}_before"], row[figure]])
                    allowed = max(share * before * (1 if place == 0 else 2), noise)
                    rows[f"{row['name']}: {figure} {before:.2f} to {after:.2f}"] = (abs(after - before), allowed)
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["change", "allowed_change"], dtype=float)


def _same_ground(run: Run, previous: Run) -> bool:
    if run.manifest["kind"] != previous.manifest["kind"]:
        return False
    now = run.layer("areas")
    one, other = now.union_all(), previous.layer("areas").to_crs(now.crs).make_valid().union_all()
    given = [
        any(item["role"] == "areas" for item in r.manifest["inputs"]) or r.manifest["settings"]["bbox"]
        for r in (run, previous)
    ]
    return bool(
        (one & other).area > (0.9 * max(one.area, other.area) if any(given) else 0.5 * min(one.area, other.area))
    )
