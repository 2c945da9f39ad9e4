"""From an area's quality flags to its columns: `good`, `check` or `poor`, with the reason, the codes and the advice.

A figure's trust is that of its gravest flag, and the area's is that of its least trusted figure. Having no independent
reference is itself flagged, so a figure with no flag has been confirmed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.geo import group_by_cell
from roadcore.indicators.trust.flags import (
    QualityFlag,
    of_the_ages,
    of_the_count,
    of_the_extent,
    of_the_land,
    parcels_bear_out_land,
    uncovered,
)
from roadcore.indicators.trust.levels import (
    AUDITED,
    CHECK,
    CURRENT,
    EXTENT_UNKNOWN,
    FIGURES,
    FULLY_COVERED,
    GOOD,
    LAND,
    LEVELS,
    NO_DATA,
    OUT_OF_DATE,
    POOR,
    STREETS,
    TRUST_COLUMNS,
    WIDTHS_CHECKED,
    Sources,
)
from roadcore.indicators.trust.marks import Kind, Marks
from roadcore.indicators.trust.metrics import METRICS
from roadcore.translation import _, joined

_VOUCHED_WITHIN = 0.1
"""An audit vouches for a count if its whole interval lies within this share of it."""
_OFF, _FAR_OFF = 0.05, 0.2
_USELESS_INTERVAL = 0.6
LEADS_WITH_ESTIMATES = "is_estimate"
"""The column that marks a row whose figures have been replaced by an audit's estimates, for showing."""
_SETTLED_BY_PARCELS = (
    "one_source",
    "map_copied",
    "streets_not_seen",
    "roads_not_reviewed",
    "model_unsure",
    "lines_doubled",
)
"""Doubts on whether the counted streets are there. Those on streets that are missing stay: a quarter may lack both."""
_VIEW_M = 250.0
"""Marks are gathered by squares of this side, which is about what a screen shows in enough detail to judge."""
_MOST_PLACES = 40
"""For one doubt about one area. They are those with the most marks."""
_METRES, _ONES, _HECTARES = ("m", 1.0, 8.0), ("places", 1.0, 12.0), ("hectares", 1e-4, 50.0)
"""A unit, what a mark's amount is multiplied by to be in it, and how far around a mark its place reaches."""
_UNITS = {
    Kind.JUNCTION_UNSEEN: _ONES,
    Kind.JUNCTION_MISSING: _ONES,
    Kind.UNJOINED: _ONES,
    Kind.FAR_BUILDING: ("buildings", 1.0, 20.0),
    Kind.FAR_PEOPLE: ("people", 1.0, 60.0),
    Kind.OPEN_COUNTRY: _HECTARES,
    Kind.FRINGE: _HECTARES,
    Kind.OBSCURED: ("hectares", 1e-4, 20.0),
}
_COLUMNS = ["code", "trust", "area_id", "name", "size", "unit", "reason", "advice", "geometry"]
_MAP_REACHES_IMAGERY = 0.85


def quality_flags(table: pd.DataFrame, sources: Sources, least_coverage: float) -> list[list[QualityFlag]]:
    """List each row's doubts, the gravest first. A sign that an earlier release did not measure is unknown."""
    signed = table.reindex(columns=list(dict.fromkeys([*table, *METRICS])))
    return [_doubts(area, sources, least_coverage) for area in signed.itertuples()]


def with_trust(table: pd.DataFrame, sources: Sources, least_coverage: float) -> pd.DataFrame:
    """Add the `TRUST_COLUMNS` to rows of indicators that have their signs.

    The signs are the columns that `Witnesses.signs` gives. An area of which less than `least_coverage` is covered is
    doubted for that.
    """
    rows = zip(table.itertuples(), quality_flags(table, sources, least_coverage), strict=True)
    verdicts = [_verdict(area, doubts, sources) for area, doubts in rows]
    return table.join(pd.DataFrame(verdicts, index=table.index, columns=TRUST_COLUMNS, dtype="str"))


def _verdict(area: Any, doubts: list[QualityFlag], sources: Sources) -> list[str | None]:
    levels = {figure: next((doubt.level for doubt in doubts if figure in doubt.figures), GOOD) for figure in FIGURES}
    reasons = [*_witnesses(area, levels, sources), *(doubt.reason for doubt in doubts)]
    codes, advice = (dict.fromkeys(getattr(doubt, part) for doubt in doubts) for part in ("code", "advice"))
    level = doubts[0].level if doubts else GOOD
    return [level, " ".join(reasons), *levels.values(), " ".join(codes) or None, " ".join(advice) or None]


def _witnesses(area: Any, levels: dict[str, str], sources: Sources) -> Iterator[str]:
    """Say what bears out each figure that is good."""
    names, audited = dict(zip(FIGURES, map(_, AUDITED.values()), strict=True)), _vouched_for(area)
    land_is_audited = LAND in audited and _has_audited_land(area)
    good = [figure for figure in FIGURES if levels[figure] == GOOD and (figure != LAND or land_is_audited)]
    if by_audit := [names[figure] for figure in good if figure in audited]:
        yield _("An audit of {plots:.0f} plots confirms {figures}.", plots=area.audit_plots, figures=joined(by_audit))
    agreed = [names[figure] for figure in good if figure not in audited]
    if agreed and sources.has_second_map:
        yield _("The map and a second source agree on {figures}, place by place.", figures=joined(agreed))
    elif agreed:
        yield _("The map and the imagery agree on {figures}, place by place.", figures=joined(agreed))
    if levels[LAND] == GOOD and not land_is_audited:
        if parcels_bear_out_land(area):
            yield _("Land in streets was measured between the parcels.")
        else:
            yield _("Land in streets follows the known rights of way.")


def _doubts(area: Any, sources: Sources, least_coverage: float) -> list[QualityFlag]:
    if pd.isna(area.street_density):
        return [uncovered(area)]
    if getattr(area, "from_map_alone", False):  # a town that no second source reaches
        sources = replace(sources, has_imagery=False, imagery_year=None, has_second_map=False)
    is_estimate = getattr(area, LEADS_WITH_ESTIMATES, False)
    doubts = [
        *_of_audit(area),
        *of_the_extent(area, sources, least_coverage),
        *(_of_estimates(area) if is_estimate else _not_settled(of_the_count(area, sources), area)),
        *of_the_ages(sources),
        *(() if LAND in _vouched_for(area) and _has_audited_land(area) else of_the_land(area)),
    ]
    return sorted(doubts, key=lambda doubt: -LEVELS.index(doubt.level))


def _audited(area: Any) -> Iterator[tuple[str, str, float, tuple[float, ...]]]:
    """Yield each figure that an audit has estimated, its name, its count, and its estimate with both ends."""
    for figure, (column, name) in zip(FIGURES, AUDITED.items(), strict=True):
        if pd.notna(getattr(area, f"{column}_estimate", None)):
            ends = tuple(getattr(area, f"{column}_estimate{end}") for end in ("", "_low", "_high"))
            yield figure, _(name), getattr(area, column), ends


def is_borne_out(figure: Any, low: Any, high: Any) -> Any:
    """Tell whether an audit's whole interval lies near a figure. It takes numbers or arrays."""
    return np.maximum(high - figure, figure - low) <= _VOUCHED_WITHIN * figure


def _vouched_for(area: Any) -> set[str]:
    """Return the figures whose count an audit has shown to be near the truth.

    Unless it checked rights of way, for land in streets it vouches only for the streets that the land lies along.
    """
    near = {
        figure
        for figure, _name, count, (_estimate, low, high) in _audited(area)
        if area.audit_state == CURRENT and is_borne_out(count, low, high)
    }
    return near if _has_audited_land(area) else near - {LAND} | ({LAND} if STREETS in near else set())


def _has_audited_land(area: Any) -> bool:
    return bool(getattr(area, "audit_right_of_way_share", 0) >= WIDTHS_CHECKED)


def _not_settled(doubts: Iterator[QualityFlag], area: Any) -> Iterator[QualityFlag]:
    """Leave each doubt with only those of its figures that no audit, and no cadastre, has borne out."""
    audited = _vouched_for(area)
    for doubt in doubts:
        by_parcels = {LAND} if doubt.code in _SETTLED_BY_PARCELS and parcels_bear_out_land(area) else set()
        if figures := tuple(figure for figure in doubt.figures if figure not in audited | by_parcels):
            yield doubt._replace(figures=figures)


def _of_estimates(area: Any) -> Iterator[QualityFlag]:
    """Yield the doubts about a row whose figures are an audit's estimates. Those about the count no longer matter."""
    for figure, name, estimate, (_same, low, high) in _audited(area):
        if figure not in _vouched_for(area):
            reason = _(
                "An audit of {plots:.0f} plots leaves {figure} between {low:.1f} and {high:.1f}.",
                plots=area.audit_plots,
                figure=name,
                low=low,
                high=high,
            )
            level = POOR if high - low > 2 * _USELESS_INTERVAL * estimate else CHECK
            yield QualityFlag("estimate_imprecise", level, reason, "Check more plots.", (figure,))


def _of_audit(area: Any) -> Iterator[QualityFlag]:
    if getattr(area, "audit_state", None) == OUT_OF_DATE:
        reason = _("The audit is out of date, so its estimates may not hold.")
        yield QualityFlag("audit_out_of_date", CHECK, reason, "Run `roadcore audit` to see which plots to check again.")
        return
    for figure, name, count, (estimate, low, high) in _audited(area):
        off = abs(count - estimate) / max(estimate, 1e-9)
        if not low <= count <= high and off > _OFF:
            yield QualityFlag(
                "audit_disagrees",
                POOR if off > _FAR_OFF else CHECK,
                _(
                    "An audit puts {figure} at {estimate:.1f} ({low:.1f} to {high:.1f}), and not at the "
                    "{counted:.1f} that was counted. Quote the estimate.",
                    figure=name,
                    estimate=estimate,
                    low=low,
                    high=high,
                    counted=count,
                ),
                "Correct the streets in the dashboard to bring the count nearer the estimate.",
                (figure, LAND) if figure == STREETS else (figure,),
            )


def with_ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Add `ranked` to judged rows, for those that are fit to rank or to headline."""
    return table.assign(ranked=(table["trust"] != POOR) & table["urban_form_score"].notna() & is_on_town(table))


def is_on_town(table: pd.DataFrame) -> pd.Series:
    """Mark the judged rows but for those with much open country, which nothing showed how to cut away."""
    return ~table["trust_codes"].astype("str").str.contains(EXTENT_UNKNOWN, na=False)


def shown_trust(rows: pd.DataFrame) -> pd.Series:
    """Return each row's trust as people are shown it. One with no figures has `no data`, which is no poor result."""
    return rows["trust"].where(rows["street_density"].notna(), NO_DATA)


def places_in_doubt(
    areas: gpd.GeoDataFrame, doubts: Sequence[Sequence[QualityFlag]], marks: Mapping[Kind, Marks]
) -> gpd.GeoDataFrame:
    """Return polygons around the marks behind each area's doubts, the gravest doubts and the largest places first.

    Args:
        areas: The covered part of each area, with its `area_id` and `name`. Where areas overlap, as the whole does
            with its parts, a mark belongs to the first that is in doubt for it, and to its gravest doubt.
        doubts: Those of each area.
        marks: The marks of all the ground.
    """
    rows, taken = [], dict[Kind, Array]()
    for area, own_doubts in zip(areas.itertuples(), doubts, strict=True):
        for doubt in own_doubts:
            about = [doubt.code, doubt.level, area.area_id, area.name]
            for kind in (kind for kind in doubt.kinds if kind in marks):
                xy, amount = marks[kind]
                is_taken = taken.setdefault(kind, np.zeros(len(xy), bool))
                is_own = ~is_taken & shapely.intersects_xy(cast(BaseGeometry, area.geometry), xy[:, 0], xy[:, 1])
                is_taken |= is_own
                found = _gathered(Marks(xy[is_own], amount[is_own]), kind)
                rows += [[*about, size, unit, doubt.reason, doubt.advice, shape] for size, unit, shape in found]
    rows.sort(key=lambda row: -LEVELS.index(row[1]))
    return gpd.GeoDataFrame(rows, columns=_COLUMNS, geometry="geometry", crs=areas.crs)


def _gathered(marks: Marks, kind: Kind) -> Iterator[tuple[float, str, Any]]:
    unit, scale, reach_m = _UNITS.get(kind, _METRES)
    groups = sorted(group_by_cell(marks.xy, _VIEW_M), key=lambda group: -marks.amount[group].sum())
    for group in groups[:_MOST_PLACES]:
        shape = shapely.union_all(shapely.buffer(shapely.points(marks.xy[group]), reach_m, quad_segs=3))
        yield round(float(marks.amount[group].sum() * scale), 1), unit, shape.simplify(reach_m / 8)


def date_warnings(imagery_dates: list[str], osm_date: str | None) -> Iterator[str]:
    """Warn if the imagery, whose dates are sorted, may be older than the map."""
    if not imagery_dates:
        yield "The imagery is undated (see --imagery-date). If it is older than the map, changes may be out of date."
    elif osm_date and (oldest := imagery_dates[0]) < osm_date[: len(oldest)]:
        yield f"The imagery ({oldest}) is older than the map ({osm_date}): the map may be right where they differ."


def coverage_warnings(
    areas: pd.DataFrame, changes: gpd.GeoDataFrame, covered: BaseGeometry, mapped: BaseGeometry
) -> Iterator[str]:
    """Yield warnings of areas that are covered in part, of roads proposed beyond the map, and of no streets.

    Args:
        areas: A run's rows of indicators.
        changes: Its proposed changes.
        covered: The ground that its sources show.
        mapped: The ground that its map is complete for.
    """
    if partial := int(((areas["coverage"] < FULLY_COVERED) & (areas["area_km2"] > 0)).sum()):
        yield f"{partial} of {len(areas)} areas are not fully covered. Their figures are for the covered part only."
    new = changes[(changes["kind"] == "new") & (changes["status"] == "open")]
    share = (mapped & covered).area / covered.area
    if share < _MAP_REACHES_IMAGERY and not new.intersects(mapped).all():
        yield (
            f"The map reaches only {share:.0%} of the imagery. If it was cut short, roads proposed beyond it may be "
            "mapped already."
        )
    if not areas["street_km"].any():
        yield "No street was found. Look at preview.png, and check the bands and the pixel size."
