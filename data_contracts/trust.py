"""Checks that each verdict is stated in full, and that each `good` has a witness in the run's own layers.

The rules of trust are not repeated here. Their conclusion is held to a plainer, more lenient test of nearness.
"""

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from data_contracts.land import land_widths
from data_contracts.outputs import Array, Outputs, is_moved, is_near, lines_of, points_along, rules, states_trust
from roadcore.arrays import optional

_FIGURES = {
    "street_density": "street_density",
    "intersection_density": "intersection_density",
    "land_allocated": "land_allocated_pct",
}
"""Each figure that has a trust of its own, and the column of its count."""
_LEVELS = {"good": 0, "check": 1, "poor": 2}
_FEWEST_PLOTS = 5
_AUDIT_WITHIN = 0.101
_STEP_M, _SAME_ROAD_M, _SAME_JUNCTION_M = 20, 16, 30
_LEAST_SEEN, _MOST_UNCOUNTED, _LEAST_RIGHT_OF_WAY = 0.8, 0.3, 0.75
_SLACK_M, _SLACK_JUNCTIONS = 100, 3
"""So that the few samples in a small area cannot break a rule by chance."""


def trust_facts(outputs: Outputs, table: pd.DataFrame, shapes: Array) -> dict[str, Array | bool]:
    """Return, for each row of indicators, whether each rule about its trust holds.

    A run of the first release states no trust. One of the second has no codes, and called a figure `good` with no
    witness, so it is held only to the rules that it was made by.
    """
    is_stated = states_trust(outputs)
    has_witnesses = "buildings" in outputs["manifest"]["settings"]
    return {
        "estimates_are_sound": _estimates_are_sound(table),
        "trust_is_stated": not is_stated or _is_stated(table),
        "poor_where_uncovered": not is_stated or _is_poor_where_uncovered(outputs, table),
        "doubts_are_named": not has_witnesses or _doubts_are_named(outputs, table),
        "trust_is_earned": not has_witnesses or _is_earned(outputs, table, shapes),
    }


def _estimates(table: pd.DataFrame, count: str) -> tuple[pd.Series, ...]:
    names = [f"{count}_estimate{end}" for end in ("_low", "", "_high")]
    return tuple(column for _, column in table.reindex(columns=names).astype(float).items())


def _estimates_are_sound(table: pd.DataFrame) -> Array:
    """An estimate comes with both ends of its interval, lies between them, and rests on enough plots."""
    plots, sound = optional(table, "audit_plots").astype(float), np.ones(len(table), bool)
    for count in _FIGURES.values():
        low, estimate, high = _estimates(table, count)
        is_absent = low.isna() & estimate.isna() & high.isna()
        sound &= is_absent | ((low >= 0) & (low <= estimate) & (estimate <= high) & (plots >= _FEWEST_PLOTS))
    return np.asarray(sound)


def _is_stated(table: pd.DataFrame) -> Array:
    levels = table[[f"{figure}_trust" for figure in _FIGURES]].apply(lambda column: column.map(_LEVELS)).astype(float)
    has_reason = _words(table["trust_reason"]).str.len() > 0
    return np.asarray((levels.max(axis=1, skipna=False) == table["trust"].map(_LEVELS)) & has_reason)


def _words(column: pd.Series) -> pd.Series:
    return column.astype("str").fillna("").str.split()


def _is_poor_where_uncovered(outputs: Outputs, table: pd.DataFrame) -> Array:
    must_be_poor = table["street_density"].isna() | (table["coverage"] < rules(outputs)["least_coverage"] - 1e-5)
    return np.asarray(~must_be_poor | (table["trust"] == "poor"))


def _doubts_are_named(outputs: Outputs, table: pd.DataFrame) -> Array:
    """A row has codes and advice unless it is good, and the places in doubt belong to rows that there are."""
    has_codes, has_advice = (_words(table[name]).str.len() > 0 for name in ("trust_codes", "trust_advice"))
    places_belong = outputs["doubts"]["area_id"].isin(table["area_id"]).all()
    return np.asarray((has_codes == (table["trust"] != "good")) & (has_advice == has_codes) & places_belong)


def _is_earned(outputs: Outputs, table: pd.DataFrame, shapes: Array) -> Array:
    is_good = {figure: (table[f"{figure}_trust"] == "good").to_numpy() for figure in _FIGURES}
    asked = np.flatnonzero(np.any(list(is_good.values()), axis=0))
    earned = np.ones(len(table), bool)
    if not len(asked):
        return earned
    rows, layers = table.iloc[asked], _Layers(outputs, shapely.intersection(shapes[asked], _covered(outputs)))
    streets = _is_audited(rows, "street_density") | layers.streets_agree()
    witnessed = {
        "street_density": streets,
        "intersection_density": _is_audited(rows, "intersection_density") | layers.junctions_agree(),
        "land_allocated": (streets & layers.has_rights_of_way())
        | layers.has_rights_of_way("parcels")
        | _is_land_audited(rows),
    }
    for figure, has_witness in witnessed.items():
        earned[asked] &= ~is_good[figure][asked] | (has_witness & (rows["coverage"] >= 0.949).to_numpy())
    return earned


def _covered(outputs: Outputs) -> BaseGeometry:
    return cast(BaseGeometry, shapely.make_valid(outputs["covered"].geometry.iloc[0]))


def _is_audited(rows: pd.DataFrame, count: str) -> Array:
    low, _, high = _estimates(rows, count)
    is_near_count = ((rows[count] - low).abs() <= _AUDIT_WITHIN * rows[count]) & (
        (high - rows[count]).abs() <= _AUDIT_WITHIN * rows[count]
    )
    return np.asarray(is_near_count & (optional(rows, "audit_state") == "current"))


def _is_land_audited(rows: pd.DataFrame) -> Array:
    known = optional(rows, "audit_right_of_way_share").astype(float)
    return np.asarray(_is_audited(rows, "land_allocated_pct") & (known >= _LEAST_RIGHT_OF_WAY))


class _Layers:
    """Sets a run's streets beside the lines of an untaught model or a second map, in each of some pieces of ground."""

    def __init__(self, outputs: Outputs, extents: Array) -> None:
        self._outputs, self._grounds, self._streets = outputs, extents, outputs["streets"]
        self._counted, self._detected = lines_of(self._streets), lines_of(outputs.get("witness", outputs["detected"]))
        if "second_map" in outputs:
            self._detected = np.concatenate([self._detected, lines_of(outputs["second_map"])])
        roles = set(outputs["inputs"]["role"])
        self._has_both = "osm" in roles and bool(roles & {"imagery", "mask", "second_map"})

    def streets_agree(self) -> Array | bool:
        """Mark the grounds where most counted length has a second source, and little detected length has none."""
        if not self._has_both:
            return False
        points, line, metres = _samples(self._counted)
        metres = metres * (1 - self._streets["divided"].to_numpy(float)[line] / 2)
        counted_m, seen_m = (self._sum(points, metres * part) for part in (1, self._is_borne_out(points, line)))
        points, _, metres = _samples(self._detected)
        known = np.concatenate([self._counted, self._other_lines])
        uncounted_m = self._sum(points, metres * ~is_near(points, known, _SAME_ROAD_M))
        is_seen = (counted_m > 0) & (seen_m >= _LEAST_SEEN * counted_m - np.minimum(_SLACK_M, counted_m / 4))
        return np.asarray(is_seen & (uncounted_m <= _MOST_UNCOUNTED * counted_m + _SLACK_M))

    def junctions_agree(self) -> Array | bool:
        """Mark the grounds where most intersections lie on a detected line, and few detected ones go uncounted."""
        if not self._has_both:
            return False
        points = self._outputs["intersections"].geometry.to_numpy()
        by_hand = self._counted[self._is_by_hand]
        is_seen = is_near(points, np.concatenate([self._detected, by_hand, self._upheld]), _SAME_JUNCTION_M)
        counted, seen = self._sum(points, 1), self._sum(points, is_seen)
        on_streets = self._detected[is_near(points_along(self._detected), self._counted, _SAME_ROAD_M / 4)]
        found = _meetings(on_streets)
        structures = self._counted[self._streets[["bridge", "tunnel"]].notna().any(axis=1)]
        is_explained = is_near(found, np.concatenate([_meetings(self._counted), structures]), _SAME_JUNCTION_M)
        is_mostly_seen = seen >= _LEAST_SEEN * counted - np.minimum(_SLACK_JUNCTIONS, counted / 2)
        uncounted = self._sum(found, ~is_explained)
        return np.asarray(is_mostly_seen & (uncounted <= _MOST_UNCOUNTED * counted + _SLACK_JUNCTIONS))

    def has_rights_of_way(self, source: str | None = None) -> Array:
        """Mark the grounds where most of the street length has a known right of way, from any source or from one."""
        points, line, metres = _samples(self._counted)
        is_known = self._streets["right_of_way_m"].notna()
        if source:
            is_known &= land_widths(self._outputs)["source"] == source
        known_m = self._sum(points, metres * is_known.to_numpy()[line])
        drawn_m = self._sum(points, metres)
        return np.asarray(known_m >= _LEAST_RIGHT_OF_WAY * drawn_m - np.minimum(_SLACK_M, drawn_m / 4))

    def _is_borne_out(self, points: Array, line: Array) -> Array:
        is_mapped = self._streets["source"].isin(["osm", "file"]).to_numpy()
        is_seen = is_mapped[line] & is_near(points, self._detected, _SAME_ROAD_M)
        is_upheld = is_near(self._counted, self._upheld, 1)
        return np.asarray(is_seen | (self._is_by_hand | is_upheld)[line])

    @cached_property
    def _is_by_hand(self) -> Array:
        changes, streets = self._outputs["changes"], self._streets
        is_accepted = streets["change_id"].isin(changes.loc[changes["status"] == "accepted", "change_id"])
        is_corrected = (streets["source"] == "detected") & streets["corrected"].notna()
        return np.asarray(is_accepted | is_corrected | is_moved(streets) | streets["source"].isin(["drawn", "traced"]))

    @cached_property
    def _upheld(self) -> Array:
        """The mapped stretches that the imagery does not show, and that a reviewer has said are there."""
        changes = self._outputs["changes"]
        return lines_of(changes[(changes["kind"] == "not_seen") & (changes["status"] == "rejected")])

    @cached_property
    def _other_lines(self) -> Array:
        """All the map's ways, and the lines that reviewers have dismissed."""
        outputs, changes = self._outputs, self._outputs["changes"]
        return np.concatenate(
            [
                lines_of(outputs["ways"]),
                lines_of(outputs["removed"]),
                lines_of(changes[changes["status"] == "rejected"]),
            ]
        )

    def _sum(self, points: Array, amounts: Array | float) -> Array:
        extent, point = shapely.STRtree(points).query(self._grounds, "contains")
        return np.bincount(extent, np.broadcast_to(amounts, len(points))[point].astype(float), len(self._grounds))


def _samples(lines: Array) -> tuple[Array, Array, Array]:
    """Return points spread along some lines, with the line of each and the metres that it stands for."""
    lengths = np.nan_to_num(shapely.length(lines))
    counts = np.ceil(lengths / _STEP_M).astype(int)
    line = np.repeat(np.arange(len(lines)), counts)
    place = np.arange(len(line)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5
    metres = lengths[line] / counts[line]
    return shapely.line_interpolate_point(lines[line], place * metres), line, metres


def _meetings(lines: Array) -> Array:
    """Return the points at which three or more lines end."""
    ends = np.vstack([shapely.get_coordinates(shapely.get_point(lines, end)) for end in (0, -1)])
    places, uses = np.unique(ends, axis=0, return_counts=True)
    return np.asarray(shapely.points(places[uses > 2]))
