"""Judges a run by the suites.

Great Expectations judges columns, so each output first becomes a plain table, with its geometry, its topology and its
agreement with other outputs as extra columns. The index names the rows.
"""

from collections.abc import Callable
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from data_contracts.drift import drift_facts
from data_contracts.figures import indicator_facts
from data_contracts.junctions import divided_is_plausible, intersection_facts, junction_facts
from data_contracts.land import land_width_facts, street_land_facts
from data_contracts.outputs import Outputs, checked_shapes, is_near, lines_of, overlaps_m2, points_along, read_outputs
from data_contracts.sources import source_facts
from data_contracts.towns import town_facts, verdicts_of
from roadcore.store.manifest import RuleRecord
from roadcore.store.runs import Run

_WIDEST_ROAD_M = 82


def check_table(suite: str, facts: pd.DataFrame) -> list[RuleRecord]:
    """Judge a table of facts by one suite."""
    from data_contracts import expectations  # Great Expectations takes seconds to load

    return expectations.check_table(suite, facts)


def check_output(suite: str, outputs: Outputs) -> list[RuleRecord]:
    """Judge one output. One that lacks a column needed to judge it fails for that."""
    try:
        facts = FACTS[suite](outputs)
    except KeyError as error:
        rule, rows = "The documented columns are present.", [f"no column {error}"]
        return [RuleRecord(suite=suite, rule="columns", description=rule, passed=False, failing=1, rows=rows)]
    return check_table(suite, facts)


def check_run(run: Run) -> list[RuleRecord]:
    """Judge a run's files as they are on disk.

    Each town of a country has been judged as a run of its own. Their verdicts stand, and the joined tables are judged.
    """
    if run.towns:
        return [*verdicts_of(run.towns), *check_table("towns", town_facts(run))]
    outputs = read_outputs(run)
    return [verdict for suite in FACTS for verdict in check_output(suite, outputs)]


def check_drift(run: Run, previous: Run, share: float) -> list[RuleRecord]:
    """Judge a run's figures against those of an earlier run, with which they must be comparable."""
    return check_table("drift", drift_facts(run, previous, share))


def describe_failures(verdicts: list[RuleRecord]) -> str:
    """Say which rules failed, on which rows."""
    lines = []
    for verdict in (verdict for verdict in verdicts if not verdict["passed"]):
        more = f", and {verdict['failing'] - 5} more" * (verdict["failing"] > 5)
        rows = f" Broken by: {'; '.join(verdict['rows'][:5])}{more}." * bool(verdict["rows"])
        lines.append(f"  {verdict['suite']}.{verdict['rule']}: {verdict['description']}{rows}")
    return "\n".join(lines)


def _lines(layer: gpd.GeoDataFrame) -> pd.DataFrame:
    table, lines = checked_shapes(layer, shapely.GeometryType.LINESTRING)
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
    middles = points_along(lines_of(streets))
    surface = checked_shapes(outputs["surface"], shapely.GeometryType.POLYGON)[1]
    paved = np.isin(np.arange(len(streets)), shapely.STRtree(middles).query(surface, "intersects")[1])
    paved[~paved] = is_near(middles[~paved], surface, 0.5)
    return _lines(streets).assign(
        has_surface=paved | streets["tunnel"].notna().to_numpy(),
        divided_is_plausible=divided_is_plausible(outputs),
        **land_width_facts(outputs),
    )


def _changes(outputs: Outputs) -> pd.DataFrame:
    table = _lines(outputs["changes"])
    counted = table["change_id"].isin(outputs["streets"]["change_id"].dropna())
    return table.assign(rejection_honoured=~(counted & (table["status"] == "rejected")))


def _surface(outputs: Outputs) -> pd.DataFrame:
    table, polygons = checked_shapes(outputs["surface"], shapely.GeometryType.POLYGON)
    near = is_near(shapely.point_on_surface(polygons), outputs["streets"].geometry.to_numpy(), _WIDEST_ROAD_M / 2)
    return table.assign(overlap_m2=overlaps_m2(polygons), has_street=near)


def _inputs(outputs: Outputs) -> pd.DataFrame:
    table = outputs["inputs"]
    known = table.reindex(columns=["role", "source", "crs", "pixel_m"])
    facts = table.assign(
        has_crs=known["crs"].notna() | ~known["role"].isin(["imagery", "mask"]),
        imagery_pixel_m=known["pixel_m"].where(known["role"] == "imagery").astype(float),
    )
    return cast(pd.DataFrame, facts.set_axis(known["source"].astype(str)))


FACTS: dict[str, Callable[[Outputs], pd.DataFrame]] = {
    "inputs": _inputs,
    "detected": lambda outputs: _lines(outputs["detected"]),
    "streets": _streets,
    "junctions": junction_facts,
    "intersections": intersection_facts,
    "surface": _surface,
    "street_land": street_land_facts,
    "changes": _changes,
    "sources": source_facts,
    "indicators": indicator_facts,
}
