"""The ground that two runs both truly cover, and their figures counted on it."""

from typing import cast

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import total_within
from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import polygons_only
from roadcore.indicators.table import SMALLEST_SCORED_KM2, with_scores
from roadcore.store.runs import Run

FIGURES = [
    "coverage",
    "street_km",
    "intersections",
    "street_density",
    "intersection_density",
    "carriageway_pct",
    "land_allocated_pct",
    "urban_form_score",
]
_TRAILING_M, _RIM_M = 60, 150
_SAME_GROUND = 0.99
_RECOUNTED = "Both are counted again, on only the ground that both runs cover."


def common_ground(before: Run, after: Run, crs: CRS) -> BaseGeometry:
    """Return the ground on which a street that one run lacks is truly not there.

    An extract keeps whole each way that crosses its edge, so in a rim around it some streets are there and some not.
    That rim is left out wherever the other run shows that the town goes on.
    """
    sides = [run.layer("covered").to_crs(crs).make_valid().iloc[0] for run in (before, after)]
    ground = sides[0] & sides[1]
    for run, own, other in zip((before, after), sides, sides[::-1], strict=True):
        if run.manifest["kind"] == "indicators" and not run.manifest["settings"].get("map_extent"):
            trailing = shapely.get_parts(polygons_only(np.array([own - _opened(own)])))
            ground -= shapely.union_all(trailing[~shapely.within(trailing, _opened(own).buffer(_TRAILING_M))])
            ground -= _opened(other - own).buffer(_RIM_M)
    if not ground.area:
        raise InputError("The two runs cover different areas. Compare runs of the same place.")
    return cast(BaseGeometry, polygons_only(np.array([ground]))[0])


def _opened(ground: BaseGeometry) -> BaseGeometry:
    """Take off what is no wider than the ground beside one street."""
    return ground.buffer(-_TRAILING_M).buffer(_TRAILING_M + 1)


def indicator_changes(before: Run, after: Run) -> pd.DataFrame:
    """Return each published figure before, after and its change: for all areas together, then for those in both."""
    then, now = (
        pd.concat([run.table("indicators_total"), run.table()])[["area_id", "name", "area_km2", *FIGURES]]
        for run in (before, after)
    )
    return _with_changes(then.merge(now, on=["area_id", "name"], suffixes=("_before", "_after")))


def _with_changes(both: pd.DataFrame) -> pd.DataFrame:
    return both.assign(**{f"{name}_change": both[f"{name}_after"] - both[f"{name}_before"] for name in FIGURES})


def changes_on(ground: BaseGeometry, before: Run, after: Run, crs: CRS) -> pd.DataFrame:
    """Return the `indicator_changes`, with both runs counted again wherever their figures are for different ground."""
    table = indicator_changes(before, after)
    (earlier, then), (later, now) = (_shapes(run, table["area_id"], crs) for run in (before, after))
    shared = polygons_only(shapely.intersection(shapely.intersection(earlier, later), ground))
    either_m2 = shapely.area(shapely.union(then, now))
    differs = shapely.area(shapely.intersection(then, now)) < _SAME_GROUND * either_m2
    for run, side in ((before, "before"), (after, "after")) if differs.any() else ():
        counted = _counted(run, shared[differs], crs)
        table.loc[differs, [f"{name}_{side}" for name in FIGURES[1:]]] = counted[FIGURES[1:]].to_numpy()
    km2 = shapely.area(np.where(differs, shared, now)) / 1e6
    return _with_changes(table).assign(compared_km2=km2, note=np.where(differs, _RECOUNTED, ""))


def _shapes(run: Run, ids: pd.Series, crs: CRS) -> tuple[Array, Array]:
    """Return some of a run's areas, and their covered parts."""
    areas = run.layer("areas").to_crs(crs).set_index("area_id").make_valid()
    shapes = np.array([areas.union_all() if name == "all" else areas[name] for name in ids], object)
    return shapes, polygons_only(shapely.intersection(shapes, run.layer("covered").to_crs(crs).make_valid().iloc[0]))


def _counted(run: Run, grounds: Array, crs: CRS) -> pd.DataFrame:
    streets, points, surface, land = (
        run.layer(name).to_crs(crs) for name in ("streets", "intersections", "surface", "street_land")
    )
    km2 = shapely.area(grounds) / 1e6
    divisor = np.where(km2 >= SMALLEST_SCORED_KM2, km2, np.nan)
    km = total_within(streets.geometry.to_numpy(), grounds, 1 - streets["divided"].to_numpy() / 2) / 1000
    count = total_within(points.geometry.to_numpy(), grounds)
    surface_m2, land_m2 = (total_within(own.make_valid().to_numpy(), grounds) for own in (surface, land))
    table = pd.DataFrame({
        "street_km": km,
        "intersections": count,
        "street_density": km / divisor,
        "intersection_density": count / divisor,
        "carriageway_pct": surface_m2 / 1e4 / divisor,
        "land_allocated_pct": land_m2 / 1e4 / divisor if len(land) else np.nan,
    })  # fmt: skip
    return with_scores(table, run.rules)
