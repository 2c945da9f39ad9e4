"""Sets a run's figures beside those of the last published run."""

from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from roadcore.store.runs import Run

_DRIFTING = {"coverage": 0.0, "street_density": 0.5, "intersection_density": 5.0, "land_allocated_pct": 0.5}
"""The figures that are watched, each with a change too small to matter whatever its share."""
_SAME_AREA = 0.9


def why_not_comparable(run: Run, previous: Run) -> str | None:
    """Say why a run's figures cannot be set beside an earlier run's, if they cannot."""
    if (run.manifest["kind"], run.has_input("second_map")) != (
        previous.manifest["kind"],
        previous.has_input("second_map"),
    ):
        return "it was made from other kinds of source"
    now = run.layer("areas")
    one, other = now.union_all(), previous.layer("areas").to_crs(cast(CRS, now.crs)).make_valid().union_all()
    has_own_areas = any(side.has_input("areas") or side.manifest["settings"]["bbox"] for side in (run, previous))
    least_m2 = _SAME_AREA * max(one.area, other.area) if has_own_areas else 0.5 * min(one.area, other.area)
    return None if (one & other).area > least_m2 else "it was of another area"


def drift_facts(run: Run, previous: Run, share: float) -> pd.DataFrame:
    """Compare the totals, and each covered area of 1 km² or more, with those of an earlier run of the same ground."""
    totals = zip(
        run.table("indicators_total").itertuples(), previous.table("indicators_total").itertuples(), strict=False
    )
    pairs = [(now, then, share) for now, then in totals]
    pairs += [(now, then, 2 * share) for now, then in _same_areas(run, previous) if then.area_km2 * then.coverage >= 1]
    rows = {}
    for now, then, allowed_share in pairs:
        for figure, noise in _DRIFTING.items():
            before, after = np.nan_to_num([getattr(then, figure), getattr(now, figure)])
            label = f"{now.name}: {figure} {before:.2f} to {after:.2f}"
            rows[label] = (abs(after - before), max(allowed_share * before, noise))
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["change", "allowed_change"], dtype=float)


def _same_areas(run: Run, previous: Run) -> list[tuple[Any, Any]]:
    """Pair two runs' areas by their shapes, so that one which was renamed or renumbered is still watched."""
    now = run.layer("areas")
    then = previous.layer("areas").to_crs(cast(CRS, now.crs))
    shapes, earlier = now.make_valid().to_numpy(), then.make_valid().to_numpy()
    one, other = shapely.STRtree(earlier).query(shapely.point_on_surface(shapes), "intersects")
    shared_m2 = shapely.area(shapely.intersection(shapes[one], earlier[other]))
    is_same = shared_m2 > _SAME_AREA * np.maximum(shapely.area(shapes[one]), shapely.area(earlier[other]))
    return list(zip(now.iloc[one[is_same]].itertuples(), then.iloc[other[is_same]].itertuples(), strict=True))
