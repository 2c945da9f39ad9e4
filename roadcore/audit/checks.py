"""Records what is on a plot, and counts it by the same rules as the whole."""

import json
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import total_within
from roadcore.arrays import Array, optional
from roadcore.audit.audits import STORE, Audit, Check, Withdrawal, extend_audit
from roadcore.audit.plots import AROUND_M, Plot, current_plots, imagery_under, mapped_on, picture_of
from roadcore.errors import InputError, StaleError
from roadcore.geo import WGS84, crs_of, project
from roadcore.indicators.table import CountedNetwork
from roadcore.review.current import current_network, stored_layer
from roadcore.review.history import Drawn, lines_of, read_history, signed
from roadcore.sources.maps.ways import is_street, other_ways
from roadcore.store.records import Signed, in_degrees
from roadcore.store.runs import Run
from roadcore.width.estimates import WIDTH_COLUMNS

TEXT_COLUMNS = ["highway", "name", "ref", "oneway", "junction", "bridge", "tunnel", "layer", "width_source"]
_NUMBERS = [*WIDTH_COLUMNS, "right_of_way_m"]
_SAME_LINE_M = 0.5
KNOWN_WIDTHS = ("reviewer", "survey")
AMOUNTS = ["street_km", "intersections", "street_area_km2"]


class Found(NamedTuple):
    """The `AMOUNTS` on a plot, and its metres of street: in all, with a known width, and with a known right of way."""

    amounts: Array
    street_m: float
    with_width_m: float
    with_right_of_way_m: float


def check_of(run: Run, plot: Plot, streets: gpd.GeoDataFrame | None, by: Signed, file: str | None = None) -> Check:
    """Return the record that these are a plot's true streets or, given None, that nobody can tell."""
    lines = []
    if streets is not None:
        near = streets.iloc[np.sort(streets.sindex.query(plot.shape, "dwithin", distance=AROUND_M))]
        rows = json.loads(pd.DataFrame(near.reindex(columns=TEXT_COLUMNS + _NUMBERS)).to_json(orient="records"))
        for row, line in zip(rows, near.geometry, strict=True):
            columns = {name: value for name, value in row.items() if value is not None}
            lines.append(Drawn(coordinates=in_degrees(line, crs_of(streets).to_string()), columns=columns))
    return Check(
        column=plot.place[0],
        row=plot.place[1],
        status="unsure" if streets is None else "checked",
        area_m2=round(plot.shape.area, 1),
        imagery=imagery_under(run, plot.shape),
        street_classes=run.rules.street_classes,
        lines=tuple(lines),
        file=file,
        through=read_history(run.out).last,
        is_blind=file is None and not can_be_seen(run, plot),
        mapped_m=mapped_on(run, plot.shape),
        **by.model_dump(),
    )


def streets_to_check(run: Run, as_of: int | None = None) -> gpd.GeoDataFrame:
    """Return the counted streets, less the rights of way that failed their tests, which a check must not bear out."""
    streets, stored = current_network(run, as_of).lines, stored_layer(run, "streets")
    misfits = stored[optional(stored, "right_of_way_misfit").notna()]
    middles = streets.geometry.interpolate(0.5, normalized=True)
    line, misfit = misfits.sindex.query(middles, "dwithin", distance=_SAME_LINE_M)
    given_m = optional(streets, "right_of_way_m").to_numpy(float, copy=True)
    given_m[line[np.isclose(given_m[line], optional(misfits, "right_of_way_m").to_numpy(float)[misfit])]] = np.nan
    return streets.assign(right_of_way_m=given_m)


def can_be_seen(run: Run, plot: Plot) -> bool:
    """Tell whether the dashboard shows imagery under a plot.

    A mask is none, as it is what the streets were made from.
    """
    return run.manifest["kind"] == "run" or picture_of(run.out, plot) is not None


def with_checked_widths(streets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return streets whose widths a person vouches for."""
    return streets.assign(width_source="reviewer")


def confirm_plot(
    run: Run,
    number: int,
    *,
    can_tell: bool = True,
    widths_too: bool = False,
    by: Signed | None = None,
    seen: tuple[int, int] | None = None,
) -> int:
    """Record that the network, as it is corrected now, is right on a plot; or that nobody can tell.

    `seen` is how many entries of the history and how many checks the reviewer had in view. If the plot has been
    corrected or checked since, nothing is recorded. Return the check's number.
    """
    plot = next((plot for plot in current_plots(run) if plot.number == number), None)
    if plot is None:
        raise InputError(f"There is no plot {number} in this run's area. Draw more plots first.")
    streets = streets_to_check(run)
    streets = with_checked_widths(streets) if widths_too else streets
    check = check_of(run, plot, streets if can_tell else None, by or signed())

    def additions(audit: Audit) -> Audit:
        if seen:
            _check_view(run, plot, seen[0], audit.checks[seen[1] :])
        return Audit(checks=(check,))

    return len(extend_audit(run.out, additions).checks)


def take_back_checks(folder: Path, numbers: Sequence[int], by: Signed | None = None) -> None:
    """Withdraw the checks of some numbers. A plot's earlier check then holds again."""

    def additions(audit: Audit) -> Audit:
        if gone := [number for number in numbers if number not in audit.standing()]:
            raise StaleError(f"Check {gone[0]} has been taken back already, or was never made.")
        return Audit(withdrawals=tuple(Withdrawal(of=number, **(by or signed()).model_dump()) for number in numbers))

    extend_audit(folder, additions)


def checks_named(run: Run, names: Sequence[str]) -> list[int]:
    """Return the numbers of the checks that some words stand for: a plot's number for its newest, a file for all of
    its."""
    standing, places = STORE.read(run.out).standing(), {str(plot.number): plot.place for plot in current_plots(run)}
    numbers = []
    for name in names:
        of_plot = [number for number, check in standing.items() if (check.column, check.row) == places.get(name)]
        found = of_plot[-1:] or [number for number, check in standing.items() if check.file == Path(name).name]
        if not found:
            raise InputError(f"{name} is no checked plot, and no file that checks came from. Give a plot's number.")
        numbers += found
    return list(dict.fromkeys(numbers))


def check_again(folder: Path, number: int, by: Signed | None = None) -> int:
    """Make a check that was taken back again, and return its new number."""

    def additions(audit: Audit) -> Audit:
        if not 1 <= number <= len(audit.checks) or number in audit.standing():
            raise InputError(f"Check {number} has not been taken back, so it cannot be made again.")
        return Audit(checks=(audit.checks[number - 1].model_copy(update=(by or signed()).model_dump()),))

    return len(extend_audit(folder, additions).checks)


def _check_view(run: Run, plot: Plot, seen: int, unseen_checks: Sequence[Check]) -> None:
    history, outline = read_history(run.out), project(plot.shape, run.manifest["crs"], WGS84)
    others = [check.who for check in unseen_checks if (check.column, check.row) == plot.place]
    others += [e.who for e in history.history[seen:] if lines_of(history.subject(e.action)).intersects(outline)]
    if others:
        raise StaleError(
            f"{others[-1] or 'Somebody'} has worked on this plot since you last saw it. Nothing was stored. "
            "Look at it again."
        )


def recorded_streets(check: Check, crs: str) -> gpd.GeoDataFrame:
    """Return a check's lines in a run's CRS."""
    lines = project(np.array([shapely.LineString(line.coordinates) for line in check.lines], object), WGS84, crs)
    table = pd.DataFrame([line.columns for line in check.lines]).reindex(columns=TEXT_COLUMNS + _NUMBERS)
    typed = table.astype(dict.fromkeys(TEXT_COLUMNS, "str") | dict.fromkeys(_NUMBERS, float))
    return gpd.GeoDataFrame(typed, geometry=lines, crs=crs)


def counted_by_the_rules(run: Run, streets: gpd.GeoDataFrame) -> CountedNetwork:
    """Prepare streets for counting by a run's rules, with their known rights of way or else the default allowance."""
    rules, others = run.rules, None
    if rules.definition == "un_habitat" and len(streets):
        others = _other_ways(run)
        others = others[others.intersects(shapely.box(*streets.total_bounds).buffer(AROUND_M))]
    return CountedNetwork(streets, rules, others)


def amounts_of(network: CountedNetwork, shapes: Array) -> Array:
    """Return the `AMOUNTS` of a network in each of some shapes: (shape, 3)."""
    names = {"area_id": "", "name": ""}
    areas = gpd.GeoDataFrame(names, index=range(len(shapes)), geometry=shapes, crs=network.streets.crs)
    return np.asarray(network.table(areas, shapely.box(*shapely.total_bounds(shapes)).buffer(1))[AMOUNTS], float)


@lru_cache(maxsize=2)
def _other_ways(run: Run) -> gpd.GeoDataFrame:
    ways = run.ways()
    return other_ways(ways, is_street(ways, run.rules))


def found_on(run: Run, plot: Plot) -> Found:
    """Count what the check of a plot recorded."""
    return _found(run, plot.record, plot.shape)


@lru_cache(maxsize=4096)
def _found(run: Run, check: str, shape: BaseGeometry) -> Found:
    streets, shapes = recorded_streets(Check.model_validate_json(check), run.manifest["crs"]), np.array([shape])
    has_right_of_way = streets["right_of_way_m"].notna()
    weights = np.column_stack(
        [np.ones(len(streets)), streets["width_source"].isin(KNOWN_WIDTHS) | has_right_of_way, has_right_of_way]
    )
    metres = total_within(streets.geometry.to_numpy(), shapes, weights)[0]
    return Found(amounts_of(counted_by_the_rules(run, streets), shapes)[0], *metres)
