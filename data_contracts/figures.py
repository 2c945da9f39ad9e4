"""Sets each published row, of an area, of the total or of a grid cell, beside what the layers give for its ground."""

from typing import Any, cast

import numpy as np
import pandas as pd
import shapely

from data_contracts.open_space import open_space_agrees
from data_contracts.outputs import Array, Outputs, rules, states_trust
from data_contracts.recount import recount
from data_contracts.trust import trust_facts

_EXACT = 1e-3
"""Sums of the same shapes agree to this share, or to this much of their unit."""
_REDRAWN, _REDRAWN_M2 = 0.005, 20
"""Land that is drawn again, with other curves, agrees to this share and these square metres."""
_OWN_NETWORK = 0.04
"""Counted alone, the map's streets pair up into divided roads a little differently."""
_EXTENT_SLACK_M = 5
_SIZEABLE_KM2 = 0.05
_STREET_FIGURES = ["street_density", "intersection_density", "carriageway_pct", "land_allocated_pct"]
_STREET_SCORES = ["intersection_density_score", "street_density_score", "land_allocated_score"]
_BANDS = {0: "very weak", 40: "weak", 50: "moderately weak", 60: "moderately solid", 70: "solid", 80: "very solid"}


def indicator_facts(outputs: Outputs) -> pd.DataFrame:
    """Return the rows of the areas, then of the total, then of the grid, with whether each figure is right."""
    table, shapes = _rows(outputs)
    found = recount(outputs, shapes)
    area_km2, seen_km2 = found["area_m2"] / 1e6, found["seen_m2"] / 1e6
    has_figures = seen_km2 > (0.05 * area_km2).clip(1e-6, 0.05)
    km2 = seen_km2.where(has_figures)
    figures = table[_STREET_FIGURES]

    def is_land(percent: pd.Series, m2: pd.Series) -> Array:
        return _agree(percent * km2 * 1e4, m2.where(has_figures).clip(0, km2 * 1e6), _REDRAWN, _REDRAWN_M2)

    classes = [name for name in found.columns if name.startswith("km_width")]
    measured = found["measured_m"] / found["drawn_m"].where(found["street_m"] > 0)
    street_area = table["street_area_km2"] * 1e6 if states_trust(outputs) else found["land_m2"]
    facts = table.assign(
        figures_where_covered=np.where(has_figures, figures.notna().all(axis=1), figures.isna().all(axis=1)),
        sizeable_street_density=table["street_density"].where(seen_km2 >= _SIZEABLE_KM2),
        sizeable_intersection_density=table["intersection_density"].where(seen_km2 >= _SIZEABLE_KM2),
        land_holds_carriageway=~(table["land_allocated_pct"] < table["carriageway_pct"] * 0.99 - 1e-3)
        | ("city_blocks" in outputs),  # a street may run through a parcel, or a few metres beside its gap
        ground_agrees=_agree(table["area_km2"], area_km2, absolute=1e-5)
        & _agree(table["coverage"], (seen_km2 / area_km2).fillna(0)),
        street_km_agrees=_agree(table["street_km"], found["street_m"] / 1000),
        intersections_agree=_agree(table["intersections"], found["intersections"], share=0),
        densities_agree=_agree(table["street_density"], found["street_m"] / 1000 / km2)
        & _agree(table["intersection_density"], found["intersections"] / km2),
        carriageway_agrees=_agree(table["carriageway_pct"], found["surface_m2"] / 1e4 / km2),
        surface_follows_widths=_agree(found["surface_m2"], found["paved_m2"], _REDRAWN, _REDRAWN_M2),
        land_agrees=is_land(table["land_allocated_pct"], found["land_m2"])
        & _agree(street_area, found["land_m2"], _REDRAWN, _REDRAWN_M2)
        & _agree(street_area, found["land_layer_m2"], _REDRAWN, _REDRAWN_M2),
        interval_agrees=is_land(
            table["land_allocated_low_pct"], found["land_m2"] - found["below_m2"] - found["passage_m2"]
        )
        & is_land(table["land_allocated_high_pct"], found["land_m2"] + found["above_m2"] + found["corridor_m2"]),
        widths_agree=_agree(table[classes], found[classes]).all(1) & _agree(table["width_measured_share"], measured),
        people_agree=_people_agree(table, area_km2),
        cells_hold_the_people=_cells_hold_the_people(table, area_km2),
        open_space_agrees=open_space_agrees(outputs, table, shapes),
        open_country_agrees=_open_country_agrees(outputs, table),
        in_urban_extent=_in_urban_extent(outputs, shapes),
        scores_agree=_scores_agree(table, seen_km2, area_km2, rules(outputs)),
        sources_agree=_sources_agree(outputs, table, found),
        matches_areas_layer=_matches_its_twin(outputs, table),
        grid_is_whole=_grid_is_whole(outputs, table, seen_km2),
    )
    facts = facts.assign(**trust_facts(outputs, table, shapes))
    return facts.set_index("label")


def _rows(outputs: Outputs) -> tuple[pd.DataFrame, Array]:
    """Return all the rows with their `row_kind` and a `label` for messages, and the shape of each."""
    areas, grid = outputs["areas"], outputs["grid"]
    by_id = dict(zip(areas["area_id"], areas.make_valid(), strict=True))
    parts = {"area": outputs["indicators"], "total": outputs["indicators_total"], "cell": grid.drop(columns="geometry")}
    shapes = [
        *(by_id.get(key) or shapely.Polygon() for key in parts["area"]["area_id"]),
        *[shapely.union_all(list(by_id.values()))] * len(parts["total"]),
        *grid.make_valid(),
    ]
    filled = {kind: part for kind, part in parts.items() if len(part)} or parts
    table = pd.concat([pd.DataFrame(part).assign(row_kind=kind) for kind, part in filled.items()])
    names = table["name"].fillna("").astype(str) + " (" + table["area_id"].fillna("").astype(str) + ")"
    table["own_id"] = table["row_kind"] + " " + table["area_id"].astype(str)
    return table.reset_index(drop=True).assign(label=names.to_numpy()), np.array(shapes, object)


def _agree(stated: Any, found: Any, share: float = _EXACT, absolute: Any = _EXACT) -> Array:
    return np.asarray(np.isclose(np.asarray(stated, float), np.asarray(found, float), share, absolute, equal_nan=True))


def _people_agree(table: pd.DataFrame, area_km2: pd.Series) -> Array:
    """Check each density against its count, and the total's count against the areas'."""
    right = np.ones(len(table), bool)
    for count, density in (("population", "population_density"), ("gdp", "economic_density")):
        if count in table:
            right &= _agree(table[density], table[count] / area_km2.where(area_km2 > 0)) & ~(table[count] < 0)
            summed = table.loc[table["row_kind"] == "area", count].sum(skipna=False)
            right &= (table["row_kind"] != "total") | table[count].isna() | _agree(table[count], summed)
    return np.asarray(right)


def _cells_hold_the_people(table: pd.DataFrame, area_km2: pd.Series) -> Array | bool:
    """Check that the grid has the total's people if it covers all of its ground, and else no more."""
    is_cell, is_total = table["row_kind"] == "cell", table["row_kind"] == "total"
    if "population" not in table or table.loc[is_cell, "population"].isna().any() or not is_cell.any():
        return True
    in_cells, total = table.loc[is_cell, "population"].sum(), table["population"]
    is_partial = area_km2[is_cell].sum() < (1 - _EXACT / 10) * area_km2
    return np.asarray(
        ~is_total | total.isna() | _agree(total, in_cells, absolute=1) | (is_partial & (in_cells < total))
    )


def _open_country_agrees(outputs: Outputs, table: pd.DataFrame) -> Array | bool:
    """Check that no area is larger than it was drawn, and that it lost at least the open country that is shown."""
    if "whole_area_km2" not in table:
        return True
    lost_km2, is_area = table["whole_area_km2"] - table["area_km2"], table["row_kind"] == "area"
    country = outputs["open_country"].set_index("area_id").area / 1e6 if "open_country" in outputs else pd.Series()
    shown_km2 = table["area_id"].map(country).where(is_area).astype(float).fillna(0)
    return np.asarray(lost_km2 >= (1 - 5 * _EXACT) * shown_km2 - 1e-5)


def _in_urban_extent(outputs: Outputs, shapes: Array) -> Array | bool:
    if "urban_extent" not in outputs:
        return True
    extent = outputs["urban_extent"].make_valid().union_all().buffer(_EXTENT_SLACK_M)
    shapely.prepare(extent)
    return np.asarray(shapely.is_empty(shapes) | shapely.covers(extent, shapes))


def _scores_agree(table: pd.DataFrame, seen_km2: pd.Series, area_km2: pd.Series, targets: dict[str, Any]) -> Array:
    """Work out the scores and the band. Ground of under a hectare, or a third of a cell, may go without."""

    def nearness(column: str, target: str) -> pd.Series:
        return cast(pd.Series, (100 - 100 * (table[column] / targets[target] - 1).abs()).clip(0, 100))

    def share(column: str, low: float, high: float) -> pd.Series:
        return (100 * (table[column] - low) / (high - low)).clip(0, 100)

    scores = pd.DataFrame({
        "intersection_density_score": share("intersection_density", 0, targets["intersection_target"]),
        "street_density_score": np.minimum(
            nearness("street_density", "street_target"),
            share("street_density", targets.get("street_floor", 0), targets["street_target"]),
        ),
        "land_allocated_score": share("land_allocated_pct", *targets["land_range_pct"]),
    })  # fmt: skip
    scores["urban_form_score"] = scores[_STREET_SCORES].mean(axis=1, skipna=False)
    is_cell = table["row_kind"] == "cell"
    smallest_km2 = np.where(is_cell, 0.334 * area_km2[is_cell].max(), 0.01)
    scores.loc[(table["urban_form_score"].isna() & (seen_km2 < smallest_km2)).to_numpy()] = np.nan
    if "population_density" in table:
        scores["population_density_score"] = nearness("population_density", "population_target")
    if "economic_density" in table:
        scores["economic_density_score"] = share("economic_density", 0, targets["economic_target"])

    def band(nudge: float) -> pd.Series:
        limits = [*_BANDS, np.inf]
        score = (table["urban_form_score"] + nudge).clip(lower=0)
        return pd.cut(score, limits, right=False, labels=list(_BANDS.values())).astype("str").fillna("")

    stated = table["band"].astype("str").fillna("")
    in_band = (stated == band(1e-5)) | (stated == band(-1e-5))  # the table is rounded
    return np.asarray(np.logical_and(_agree(table[scores.columns], scores).all(axis=1), in_band))


def _sources_agree(outputs: Outputs, table: pd.DataFrame, found: pd.DataFrame) -> Array:
    """Check indicators_by_source.csv: its first network is the published one, and the others are their sources' own."""
    by_source, counted = outputs["indicators_by_source"], (table["row_kind"] != "cell").to_numpy()
    rows, sums, right = table[counted], found[counted], np.ones(len(table), bool)
    networks = [part for _, part in by_source.groupby("network", sort=False)]
    if not networks or any(len(part) != len(rows) for part in networks):
        return np.asarray(~counted)
    columns = ["street_km", "intersections", *_STREET_FIGURES, "urban_form_score"]
    right[counted] = _agree(networks[0][columns], rows[columns]).all(1)
    for part in networks:
        km = part["street_km"].to_numpy()
        right[counted] &= _agree(
            part["share_of_street_km"] * rows["street_km"].to_numpy(), np.where(rows["street_km"], km, np.nan)
        )
        density = np.where(rows["street_density"].isna(), np.nan, km / np.maximum(sums["seen_m2"] / 1e6, 1e-9))
        right[counted] &= _agree(part["street_density"], density)
    for part in networks[1:]:
        metres = 1000 * part["street_km"].to_numpy()
        if part["network"].iloc[0] == "osm":
            right[counted] &= _agree(metres, sums["mapped_m"], _OWN_NETWORK, 30 + sums["corrected_m"].to_numpy())
        else:  # of two detected lines side by side, each may count for half
            drawn_m = sums["second_map_m" if part["network"].iloc[0] == "second_map" else "detected_m"]
            right[counted] &= (metres <= drawn_m + 1) & (metres >= drawn_m / 2 - 1)
    return right


def _matches_its_twin(outputs: Outputs, table: pd.DataFrame) -> Array:
    """Check that each area's row is also in the areas layer, and that the one total is also in the manifest."""
    areas, kind = pd.DataFrame(outputs["areas"].drop(columns="geometry")), table["row_kind"].to_numpy()
    twins = {"area": areas, "total": pd.DataFrame([outputs["manifest"]["totals"]])}
    has_as_many = all((kind == name).sum() == len(twin) for name, twin in twins.items())
    right = np.full(len(table), has_as_many)
    for name, twin in twins.items() if has_as_many else ():
        rows = table[kind == name]
        for column in twin:
            if pd.api.types.is_numeric_dtype(rows[column]):
                right[kind == name] &= _agree(rows[column], twin[column])
            else:
                stated, again = (side[column].astype("str").fillna("").to_numpy() for side in (rows, twin))
                right[kind == name] &= stated == again
    return right


def _grid_is_whole(outputs: Outputs, table: pd.DataFrame, seen_km2: pd.Series) -> Array:
    in_cells = seen_km2[table["row_kind"] == "cell"].sum()
    return np.asarray((table["row_kind"] != "total") | _agree(in_cells, seen_km2) | (not rules(outputs)["grid_m"]))
