"""Sets the tables of a country's run beside its towns' own runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from roadcore.store.manifest import RuleRecord
from roadcore.store.runs import Run

_ADDED_UP = ["area_km2", "street_km", "intersections", "street_area_km2"]
_PER_KM2 = {
    "street_density": "street_km",
    "intersection_density": "intersections",
    "land_allocated_pct": "street_area_km2",
}
_EXACT = 1e-3


def verdicts_of(towns: Sequence[Run]) -> list[RuleRecord]:
    """Return each rule once, as the worst of the towns met it."""
    verdicts = sorted((own for town in towns for own in town.manifest["contracts"]), key=lambda own: not own["passed"])
    return list({(own["suite"], own["rule"]): own for own in verdicts}.values())


def town_facts(run: Run) -> pd.DataFrame:
    """Return a row for each town and one for the total, with whether it follows from the towns' own tables."""
    rows, total = run.table().set_index("area_id", drop=False), run.table("indicators_total").iloc[0]
    own = pd.concat([town.table() for town in run.towns]).set_index("area_id")
    numbers = own.select_dtypes("number")
    stated = rows.reindex(own.index)
    are_equal = np.isclose(stated[numbers.columns], numbers, _EXACT, equal_nan=True).all(axis=1)
    is_own = pd.Series(are_equal, own.index) & (stated["trust"] == own["trust"])
    says_why = rows["failure"].notna() & rows["street_density"].isna() & (rows["trust"] == "poor")
    layer = run.layer("areas").set_index("area_id").area.reindex(rows.index) / 1e6

    with_figures = rows[rows["street_density"].notna()]
    per_km2 = with_figures[list(_PER_KM2.values())].sum() / (with_figures["area_km2"] @ with_figures["coverage"])
    adds_up = np.allclose(total[_ADDED_UP].astype(float), rows[_ADDED_UP].sum(), _EXACT)
    adds_up &= np.allclose(total[list(_PER_KM2)].astype(float), per_km2 * np.array([1, 1, 100]), _EXACT, _EXACT)
    facts = {
        "area_id": [*rows.index, total["area_id"]],
        "follows_from_its_run": [
            *is_own.reindex(rows.index).where(rows.index.isin(own.index), says_why).astype(bool),
            adds_up,
        ],
        "has_its_outline": [*np.isclose(layer, rows["area_km2"], 0.02), True],
    }
    return pd.DataFrame(facts, [*rows["name"], total["name"]])
