"""What an audit says of a run's figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import geopandas as gpd
import numpy as np

from roadcore.arrays import Array
from roadcore.audit.checks import amounts_in, found_on
from roadcore.audit.estimator import FEWEST_PLOTS, Interval, estimate_total, plots_needed
from roadcore.audit.plots import Plot, current_plots, ground_cells, has_grown, lattice_on
from roadcore.changes.review import network_through, stored_layer
from roadcore.indicators.land.widths import Basis
from roadcore.indicators.trust.levels import AUDITED, WIDTHS_CHECKED
from roadcore.store.audits import STORE, Sample
from roadcore.store.history import read_history
from roadcore.store.runs import Run
from roadcore.text import counted, listed

_PER_KM2 = (1, 1, 100)
"""What each of the `AMOUNTS`, over the ground, is multiplied by to give its figure."""
_FROM_80_TO_95 = 1.96 / 1.28
_MOST_PASSED_OVER = 0.1
Estimates = dict[str, Interval | None]


@dataclass(frozen=True)
class Findings:
    """A run's counts beside their estimates, which are None until enough plots are checked."""

    counted: dict[str, float | None]
    estimates: Estimates
    plots: list[Plot]
    cells: int
    widths_checked: float
    """The share of the plots' street length whose width a person gave or confirmed."""
    out_of_date: tuple[str, ...]
    """Why the estimates may no longer be for this run's ground, each with what to do."""
    doubts: tuple[str, ...]
    """Why the plots may not be a fair sample."""

    @property
    def checked(self) -> list[Plot]:
        """The plots that the estimates rest on."""
        return _checked(self.plots)

    @property
    def notes(self) -> list[str]:
        """All that must be said beside the estimates."""
        notes = [*self.out_of_date, *self.doubts]
        if not any(self.estimates.values()):
            notes.append(f"An estimate needs at least {FEWEST_PLOTS} checked plots.")
        elif self.widths_checked < WIDTHS_CHECKED:
            notes.append(
                f"Widths were checked on {self.widths_checked:.0%} of the plots' streets, so the interval of land in "
                "streets also takes in the run's own doubt about widths."
            )
        return notes

    def plots_needed(self, precision: float) -> dict[str, int | None]:
        """Return about how many more checked plots would give each figure to within a share of itself.

        While widths go unchecked, no number of plots can be promised to do that for land in streets.
        """
        needed = {
            figure: interval and plots_needed(interval, len(self.checked), self.cells, precision)
            for figure, interval in self.estimates.items()
        }
        if needed["land_allocated_pct"] and self.widths_checked < WIDTHS_CHECKED:
            needed["land_allocated_pct"] = None
        return needed

    def as_json(self) -> dict[str, Any]:
        """Return an object for each figure, and one about the audit."""
        figures = {
            figure: {"counted": self.counted[figure]}
            | {name: interval and round(getattr(interval, name), 6) for name in Interval._fields}
            for figure, interval in self.estimates.items()
        }
        about = {"plots": len(self.plots), "checked": len(self.checked), "out_of_date": bool(self.out_of_date)}
        return figures | {"audit": about | {"notes": self.notes}}


def audit_findings(run: Run) -> Findings:
    """Set the audit of a run's output folder against the run."""
    totals, plots, samples = run.manifest["totals"], current_plots(run), STORE.read(run.out).samples
    counts = {figure: totals[figure] for figure in AUDITED}
    if not samples:
        return Findings(counts, dict.fromkeys(AUDITED), [], 0, 0, (), ())
    cells, checked = ground_cells(run, samples[-1]), _checked(plots)
    return Findings(
        counted=counts,
        estimates=estimates_from(run, samples[-1], checked),
        plots=plots,
        cells=len(cells),
        widths_checked=_widths_checked(run, checked),
        out_of_date=tuple(_out_of_date(cells, checked)),
        doubts=tuple(_doubts(plots)),
    )


def _checked(plots: Sequence[Plot]) -> list[Plot]:
    """A plot that is out of date is still used, and is reported. To drop it would leave a hole in the sample."""
    return [plot for plot in plots if plot.check and plot.check.status == "checked"]


def estimates_from(run: Run, sample: Sample, checked: Sequence[Plot]) -> Estimates:
    """Estimate each figure from some checked plots.

    The count that the plots are set against leaves out the corrections made since the sample was drawn. With them, the
    plots would show no error, and the errors of all the other ground would go unnoticed.
    """
    if not checked:
        return dict.fromkeys(AUDITED)
    cells = ground_cells(run, sample)
    corrections = tuple(c.model_dump_json() for c in read_history(run.out).corrections(sample.through))
    counts = _cell_amounts(run, sample.crs, sample.side_m, sample.through, corrections)
    positions = cells.index.get_indexer([plot.place for plot in checked])
    found = np.array([found_on(run, plot).amounts for plot in checked])
    estimates: Estimates = {}
    for amount, figure in enumerate(AUDITED):
        total = estimate_total(counts[:, amount], cells["weight"].to_numpy(), positions, found[:, amount])
        scale = _PER_KM2[amount] / (cells.area.sum() / 1e6)
        estimates[figure] = total and Interval(*(float(value * scale) for value in total))
    if land := estimates["land_allocated_pct"]:
        estimates["land_allocated_pct"] = _with_width_doubt(
            _as_published(land, run, sample), run, 1 - _widths_checked(run, checked)
        )
    return estimates


@lru_cache(maxsize=4)
def _cell_amounts(run: Run, crs: str, side_m: float, through: int, _corrections: tuple[str, ...]) -> Array:
    return amounts_in(run, network_through(run, through).lines, lattice_on(run, crs, side_m).geometry.to_numpy())


def _as_published(land: Interval, run: Run, sample: Sample) -> Interval:
    """Carry the error that the plots show over to a run's own land, if that rests on more than the default allowance.

    Plots are counted with that allowance. Where land was measured between parcels, no error in the streets moves it.
    """
    totals, plain_pct = run.manifest["totals"], _plain_land_pct(run, sample.crs, sample.side_m)
    if not plain_pct:
        return land
    published = totals["land_allocated_pct"]
    scale = (1 - (totals["parcels_share"] or 0)) * published / plain_pct
    return Interval(*(max(published + scale * (value - plain_pct), 0) for value in land))


@lru_cache(maxsize=4)
def _plain_land_pct(run: Run, crs: str, side_m: float) -> float | None:
    """Count a run's land as plots are counted. Return None if that is how the run counted it."""
    streets = stored_layer(run, "streets")
    if "right_of_way_source" not in streets or streets["right_of_way_source"].isin([Basis.GIVEN, Basis.DEFAULT]).all():
        return None
    streets["right_of_way_m"] = streets["right_of_way_m"].where(streets["right_of_way_source"] == Basis.GIVEN)
    cells = lattice_on(run, crs, side_m)
    return float(1e8 * amounts_in(run, streets, cells.geometry.to_numpy())[:, 2].sum() / cells.area.sum())


def _widths_checked(run: Run, checked: Sequence[Plot]) -> float:
    found = [found_on(run, plot) for plot in checked]
    return float(1 - sum(own.unchecked_m for own in found) / max(sum(own.street_m for own in found), 1e-9))


def _with_width_doubt(land: Interval, run: Run, unchecked: float) -> Interval:
    """Widen the interval by the run's own, for the widths that the plots merely took over from it."""
    totals = run.manifest["totals"]
    if not totals["land_allocated_pct"]:
        return land
    below, above = (
        unchecked * _FROM_80_TO_95 * land.estimate * abs(totals[end] / totals["land_allocated_pct"] - 1)
        for end in ("land_allocated_low_pct", "land_allocated_high_pct")
    )
    low, high = (
        land.estimate - np.hypot(land.estimate - land.low, below),
        land.estimate + np.hypot(land.high - land.estimate, above),
    )
    return Interval(land.estimate, float(max(low, 0)), float(min(high, 100)))


def _out_of_date(cells: gpd.GeoDataFrame, checked: Sequence[Plot]) -> Iterator[str]:
    if has_grown(cells):
        share = cells["unsampled_m2"].sum() / cells.area.sum()
        yield f"The audit is out of date: {share:.0%} of the ground was not there to be sampled. Draw plots again."
    for reason in dict.fromkeys(filter(None, (plot.outdated_by for plot in checked))):
        numbers = [plot.number for plot in checked if plot.outdated_by == reason]
        yield f"The audit is out of date on {_named(numbers)}: {reason}. Check again there."


def _doubts(plots: Sequence[Plot]) -> Iterator[str]:
    """Plots that are passed over tend to be the hard ones, where the count is worst."""
    checked = {plot.number for plot in _checked(plots)}
    reached = max(checked, default=0)
    passed = [plot.number for plot in plots if plot.number not in checked and (plot.number < reached or plot.check)]
    if checked and len(passed) > _MOST_PASSED_OVER * len(checked):
        yield f"The estimates assume that what was passed over is like the rest: {_named(passed)}. Check those too."


def _named(numbers: Sequence[int]) -> str:
    return f"plot {numbers[0]}" if len(numbers) == 1 else f"{counted(len(numbers), 'plot')} ({listed(numbers)})"
