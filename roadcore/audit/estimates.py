"""Turns checked plots into estimates of a run's figures, for all its ground or for one area."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from roadcore.arrays import Array
from roadcore.audit.audits import STORE
from roadcore.audit.checks import amounts_of, counted_by_the_rules, found_on
from roadcore.audit.estimator import Interval, estimate_total
from roadcore.audit.plots import Plot, drawn_depths, ground_cells, lattice_on, settlement_of
from roadcore.audit.sampling import Shortfall, street_shortfall
from roadcore.indicators.land.widths import Basis
from roadcore.indicators.table import CountedNetwork
from roadcore.indicators.trust.levels import AUDITED, WIDTHS_CHECKED
from roadcore.review.current import network_through, stored_layer
from roadcore.review.history import read_history
from roadcore.store.layers import records
from roadcore.store.runs import Run

Estimates = dict[str, Interval | None]
_PER_KM2 = (1, 1, 100)
"""What each of the amounts, over the ground, is multiplied by to give its figure."""
_MOST_UNDRAWN = 0.02
"""There is no estimate for ground of which more than this share had no chance of being drawn."""


class CheckedShares(NamedTuple):
    """The shares of the plots' street length whose width is known, and whose right of way is."""

    widths: float
    rights_of_way: float


class _Lattice(NamedTuple):
    """A lattice on a run's ground or on one area, and the corrections that its count takes in."""

    crs: str
    side_m: float
    area_id: str | None
    through: int
    corrections: tuple[str, ...]


def checked_shares(run: Run, checked: Sequence[Plot]) -> CheckedShares:
    """Return how much of the checked plots' streets has widths and rights of way that are known."""
    found = [found_on(run, plot) for plot in checked]
    street_m = max(sum(own.street_m for own in found), 1e-9)
    return CheckedShares(
        sum(own.with_width_m for own in found) / street_m, sum(own.with_right_of_way_m for own in found) / street_m
    )


def counted_row(run: Run, area_id: str | None) -> Mapping[str, Any]:
    """Return the run's own figures for an area or, given None, for all its ground."""
    if area_id is None:
        return dict(run.manifest["totals"])
    return records(stored_layer(run, "areas").set_index("area_id").loc[[area_id]])[0]


def estimates_from(run: Run, checked: Sequence[Plot], area_id: str | None = None) -> Estimates:
    """Estimate each figure from some checked plots of the newest sample.

    The count that the plots are set against leaves out the corrections made since the sample was drawn. With them, the
    plots would show no error, and the errors of all the other ground would go unnoticed.
    """
    audit = STORE.read(run.out)
    if not checked:
        return dict.fromkeys(AUDITED)
    sample = audit.samples[-1]
    cells = ground_cells(run, sample, area_id)
    depths = drawn_depths(audit, cells.index, reached=[plot.number for plot in checked])
    if np.average(depths == 0, weights=cells.area) > _MOST_UNDRAWN:
        return dict.fromkeys(AUDITED)
    weights = cells["weight"].to_numpy() * np.maximum(depths, 1)
    corrections = tuple(c.model_dump_json() for c in read_history(run.out).corrections(sample.through))
    counts, lacking = _counted(run, _Lattice(sample.crs, sample.side_m, area_id, sample.through, corrections))
    positions = cells.index.get_indexer([plot.place for plot in checked])  # type: ignore[arg-type]
    found = np.array([found_on(run, plot).amounts for plot in checked])

    estimates: Estimates = {}
    for amount, figure in enumerate(AUDITED):
        for_each_km = counts[:, amount].sum() / max(counts[:, 0].sum(), 1e-9)
        total = estimate_total(
            counts[:, amount],
            weights,
            positions,
            found[:, amount],
            for_each_km * lacking.amount,
            may_hide_settlements=not lacking.sees_settlements,
        )
        scale = _PER_KM2[amount] / (cells.area.sum() / 1e6)
        estimates[figure] = total and Interval(*(float(value * scale) for value in total))
    if land := estimates["land_allocated_pct"]:
        row, known = counted_row(run, area_id), checked_shares(run, checked).rights_of_way
        if known < WIDTHS_CHECKED:
            land = _as_published(land, row, _plain_land_pct(run, sample.crs, sample.side_m, area_id))
        estimates["land_allocated_pct"] = _with_allowance_doubt(land, row, 1 - known)
    return estimates


@lru_cache(maxsize=256)
def _counted(run: Run, cells: _Lattice) -> tuple[Array, Shortfall]:
    lattice = lattice_on(run, cells.crs, cells.side_m, cells.area_id)
    counts = amounts_of(_network(run, cells.through, cells.corrections), lattice.geometry.to_numpy())
    return counts, street_shortfall(lattice, counts[:, 0], settlement_of(run))


@lru_cache(maxsize=2)
def _network(run: Run, through: int, _corrections: tuple[str, ...]) -> CountedNetwork:
    return counted_by_the_rules(run, network_through(run, through).lines)


def _as_published(land: Interval, row: Mapping[str, Any], plain_pct: float | None) -> Interval:
    """Carry the error that the plots show over to a run's own land, if that rests on more than the default allowance.

    Plots are counted with that allowance. Where land was measured between parcels, no error in the streets moves it.
    """
    published = row["land_allocated_pct"]
    if not plain_pct or not published:
        return land
    scale = (1 - (row.get("parcels_share") or 0)) * published / plain_pct
    return Interval(*(max(published + scale * (value - plain_pct), 0) for value in land))


@lru_cache(maxsize=256)
def _plain_land_pct(run: Run, crs: str, side_m: float, area_id: str | None) -> float | None:
    """Count a run's land as plots are counted. Return None if that is how the run counted it."""
    if (network := _with_plain_land(run)) is None:
        return None
    cells = lattice_on(run, crs, side_m, area_id)
    return float(1e8 * amounts_of(network, cells.geometry.to_numpy())[:, 2].sum() / cells.area.sum())


@lru_cache(maxsize=2)
def _with_plain_land(run: Run) -> CountedNetwork | None:
    streets = stored_layer(run, "streets")
    if "right_of_way_source" not in streets or streets["right_of_way_source"].isin([Basis.GIVEN, Basis.DEFAULT]).all():
        return None
    streets["right_of_way_m"] = streets["right_of_way_m"].where(streets["right_of_way_source"] == Basis.GIVEN)
    return counted_by_the_rules(run, streets)


def _with_allowance_doubt(land: Interval, row: Mapping[str, Any], unknown: float) -> Interval:
    """Widen the interval by the run's own, for the share of the plots' streets whose right of way is not known."""
    if not row["land_allocated_pct"]:
        return land
    share = min(unknown / max(1 - (row.get("right_of_way_share") or 0), 0.05), 1)
    below, above = (
        share * land.estimate * abs(row[end] / row["land_allocated_pct"] - 1)
        for end in ("land_allocated_low_pct", "land_allocated_high_pct")
    )
    low = land.estimate - np.hypot(land.estimate - land.low, below)
    high = land.estimate + np.hypot(land.high - land.estimate, above)
    return Interval(land.estimate, float(max(low, 0)), float(min(high, 100)))
