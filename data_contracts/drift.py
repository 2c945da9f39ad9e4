"""Sets a run's figures beside those of the last published run."""

import numpy as np
import pandas as pd

from roadcore.store.runs import Run

_DRIFTING = {"coverage": 0.0, "street_density": 0.5, "intersection_density": 5.0, "land_allocated_pct": 0.5}
"""The figures that are watched, each with a change too small to matter whatever its share."""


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
