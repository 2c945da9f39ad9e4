"""The figures of many towns together, from their rows alone, since no one projection suits them all."""

import numpy as np
import pandas as pd

from roadcore.arrays import optional
from roadcore.indicators.table import WITH_LANES_COLUMNS, with_scores
from roadcore.settings import Indicators

_SUMS = r"km2$|_km$|^km_width|^intersections$|^buildings$"
_OF_PEOPLE = {"population": "population_density", "gdp": "economic_density"}
_BY_GROUND = r"density|_pct$|^(open_country|fringe|obscured)_share$"
_BY_JUNCTIONS = r"^intersection_un|^unjoined"
_BY_PEOPLE = r"^far_|access_pct$"
_NOT_OF_A_TOTAL = ("mapped_population", *WITH_LANES_COLUMNS)


def total_of(rows: pd.DataFrame, settings: Indicators) -> pd.DataFrame:
    """Return one row for some areas that do not overlap. Amounts are added up, and each share is weighed by its whole.

    A figure that only some of them have, such as open space, is that of those.
    """
    numbers = rows.select_dtypes("number").astype(float)
    seen_km2 = rows["area_km2"] * rows["coverage"]
    people = rows["population"] if optional(rows, "population").notna().any() else optional(rows, "buildings")
    weights = pd.DataFrame(dict.fromkeys(numbers, rows["street_km"]))
    for pattern, whole in ((_BY_GROUND, seen_km2), (_BY_JUNCTIONS, rows["intersections"]), (_BY_PEOPLE, people)):
        weights = weights.assign(**dict.fromkeys(numbers.filter(regex=pattern).columns, whole))
    weights = weights.assign(coverage=rows["area_km2"]).where(numbers.notna())
    total = ((numbers * weights).sum() / weights.sum().replace(0, np.nan)).to_frame().T
    total.update(numbers.filter(regex=_SUMS).sum(min_count=1).to_frame().T)
    total[numbers.filter(_NOT_OF_A_TOTAL).columns] = np.nan
    for amount, density in _OF_PEOPLE.items():
        if amount in rows:
            total[amount] = rows[amount].sum(skipna=False)
            total[density] = total[amount] / total["area_km2"]
    total = with_scores(total.astype({"intersections": int}), settings).assign(area_id="all", name="All areas")
    return total.reindex(columns=[name for name in rows if name in total])
