"""The indicators of a street network in any areas."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import WeightedShapes, totals_within
from roadcore.arrays import Array, Mask, is_in_the_open, optional, ratio
from roadcore.geo import polygons_only
from roadcore.graph.noding import node_and_snap
from roadcore.indicators.divided import divided_share
from roadcore.indicators.intersections import find_intersections
from roadcore.indicators.land.stage import PASSAGE, StreetLand, street_land
from roadcore.indicators.land.widths import Basis
from roadcore.notes import collecting
from roadcore.reconstruction import carriageway
from roadcore.settings import Indicators
from roadcore.sources.maps.ways import is_lane
from roadcore.translation import N_
from roadcore.width.estimates import ASSUMED

_SLIVER_SHARE, _SLIVER_KM2 = 0.05, 0.05
"""Covered ground that is under this share of its area, and also smaller than this, gets no densities."""
SMALLEST_SCORED_KM2 = 0.0099
"""Less than a hectare is not a city block, and gets no scores."""
_DENSITIES = {"population": "population_density", "gdp": "economic_density"}
BANDS = (
    (80, N_("very solid")),
    (70, N_("solid")),
    (60, N_("moderately solid")),
    (50, N_("moderately weak")),
    (40, N_("weak")),
    (0, N_("very weak")),
)
STREET_SCORES = ["intersection_density_score", "street_density_score", "land_allocated_score"]
WITH_LANES_COLUMNS = ("street_density_with_lanes", "intersection_density_with_lanes")
_MUCH_MORE = 0.25
"""The second count is given where the lanes away from any street are this share of the streets' length."""


class CountedNetwork:
    """Streets with what is counted of them. Junctions are found on the whole network, and clipped afterwards.

    `others` are the map's ways that are not streets, some of which the wider definition counts as street land. `land`
    is the streets' own, if it has been worked out from more than the map.
    """

    def __init__(
        self,
        streets: gpd.GeoDataFrame,
        settings: Indicators,
        others: gpd.GeoDataFrame | None = None,
        land: StreetLand | None = None,
    ) -> None:
        self.settings = settings
        self.land = land or street_land(streets, settings, others)
        self.streets = self.land.streets
        self.intersections = find_intersections(streets, self.streets["divided"].to_numpy(), settings)

    @cached_property
    def surface(self) -> Array:
        """The carriageway."""
        return carriageway(self.streets)

    def table(
        self, areas: gpd.GeoDataFrame, covered: BaseGeometry, smallest_scored_km2: float = SMALLEST_SCORED_KM2
    ) -> pd.DataFrame:
        """Return a row for each area. Street figures are for its covered part, and empty where that is a sliver."""
        whole = areas.geometry.to_numpy()
        seen = covered_parts(areas, covered)
        area_km2, seen_km2 = shapely.area(whole) / 1e6, shapely.area(seen) / 1e6
        is_sliver = seen_km2 <= np.clip(_SLIVER_SHARE * area_km2, 1e-6, _SLIVER_KM2)
        divisor_km2 = np.where(is_sliver, np.nan, seen_km2)

        def percent(m2: Array | pd.Series) -> Array:
            return np.minimum(np.asarray(m2) / 1e4 / divisor_km2, 100)

        weights, land, corridors = self._weights(), self.land.polygons, self.land.corridors
        layers = [
            WeightedShapes(self.streets.geometry.to_numpy(), weights.to_numpy(float)),
            WeightedShapes(self.intersections.geometry.to_numpy()),
            WeightedShapes(self.surface),
            WeightedShapes(np.empty(0, object) if corridors is None else corridors.geometry.to_numpy()),
            WeightedShapes(land.geometry.to_numpy(), np.column_stack([np.ones(len(land)), land["kind"] == PASSAGE])),
        ]
        sums, *others, land_sums = totals_within(layers, seen)
        along = pd.DataFrame(sums, columns=weights.columns)
        counts, surface_m2, corridor_m2 = (totals[:, 0] for totals in others)
        land_m2, passage_m2 = land_sums.T
        crossings = counts.astype(int)
        table = pd.DataFrame({
            "area_id": areas["area_id"].to_numpy(),
            "name": areas["name"].to_numpy(),
            "area_km2": area_km2,
            "coverage": np.minimum(seen_km2 / np.maximum(area_km2, 1e-12), 1),
            "street_km": along["counted"] / 1000,
            "intersections": crossings,
            "street_density": along["counted"] / 1000 / divisor_km2,
            "intersection_density": crossings / divisor_km2,
            "carriageway_pct": percent(surface_m2),
            "land_allocated_pct": percent(land_m2),
        })  # fmt: skip
        figures = [figure for figure in _DENSITIES if figure in areas]
        for figure in figures:  # people are counted for the whole area, seen or not
            table[_DENSITIES[figure]] = areas[figure].to_numpy() / np.where(area_km2 > 0, area_km2, np.nan)
        table = with_scores(table, self.settings, unscored=seen_km2 < smallest_scored_km2)
        table["land_allocated_low_pct"] = (table["land_allocated_pct"] - percent(along["below"] + passage_m2)).clip(
            lower=0
        )
        table["land_allocated_high_pct"] = (table["land_allocated_pct"] + percent(along["above"] + corridor_m2)).clip(
            upper=100
        )
        table["width_measured_share"] = along["measured"] / along["drawn"].where(along["counted"] > 0)
        for name, _, _ in width_classes(self.settings):
            table[name] = along[name] / 1000
        table["street_area_km2"] = land_m2 / 1e6
        table["whole_area_km2"] = np.fmax(optional(areas, "whole_area_km2").to_numpy(float), area_km2)
        return table.assign(**{figure: areas[figure].to_numpy() for figure in figures})

    def _weights(self) -> pd.DataFrame:
        """Return what a metre of each street adds to each of the sums along the streets."""
        streets = self.streets
        width_m, counted = streets["width_m"], 1 - streets["divided"] / 2
        in_the_open = is_in_the_open(streets)
        is_given = streets["right_of_way_source"] == Basis.GIVEN
        classes = width_classes(self.settings)
        return pd.DataFrame({
            "drawn": 1.0,
            "counted": counted,
            "measured": ~optional(streets, "width_source").isin([*ASSUMED, "neighbours"]) | is_given,
            "below": in_the_open * (streets["land_width_m"] - streets["land_width_low_m"]),
            "above": in_the_open * (streets["land_width_high_m"] - streets["land_width_m"]),
            **{name: counted * width_m.between(low, high, inclusive="left") for name, low, high in classes},
        })  # fmt: skip


def covered_parts(areas: gpd.GeoDataFrame, covered: BaseGeometry) -> Array:
    """Return the part of each area that the sources cover."""
    return polygons_only(shapely.intersection(areas.geometry.to_numpy(), covered))


def width_classes(settings: Indicators) -> Iterator[tuple[str, float, float]]:
    """Yield the column name and the limits of each width class."""
    limits = [0.0, *sorted(set(settings.width_classes_m)), np.inf]
    for low, high in pairwise(limits):
        yield (f"km_width_{low:g}_{high:g}m" if high < np.inf else f"km_width_over_{low:g}m"), low, high


def all_together(areas: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the union as one area. People and product are summed only if no area lacks them or overlaps."""
    union = shapely.union_all(areas.geometry.to_numpy())
    adds_up = areas.area.sum() < 1.005 * union.area
    figures = {f: [areas[f].sum(skipna=False) if adds_up else np.nan] for f in _DENSITIES if f in areas}
    figures["whole_area_km2"] = [union.area / 1e6 + (optional(areas, "whole_area_km2") - areas.area / 1e6).sum()]
    return gpd.GeoDataFrame({"area_id": ["all"], "name": ["All areas"], **figures}, geometry=[union], crs=areas.crs)


def band(score: float) -> str | None:
    """Name the band of a score."""
    return next((name for floor, name in BANDS if score >= floor), None)


def _peaked(value: pd.Series, target: float, floor: float = 0) -> pd.Series:
    return value.map(lambda own: np.interp(own, (floor, target, 2 * target), (0, 100, 0))).astype(float)


def with_scores(table: pd.DataFrame, settings: Indicators, *, unscored: Mask | None = None) -> pd.DataFrame:
    """Add the scores, urban form (the mean of the three street scores) and its band.

    Rows marked `unscored` get no street scores.
    """
    low, high = settings.land_range_pct
    table = table.assign(
        intersection_density_score=(100 * table["intersection_density"] / settings.intersection_target).clip(upper=100),
        street_density_score=_peaked(table["street_density"], settings.street_target, settings.street_floor),
        land_allocated_score=(100 * (table["land_allocated_pct"] - low) / (high - low)).clip(0, 100),
    )
    if unscored is not None:
        table.loc[unscored, STREET_SCORES] = np.nan
    table["urban_form_score"] = table[STREET_SCORES].mean(axis=1, skipna=False)
    table["band"] = pd.array([band(score) for score in table["urban_form_score"]], "str")
    if "population_density" in table:
        table["population_density_score"] = _peaked(table["population_density"], settings.population_target)
    if "economic_density" in table:
        table["economic_density_score"] = np.minimum(100 * table["economic_density"] / settings.economic_target, 100)
    return table


def densities_with_lanes(
    table: pd.DataFrame, extents: Array, counted: CountedNetwork, others: gpd.GeoDataFrame | None
) -> pd.DataFrame:
    """Return both densities with the lanes, for the rows of a table with signs in which those make much difference."""
    densities = pd.DataFrame(np.nan, index=table.index, columns=WITH_LANES_COLUMNS)
    differs = (table["lane_km"] > _MUCH_MORE * table["street_km"]) & table["street_density"].notna()
    if others is None or not differs.any():
        return densities
    lanes, rules = others[is_lane(others)], counted.settings
    ways = pd.concat([counted.streets, lanes], ignore_index=True).assign(is_noded=bool(lanes["is_noded"].any()))
    with collecting():  # what was mended here is no part of the run's streets
        streets = node_and_snap(ways, snap_m=rules.snap_m).streets
    divided = divided_share(streets, rules.divided_m)
    junctions = find_intersections(streets, divided, rules)
    layers = [
        WeightedShapes(streets.geometry.to_numpy(), (1 - divided[:, None] / 2) / 1000),
        WeightedShapes(junctions.geometry.to_numpy()),
    ]
    for column, totals in zip(WITH_LANES_COLUMNS, totals_within(layers, extents), strict=True):
        densities[column] = np.where(differs, ratio(totals[:, 0], shapely.area(extents) / 1e6), np.nan)
    return densities
