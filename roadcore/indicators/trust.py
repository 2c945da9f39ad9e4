"""How far each figure can be trusted: `good`, `check` or `poor`, with the reason in plain words and what to do.

Each rule below looks at one sign of an area and may raise a doubt about some of its figures. A figure's trust is that
of the gravest doubt about it, and the area's is that of its least trusted figure.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

GOOD, CHECK, POOR = LEVELS = ("good", "check", "poor")
UNSTATED = "unstated"
_RUN_AGAIN = "This run was made before roadcore judged its figures. Run it again to have them judged."
FIGURES = ("street_density", "intersection_density", "land_allocated")
"""Each has a column `<figure>_trust`."""
TRUST_COLUMNS = ["trust", "trust_reason", *(f"{figure}_trust" for figure in FIGURES)]
AUDITED = {
    "street_density": "street density",
    "intersection_density": "intersection density",
    "land_allocated_pct": "land in streets",
}
"""The columns of those figures, which an audit estimates, and their names in a sentence."""
_LAND = ("land_allocated",)

SURE, UNSURE = 0.5, 0.3
"""The shipped model's sureness from which its roads can stand alone, and below which they are not to be used.

Both were read off the held-out training pictures. Refit them with `python -m benchmarks trust` for each new model.
"""
# The limits below were set by hand, at about the size of error that would change an area's band.
FULLY_COVERED = 0.95
_SMALL_KM2 = 0.1
_CONFIRMED, _CONTRADICTED = 0.8, 0.4
_UNREVIEWED, _MOSTLY_UNREVIEWED = 0.1, 0.5
_LEFT_OUT = 0.1
_MEASURED = 0.8
_WIDE_INTERVAL = 0.3
_OLD_YEARS = 5
_VOUCHED_WITHIN = 0.1
"""An audit vouches for a count if its whole interval lies within this share of it."""
_OFF, _FAR_OFF = 0.05, 0.2
WIDTHS_CHECKED = 0.8


@dataclass(frozen=True)
class Sources:
    """What a run's figures rest on, as far as that is the same for every area."""

    has_map: bool
    has_imagery: bool
    is_mask: bool = False
    is_known_model: bool = True
    """Whether the model is the shipped one, or was adapted from it, so that the limits on sureness hold for it."""
    imagery_year: int | None = None
    map_year: int | None = None
    this_year: int | None = None


class Doubt(NamedTuple):
    """A reason to doubt some figures. `text` says what was seen, and then what to do."""

    level: str
    text: str
    figures: tuple[str, ...] = FIGURES


def with_trust(table: pd.DataFrame, sources: Sources, least_coverage: float) -> pd.DataFrame:
    """Add `trust`, `trust_reason` and each figure's own trust to rows of indicators that have their signs."""
    verdicts = [_verdict(area, _doubts(area, sources, least_coverage), sources) for area in table.itertuples()]
    return table.join(pd.DataFrame(verdicts, index=table.index, columns=TRUST_COLUMNS, dtype="str"))


def _verdict(area: Any, doubts: list[Doubt], sources: Sources) -> list[str]:
    doubts = sorted(doubts, key=lambda doubt: -LEVELS.index(doubt.level))
    of_figures = [next((doubt.level for doubt in doubts if figure in doubt.figures), GOOD) for figure in FIGURES]
    if doubts:
        return [doubts[0].level, " ".join(doubt.text for doubt in doubts), *of_figures]
    if _vouched_for(area):
        return [GOOD, f"An audit of {area.audit_plots} plots bears the figures out.", *of_figures]
    grounds = "The map and the imagery agree" if sources.has_map else "The model is sure of the roads here"
    return [GOOD, f"{grounds}, and the widths were measured.", *of_figures]


def _doubts(area: Any, sources: Sources, least_coverage: float) -> list[Doubt]:
    if pd.isna(area.street_density):
        return [Doubt(POOR, "The sources cover too little of this area to give figures. Add data that reaches it.")]
    if not sources.has_imagery:
        of_streets = _of_a_map_alone(area)
    else:
        of_streets = _of_both(area, sources) if sources.has_map else _of_imagery_alone(area, sources)
    of_count = _not_settled([*of_streets, *_of_widths(area)], _vouched_for(area))
    return [*_of_audit(area), *_of_ground(area, least_coverage), *of_count, *_of_ages(sources)]


def _audited(area: Any) -> Iterator[tuple[str, str, float, tuple[float, ...]]]:
    """Yield each figure that an audit has estimated, its name, its count, and its estimate with both ends."""
    for figure, (column, name) in zip(FIGURES, AUDITED.items(), strict=True):
        if pd.notna(getattr(area, f"{column}_estimate", None)):
            ends = tuple(getattr(area, f"{column}_estimate{end}") for end in ("", "_low", "_high"))
            yield figure, name, getattr(area, column), ends


def _vouched_for(area: Any) -> set[str]:
    """Return the figures whose count an audit has shown to be near the truth."""
    return {
        figure
        for figure, _, count, (_, low, high) in _audited(area)
        if area.audit_state == "current"
        and max(high - count, count - low) <= _VOUCHED_WITHIN * count
        and (figure not in _LAND or area.audit_widths_share >= WIDTHS_CHECKED)
    }


def _not_settled(doubts: list[Doubt], vouched_for: set[str]) -> Iterator[Doubt]:
    for doubt in doubts:
        if figures := tuple(figure for figure in doubt.figures if figure not in vouched_for):
            yield doubt._replace(figures=figures)


def _of_audit(area: Any) -> Iterator[Doubt]:
    if getattr(area, "audit_state", None) == "out of date":
        yield Doubt(CHECK, "The audit is out of date, so its estimates may not hold. Run `roadcore audit` to see why.")
        return
    for figure, name, count, (estimate, low, high) in _audited(area):
        off = abs(count - estimate) / max(estimate, 1e-9)
        if not low <= count <= high and off > _OFF:
            yield Doubt(
                POOR if off > _FAR_OFF else CHECK,
                f"An audit puts {name} at {estimate:.1f} ({low:.1f} to {high:.1f}), and not at the {count:.1f} that "
                "was counted. Quote the estimate.",
                (figure,),
            )


def _of_ground(area: Any, least_coverage: float) -> Iterator[Doubt]:
    if area.coverage < max(FULLY_COVERED, least_coverage):
        yield Doubt(
            POOR if area.coverage < least_coverage else CHECK,
            f"The sources cover only {area.coverage:.0%} of the area, and the figures are for that part. "
            "Add data for the rest, or cut the area to it.",
        )
    if (km2 := area.area_km2 * area.coverage) < _SMALL_KM2:
        yield Doubt(CHECK, f"On {100 * km2:.1f} hectares, one street moves the figures. Use a larger area.")


def _of_a_map_alone(area: Any) -> Iterator[Doubt]:
    if area.street_km:
        yield Doubt(CHECK, "A map alone cannot show that it is complete. Add imagery or audit it.")
    else:
        yield Doubt(POOR, "The map has no street here, and may just lack them. Add imagery to check it.")


def _of_imagery_alone(area: Any, sources: Sources) -> Iterator[Doubt]:
    advice = "Compare preview.png with the ground, and add a map with --osm."
    if not area.street_km:
        yield Doubt(POOR, f"No street was found here. {advice}")
    elif sources.is_mask:
        yield Doubt(CHECK, f"The streets come from a mask, which nothing here can check. {advice}")
    elif not area.model_sureness >= UNSURE:
        yield Doubt(POOR, f"The model is unsure of most roads here, so it has probably missed many. {advice}")
    elif area.model_sureness < SURE:
        yield Doubt(CHECK, f"The model is unsure of many roads here, and may have missed or invented some. {advice}")
    elif not sources.is_known_model:
        yield Doubt(CHECK, f"How far this model can be trusted has not been measured. {advice}")


def _of_both(area: Any, sources: Sources) -> Iterator[Doubt]:
    is_unsure = not sources.is_mask and not area.model_sureness >= UNSURE
    if not area.street_km:
        yield Doubt(CHECK, "Neither the map nor the imagery has a street here. Look at preview.png.")
        return
    if area.mapped_seen_share < _CONTRADICTED and area.unreviewed_share > _UNREVIEWED:
        yield Doubt(
            POOR,
            f"The imagery shows only {area.mapped_seen_share:.0%} of the mapped streets, and others besides, so roads "
            "may be counted twice. Check in preview.png that the two line up.",
        )
    elif area.mapped_seen_share < _CONFIRMED:
        yield Doubt(
            CHECK,
            f"The imagery shows only {area.mapped_seen_share:.0%} of the mapped streets, so it cannot vouch for the "
            "map. Look at preview.png.",
        )
    elif is_unsure:
        yield Doubt(CHECK, "The model is too unsure here to vouch for the map. Look at preview.png.")
    if area.unreviewed_share > _UNREVIEWED:
        yield Doubt(
            POOR if is_unsure and area.unreviewed_share > _MOSTLY_UNREVIEWED else CHECK,
            f"{area.unreviewed_share:.0%} of the street length is not on the map, and nobody has reviewed it. "
            "Review the proposed roads in the dashboard.",
        )
    if area.left_out_share > _LEFT_OUT:
        yield Doubt(
            CHECK,
            f"Doubtful roads that are not counted would add {area.left_out_share:.0%} to the street length. "
            "Accept or reject them in the dashboard.",
        )


def _of_widths(area: Any) -> Iterator[Doubt]:
    advice = "Give known widths as width.survey or width.right_of_way."
    if area.width_measured_share < _MEASURED:
        assumed = 1 - area.width_measured_share
        yield Doubt(CHECK, f"Widths are assumed for {assumed:.0%} of the street length. {advice}", _LAND)
    elif area.land_allocated_high_pct - area.land_allocated_low_pct > _WIDE_INTERVAL * area.land_allocated_pct:
        yield Doubt(CHECK, f"The widths were hard to measure. {advice}", _LAND)


def _of_ages(sources: Sources) -> Iterator[Doubt]:
    years = [year for year in (sources.imagery_year, sources.map_year) if year]
    all_dated = len(years) == sources.has_imagery + sources.has_map
    if years and max(years) - min(years) > _OLD_YEARS:
        yield Doubt(
            CHECK,
            f"The imagery is from {sources.imagery_year} and the map from {sources.map_year}, so the figures mix two "
            "dates. Use sources of about the same age.",
        )
    elif all_dated and sources.this_year and sources.this_year - max(years) > _OLD_YEARS:
        yield Doubt(CHECK, f"The figures are for {max(years)}. Use newer sources for today's streets.")


def stated_trust(table: pd.DataFrame, least_coverage: float) -> pd.DataFrame:
    """Return stored rows with all the trust columns, and with `ranked` for those fit to rank or to headline.

    Runs of the first release state no trust. Their rows are `UNSTATED`, or `poor` if they are barely covered.
    """
    if "trust" not in table:
        barely_covered = table["street_density"].isna() | (table["coverage"] < least_coverage)
        level = barely_covered.map({True: POOR, False: UNSTATED})
        reason = barely_covered.map({True: "The sources cover too little of this area.", False: _RUN_AGAIN})
        table = table.assign(trust=level, trust_reason=reason, **{f"{figure}_trust": level for figure in FIGURES})
    return table.assign(ranked=(table["trust"] != POOR) & table["urban_form_score"].notna())
