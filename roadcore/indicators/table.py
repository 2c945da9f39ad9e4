"""The indicators of a street network in any areas."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.geo import polygons_only
from roadcore.indicators.divided import divided_share
from roadcore.indicators.intersections import find_intersections
from roadcore.indicators.scores import with_scores
from roadcore.reconstruction.surface import carriageway
from roadcore.settings import Indicators
from roadcore.width.fallback import ASSUMED

# Areas are moved by this hair before clipping, so that a street or a junction exactly on the line between two
# areas falls in one of them.
_NUDGE_M = np.array([0.0011, 0.0007])


def amounts_within(shapes: Array, areas: Array) -> tuple[Array, Array, Array]:
    """Return pairs of an area and a shape, with the count, length or area of the shape that lies inside."""
    areas = shapely.transform(areas, lambda xy: xy + _NUDGE_M)
    shapely.prepare(areas)
    area, shape = shapely.STRtree(shapes).query(areas, predicate="intersects")
    parts = shapes[shape]
    crossing = ~shapely.contains(areas[area], parts)
    parts[crossing] = shapely.intersection(parts[crossing], areas[area[crossing]])
    dimension = shapely.get_dimensions(shapes[shape])
    return area, shape, np.select([dimension == 0, dimension == 1], [1.0, shapely.length(parts)], shapely.area(parts))


def per_covered_km2(area_km2: Array, seen_km2: Array) -> Array:
    """Return what turns a total into a density. It is NaN for a sliver: under 5% of its area and under 5 hectares."""
    return np.asarray(1 / np.where(seen_km2 > np.clip(0.05 * area_km2, 1e-6, 0.05), seen_km2, np.nan))


def total_within(shapes: Array, areas: Array, weights: Array | None = None) -> Array:
    """Sum what `amounts_within` finds for each area."""
    area, shape, amount = amounts_within(shapes, areas)
    return np.bincount(area, amount if weights is None else amount * weights[shape], len(areas)).astype(float)


class CountedNetwork:
    """Streets with what is counted of them. Junctions are found on the whole network, and clipped afterwards."""

    def __init__(self, streets: gpd.GeoDataFrame, settings: Indicators) -> None:
        self.settings = settings
        self.streets = streets.assign(divided=divided_share(streets, settings.divided_m).round(3))
        self.lines = streets.geometry.to_numpy()
        divided = self.streets["divided"].to_numpy()
        self._counted = 1 - divided / 2
        self._in_the_open = streets.reindex(columns=["tunnel"])["tunnel"].isna().to_numpy()
        with ThreadPoolExecutor(1) as pool:
            # A carriageway of a divided road has a sidewalk on one side; the union takes care of a narrow median.
            allocated = pool.submit(carriageway, self.streets.copy(), 2 * settings.sidewalk_m * self._counted)
            self.intersections = find_intersections(streets, divided, settings)
            self._allocated = allocated.result()

    @cached_property
    def surface(self) -> Array:
        """The carriageway."""
        return carriageway(self.streets)

    def table(self, areas: gpd.GeoDataFrame, covered: shapely.Geometry) -> pd.DataFrame:
        """Return a row for each area. Densities are over its covered part, and empty where that is a sliver."""
        whole = areas.geometry.to_numpy()
        seen = polygons_only(shapely.intersection(whole, covered))
        area_km2, seen_km2 = shapely.area(whole) / 1e6, shapely.area(seen) / 1e6
        per_km2 = per_covered_km2(area_km2, seen_km2)
        area, line, metres = amounts_within(self.lines, seen)

        def km(weights: Array) -> Array:
            return np.bincount(area, metres * weights[line], len(seen)) / 1000

        streets, width = self.streets, self.streets["width_m"].to_numpy()
        crossings = total_within(self.intersections.geometry.to_numpy(), seen).astype(int)
        paved, land = (total_within(shapes, seen) / 1e4 * per_km2 for shapes in (self.surface, self._allocated))
        below, above = (
            km(self._margin(column) * self._in_the_open) / 10 * per_km2 for column in ("width_low_m", "width_high_m")
        )
        measured = ~streets["width_source"].isin(ASSUMED).to_numpy()
        table = pd.DataFrame({
            "area_id": areas["area_id"].to_numpy(),
            "name": areas["name"].to_numpy(),
            "area_km2": area_km2,
            "coverage": np.minimum(seen_km2 / np.maximum(area_km2, 1e-12), 1),
            "street_km": km(self._counted),
            "intersections": crossings,
            "street_density": km(self._counted) * per_km2,
            "intersection_density": crossings * per_km2,
            "carriageway_pct": np.minimum(paved, 100),
            "land_allocated_pct": np.minimum(land, 100),
        })  # fmt: skip
        for figure, density in (("population", "population_density"), ("gdp", "economic_density")):
            if figure in areas:  # people are counted for the whole area, seen or not
                table[density] = areas[figure].to_numpy() / np.where(area_km2 > 0, area_km2, np.nan)
        table = with_scores(table, self.settings)
        table["land_allocated_low_pct"] = (table["land_allocated_pct"] - below).clip(lower=0)
        table["land_allocated_high_pct"] = (table["land_allocated_pct"] + above).clip(upper=100)
        table["width_measured_share"] = km(measured * 1.0) / np.where(
            table["street_km"] > 0, km(np.ones(len(width))), np.nan
        )
        for name, low, high in width_classes(self.settings):
            table[name] = km(self._counted * ((width >= low) & (width < high)))
        return table

    def _margin(self, column: str) -> Array:
        """Return each street's part in the interval of an area's total.

        Errors of single streets partly cancel and partly share a bias, so half of each margin is added up.
        """
        return np.asarray(np.abs(self.streets[column] - self.streets["width_m"]) / 2)


def width_classes(settings: Indicators) -> Iterator[tuple[str, float, float]]:
    """Yield the column name and the limits of each width class."""
    limits = [0.0, *sorted(set(settings.width_classes_m)), np.inf]
    for low, high in pairwise(limits):
        yield (f"km_width_{low:g}_{high:g}m" if high < np.inf else f"km_width_over_{low:g}m"), low, high


def all_together(areas: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the union as one area. People and product are summed only if no area lacks them or overlaps."""
    union = shapely.union_all(areas.geometry.to_numpy())
    adds_up = areas.area.sum() < 1.005 * union.area
    figures = {f: [areas[f].sum(skipna=False) if adds_up else np.nan] for f in ("population", "gdp") if f in areas}
    return gpd.GeoDataFrame({"area_id": ["all"], "name": ["All areas"], **figures}, geometry=[union], crs=areas.crs)
