"""Change over time, which is a difference of like things: the same ground and method, at two dates of data."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import shapely

from roadcore.evaluation.common_ground import indicator_changes
from roadcore.geo import PLAIN_CRS, crs_of, project
from roadcore.reporting.summary import data_date, judged_table
from roadcore.store.runs import Run, list_runs
from roadcore.translation import N_

_SAME_EXTENT = 0.95
"""Two runs' figures are of the same ground if its intersection is at least this share of its union."""
_BASES = {
    ("run", 0): N_("imagery"),
    ("run", 1): N_("imagery and a map"),
    ("run", 2): N_("imagery and two maps"),
    ("vectorize", 0): N_("a mask"),
    ("vectorize", 1): N_("a mask and a map"),
    ("vectorize", 2): N_("a mask and two maps"),
    ("indicators", 1): N_("a map"),
    ("indicators", 2): N_("two maps"),
}
_UNCOMPARED_RULES = {"grid_m", "width_classes_m", "least_coverage"}


def basis_of(run: Run) -> str:
    """Name the kinds of source that a run rests on, in English."""
    return _BASES[run.manifest["kind"], run.has_input("osm") + run.has_input("second_map")]


def rules_of(run: Run) -> dict[str, Any]:
    """Return the counting rules that bear on a run's figures."""
    return run.rules.model_dump(exclude=_UNCOMPARED_RULES)


def is_earlier(one: object, other: object) -> bool:
    """Tell whether one date of data is before another. A year is not before a day in it, and either may be missing.

    >>> is_earlier("2020", "2021-06-01"), is_earlier("2021", "2021-06-01"), is_earlier(None, "2021")
    (True, False, False)
    """
    return isinstance(one, str) and isinstance(other, str) and one[: len(other)] < other[: len(one)]


class Extents:
    """The ground that a run's street figures are for: the covered part of each area, and of `all`."""

    def __init__(self, run: Run) -> None:
        areas, covered = run.layer("areas").set_index("area_id").make_valid(), run.layer("covered").make_valid().iloc[0]
        self._shapes = areas.intersection(covered).to_dict() | {"all": areas.union_all() & covered}
        self._crs, self._inputs = crs_of(areas), [item["sha256"] for item in run.manifest["inputs"]]

    def is_same(self, other: "Extents", area_id: str) -> bool:
        """Tell whether an area's is all but the same as in another run. A picture with no place is only like itself."""
        first, second = self._shapes[area_id], other._shapes[area_id]
        if self._inputs == other._inputs and first.equals(second):
            return True
        if self._crs.equals(PLAIN_CRS) or other._crs.equals(PLAIN_CRS):
            return False
        second = shapely.make_valid(project(second, other._crs.to_string(), self._crs.to_string()))
        return bool(first.intersects(second) and (first & second).area >= _SAME_EXTENT * (first | second).area)


def ground_numbers(runs: Sequence[Run], area_id: str = "all") -> list[int]:
    """Number runs from 1 so that those of the same ground, and only those, share a number."""
    known: list[Extents] = []
    numbers = []
    for extent in map(Extents, runs):
        numbers.append(next((n for n, other in enumerate(known, 1) if extent.is_same(other, area_id)), len(known) + 1))
        if numbers[-1] > len(known):
            known.append(extent)
    return numbers


def series_numbers(runs: Sequence[Run], extents: Sequence[int]) -> list[int]:
    """Number runs so that those whose figures may be subtracted share a number, given their `ground_numbers`."""
    kinds = [(extent, basis_of(run), rules_of(run)) for run, extent in zip(runs, extents, strict=True)]
    return [kinds.index(kind) + 1 for kind in kinds]


def changes_in(values: pd.Series, dates: pd.Series, series: pd.Series) -> pd.Series:
    """Subtract from each value the last one of an earlier date in its series. They are in order of date."""
    known = values.dropna()
    bases = (
        known[[series[other] == series[row] and is_earlier(dates[other], dates[row]) for other in known.index]]
        for row in known.index
    )
    return (known - [base.iloc[-1] if len(base) else float("nan") for base in bases]).reindex(values.index)


def earlier_run(run: Run) -> Run | None:
    """Return the published run of the same folder and method whose data is the newest that is older than a run's."""
    date, method = data_date(run.manifest), (basis_of(run), rules_of(run))
    published = (own for own in list_runs(run.out) if own.status["state"] == "published")
    earlier = (own for own in published if is_earlier(data_date(own.manifest), date))
    alike = (own for own in earlier if (basis_of(own), rules_of(own)) == method)
    return max(alike, key=lambda own: (data_date(own.manifest), own.id), default=None)


def area_changes(before: Run, after: Run) -> pd.DataFrame:
    """Return the changes of the areas that both runs counted on the same ground, and that neither calls poor."""
    changes, then, now = indicator_changes(before, after), Extents(before), Extents(after)
    rows = pd.concat(judged_table(run, name) for run in (before, after) for name in ("indicators_total", "indicators"))
    changes = changes[~changes["area_id"].isin(rows.loc[~rows["ranked"], "area_id"])]
    return changes.loc[[then.is_same(now, area_id) for area_id in changes["area_id"]]]
