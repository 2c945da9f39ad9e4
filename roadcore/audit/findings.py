"""What an audit says of a run's figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.amounts import total_within
from roadcore.audit import audits
from roadcore.audit.audits import STORE, Audit, Sample
from roadcore.audit.estimates import CheckedShares, Estimates, checked_shares, counted_row, estimates_from
from roadcore.audit.estimator import FEWEST_PLOTS, Interval, plots_needed
from roadcore.audit.plots import (
    Plot,
    current_plots,
    drawn_depths,
    ground_cells,
    has_grown,
    lattice_on,
    plots_in,
)
from roadcore.indicators.trust.levels import (
    AUDITED,
    CURRENT,
    INCOMPLETE,
    OUT_OF_DATE,
    TRUST_COLUMNS,
    WIDTHS_CHECKED,
    Sources,
)
from roadcore.indicators.trust.verdicts import with_trust
from roadcore.review.current import stored_layer
from roadcore.review.history import read_history
from roadcore.store.files import digest, file_hash
from roadcore.store.layers import records, write_csv, write_layers
from roadcore.store.runs import Run, list_runs, write_manifest
from roadcore.translation import _, ngettext

FEWEST_IN_AN_AREA = 8
"""An area has estimates of its own from this many checked plots, or once all of it is checked."""
_MOST_PASSED_OVER = 0.1
_MOST_NAMED = 5
_ON_THE_PLOTS, _LEAST_MENDED, _MOST_OF_THE_GROUND = 0.8, 0.02, 0.6
_ENDINGS = {"estimate": "estimate", "low": "estimate_low", "high": "estimate_high"}
_TYPES = (
    {f"{figure}_{ending}": "float64" for figure in AUDITED for ending in _ENDINGS.values()}
    | dict.fromkeys(("audit_plots", "audit_widths_share", "audit_right_of_way_share"), "float64")
    | dict.fromkeys(("audit_state", "audit_note"), "str")
)


@dataclass(frozen=True)
class Findings:
    """A run's counts beside their estimates, which are None until enough plots are checked."""

    counted: dict[str, float | None]
    estimates: Estimates
    plots: list[Plot]
    cells: int = 0
    known: CheckedShares = CheckedShares(0, 0)  # noqa: RUF009  a tuple cannot change
    out_of_date: tuple[str, ...] = ()
    """Why the estimates may no longer be for this run's ground, each with what to do."""
    doubts: tuple[str, ...] = ()
    """Why the plots may not be a fair sample, or may not have been checked."""

    @property
    def checked(self) -> list[Plot]:
        """The plots that the estimates rest on."""
        return _checked(self.plots)

    @property
    def state(self) -> str:
        """Whether the estimates can be relied on."""
        return OUT_OF_DATE if self.out_of_date else INCOMPLETE if self.doubts else CURRENT

    @property
    def notes(self) -> list[str]:
        """All that must be said beside the estimates."""
        notes = [*self.out_of_date, *self.doubts]
        if not any(self.estimates.values()):
            notes.append(
                _("An estimate needs at least {plots} checked plots, drawn over its whole area.", plots=FEWEST_PLOTS)
            )
        elif self.known.rights_of_way < WIDTHS_CHECKED:
            notes.append(
                _(
                    "The right of way is known on {share:.0%} of the plots' streets, so the interval "
                    "of land in streets also includes the uncertainty of the assumed widths.",
                    share=self.known.rights_of_way,
                )
            )
        return notes

    def plots_needed(self, precision: float) -> dict[str, int | None]:
        """Return about how many more checked plots would give each figure to within a share of itself.

        While rights of way go unchecked, no number of plots can be promised to do that for land in streets.
        """
        needed = {
            figure: interval and plots_needed(interval, len(self.checked), self.cells, precision)
            for figure, interval in self.estimates.items()
        }
        if needed["land_allocated_pct"] and self.known.rights_of_way < WIDTHS_CHECKED:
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
        return figures | {"audit": about | {"state": self.state, "notes": self.notes}}


def audit_findings(run: Run) -> Findings:
    """Set the audit of a run's output folder against all of the run's ground."""
    return _findings(run, current_plots(run), None)


def findings_by_area(run: Run) -> dict[str, Findings]:
    """Return, by its id, the findings on each area that has enough checked plots."""
    audit, plots, areas = STORE.read(run.out), current_plots(run), stored_layer(run, "areas")
    shapes = [plot.shape for plot in _checked(plots)]
    found = {}
    for area_id in areas["area_id"][
        areas.index.isin(areas.sindex.query(shapely.GeometryCollection(shapes), "intersects"))
    ]:
        own = plots_in(run, plots, area_id)
        if 0 < len(_checked(own)) >= min(FEWEST_IN_AN_AREA, len(ground_cells(run, audit.samples[-1], area_id))):
            found[area_id] = _findings(run, own, area_id)
    return found


def _findings(run: Run, plots: list[Plot], area_id: str | None) -> Findings:
    row, audit = counted_row(run, area_id), STORE.read(run.out)
    counts = {figure: row[figure] for figure in AUDITED}
    if not audit.samples:
        return Findings(counts, dict.fromkeys(AUDITED), [])
    cells, checked = ground_cells(run, audit.samples[-1], area_id), _checked(plots)
    return Findings(
        counted=counts,
        estimates=estimates_from(run, checked, area_id),
        plots=plots,
        cells=len(cells),
        known=checked_shares(run, checked),
        out_of_date=tuple(_out_of_date(cells, checked)),
        doubts=(*_doubts(audit, plots), *_mended_at_the_source(run, audit.samples[-1], area_id, checked)),
    )


def _checked(plots: Sequence[Plot]) -> list[Plot]:
    """A plot that is out of date is still used, and is reported. To drop it would leave a hole in the sample."""
    return [plot for plot in plots if plot.check and plot.check.status == "checked"]


def _out_of_date(cells: gpd.GeoDataFrame, checked: Sequence[Plot]) -> Iterator[str]:
    if has_grown(cells):
        share = cells["unsampled_m2"].sum() / cells.area.sum()
        yield _(
            "The audit is out of date: {share:.0%} of the area was added after the plots were drawn. Draw plots again.",
            share=share,
        )
    for reason in dict.fromkeys(filter(None, (plot.outdated_by for plot in checked))):
        numbers = [plot.number for plot in checked if plot.outdated_by == reason]
        yield _(
            "The audit is out of date on {plots}: {reason}. Check again there.", plots=_named(numbers), reason=_(reason)
        )


def _doubts(audit: Audit, plots: Sequence[Plot]) -> Iterator[str]:
    """Plots that are passed over tend to be the hard ones, where the count is worst."""
    checked = {plot.number: plot.check for plot in _checked(plots) if plot.check}
    depths = drawn_depths(audit, [plot.place for plot in plots], reached=list(checked))
    passed = [
        plot.number
        for plot, depth in zip(plots, depths, strict=True)
        if plot.number not in checked and (plot.number < depth or plot.check)
    ]
    if checked and len(passed) > _MOST_PASSED_OVER * len(checked):
        yield _(
            "The estimates assume that what was passed over is like the rest: {plots}. Check those too.",
            plots=_named(passed),
        )
    if blind := [number for number, check in checked.items() if check.is_blind]:
        yield _(
            "Checks without imagery do not confirm the figures. Check these again on imagery: {plots}.",
            plots=_named(blind),
        )
    if unticked := [number for number, check in checked.items() if check.is_unticked]:
        yield _(
            "Nobody said that {plots} had been checked. Tick those that were, and give their file again.",
            plots=_named(unticked),
        )


def _mended_at_the_source(run: Run, sample: Sample, area_id: str | None, checked: Sequence[Plot]) -> Iterator[str]:
    """Plots whose errors alone were mended, in the map or by accepting proposals, no longer show those of the rest."""
    published = [own for own in list_runs(run.out) if own.status["state"] == "published" and own.id < run.id]
    if not checked or not published or run.manifest["started"] < sample.at:
        return
    then = next((own for own in published if own.manifest["started"] <= sample.at), published[-1])
    cells = lattice_on(run, sample.crs, sample.side_m, area_id).geometry
    before_m, now_m = (
        total_within(stored_layer(own, "uncorrected").geometry.to_crs(run.manifest["crs"]).to_numpy(), cells.to_numpy())
        for own in (then, run)
    )
    changed_m, is_plot = np.abs(now_m - before_m), cells.index.isin([plot.place for plot in checked])
    least_m = max(_ON_THE_PLOTS * changed_m.sum(), _LEAST_MENDED * now_m[is_plot].sum())
    if is_plot.mean() < _MOST_OF_THE_GROUND and changed_m[is_plot].sum() > least_m:
        yield _(
            "Since the plots were drawn, the streets have changed on them and hardly anywhere else, so they no longer "
            "show the errors of the rest. Start a new audit with another seed."
        )


def _named(numbers: Sequence[int]) -> str:
    shown = ", ".join(map(str, numbers[:_MOST_NAMED]))
    if len(numbers) > _MOST_NAMED:
        shown = _("{some} and {count:,} more", some=shown, count=len(numbers) - _MOST_NAMED)
    return ngettext("plot {numbers}", "{count:,} plots ({numbers})", len(numbers), numbers=shown)


def audit_version(run: Run) -> str | None:
    """Return a name that changes whenever the audit or the history of a run's folder does. With no audit, None."""
    file = run.out / audits.FILE
    return digest(file_hash(file), read_history(run.out).last) if file.exists() else None


def audited_table(run: Run, name: str) -> pd.DataFrame:
    """Read `indicators` or `indicators_total` with the audit as it stands now, which may be newer than the run."""
    table, manifest = run.table(name), run.manifest
    if audit_version(run) in (None, manifest["audit_version"]):
        return table
    found = findings_by_area(run) if len(table) > 1 else {table["area_id"].iloc[0]: audit_findings(run)}
    rows = {key: _columns(findings) for key, findings in found.items() if any(findings.estimates.values())}
    if not rows and "audit_plots" not in table:
        return table
    audited = pd.DataFrame.from_dict(rows, orient="index").reindex(index=table["area_id"], columns=list(_TYPES))
    table = table.assign(**audited.astype(_TYPES).set_axis(table.index))
    if table["audit_plots"].notna().all():
        table["audit_plots"] = table["audit_plots"].astype(int)
    if manifest["trust_sources"] is None:
        return table
    sources, least_coverage = Sources(**manifest["trust_sources"]), run.rules.least_coverage
    judged = with_trust(table.drop(columns=TRUST_COLUMNS, errors="ignore"), sources, least_coverage)
    return judged[list(dict.fromkeys([*table, *TRUST_COLUMNS]))]


def _columns(findings: Findings) -> dict[str, Any]:
    estimates = {
        f"{figure}_{ending}": round(getattr(interval, end), 6) if interval else np.nan
        for figure, interval in findings.estimates.items()
        for end, ending in _ENDINGS.items()
    }
    return estimates | {
        "audit_plots": len(findings.checked),
        "audit_widths_share": round(findings.known.widths, 3),
        "audit_right_of_way_share": round(findings.known.rights_of_way, 3),
        "audit_state": findings.state,
        "audit_note": " ".join(findings.notes) or None,
    }


def store_estimates(run: Run) -> None:
    """Write the audit into the tables, the areas and the manifest of a run that is being made."""
    version = audit_version(run)
    if version is None:
        return
    areas, total = audited_table(run, "indicators"), audited_table(run, "indicators_total")
    write_csv(run.path / "indicators.csv", areas)
    write_csv(run.path / "indicators_total.csv", total)
    if "audit_plots" in areas:
        layer = gpd.GeoDataFrame(areas, geometry=run.layer("areas").geometry)
        write_layers(run.path / "roads.gpkg", {"areas": layer}, "; ".join(run.manifest["licences"]))
    totals = records(total)[0]
    write_manifest(run, run.manifest | {"totals": totals, "audit_version": version})
