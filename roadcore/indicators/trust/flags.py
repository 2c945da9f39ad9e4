"""The rules that read an area's metrics. Each may raise a quality flag, with a stable code, on some of its figures.

A flag's `reason` is for whoever reads the report, and names no option or file. It is translated. Its `advice` is for
the operator. The benchmark `spoiling` measures the rules, and `trust` the limits on the model's confidence.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from roadcore.indicators.trust.levels import (
    CHECK,
    EXTENT_UNKNOWN,
    FIGURES,
    FULLY_COVERED,
    INTERSECTIONS,
    LAND,
    POOR,
    STREETS,
    WIDTHS_CHECKED,
    Sources,
)
from roadcore.indicators.trust.marks import FAR_M, Kind
from roadcore.translation import N_, _

_MOST_UNCONFIRMED = 0.09
"""If this share of a count is false, the count is 10% too high."""
_MOST_UNCOUNTED = 0.10
_MOST_LANES_SEEN = 0.2
_LARGE_ERROR = 0.3
_NAMED_CAUSE = 0.03
"""A part of a disagreement that is this large is named as a cause. One of three parts of 9% is always so large."""

UNSURE, LOST = 0.4, 0.25
"""The shipped model's confidence below which a third of its roads are wrong as a rule, and below which half are.

`python -m benchmarks fit_model_limits` gives both. Run it for each new model.
"""
_CONTRADICTED = 0.4

# These were read off sound maps, so that under a tenth of their districts and 1 km cells raise any of them.
_UNJOINED = 0.06
_DOUBLED = 0.06
_FEWEST_JUNCTIONS = 0.4
"""As a share of the junctions that a square grid of the same street density has. Real towns have 1 to 2."""
_MESHED_KM, _MESHED_KM_PER_KM2 = 2.0, 8.0
_LANES, _LANE_KM_PER_KM2 = 1.5, 9.0
"""Lanes that are left out must be this many times as long as the streets, and this dense. So too for alleys alone."""
_ALLEYS, _ALLEY_KM_PER_KM2 = 0.4, 5.0
_FAR_FROM_STREETS = 0.04
_OPEN_COUNTRY, _MOSTLY_OPEN = 0.3, 0.5
"""Land in streets is by definition a share of urban land, and is doubted first. Then the densities are too."""
_FRINGE = 0.1
"""Fields around a town lower its land in streets by their share."""
_OBSCURED = 0.05
_FEWEST_FAULTS = 4

_WIDEST_LAND_MARGIN = 0.1
_SMALL_KM2, _HARDLY_ANY_KM2 = 0.1, 1e-5
_OLD_YEARS = 5
_ALONG_STREETS = (STREETS, LAND)
"""Land in streets is measured along the streets, so a doubt about their length is one about it too."""
_FAR_BUILDINGS = N_(
    "{share:.0%} of the buildings are over {metres:.0f} m from any known way, so streets may be missing."
)
_FAR_PEOPLE = N_("{share:.0%} of the people are over {metres:.0f} m from any known way, so streets may be missing.")
_OF_A_SECOND_MAP = {
    "map_copied": N_("Along {share:.0%} of the street length the two maps share their points, so they are one source."),
    "streets_not_seen": N_(
        "No second source confirms {share:.0%} of the street length. The second map may just lack those streets."
    ),
    "classes_left_out": N_(
        "A second source has roads that the map classes as service roads, tracks or paths. They are not counted, and "
        "would add {share:.0%} to the street length."
    ),
    "streets_not_counted": N_(
        "A second source has roads that are not counted, and would add {share:.0%} to the street length."
    ),
    "junctions_not_seen": N_("No second source confirms {share:.0%} of the intersections."),
    "junctions_not_counted": N_("A second source has intersections that are not counted, and would add {share:.0%}."),
}
_AUDIT = "Audit a sample of plots with `roadcore audit`"
_REVIEW = "Accept or reject the proposed roads in the dashboard's Review view."
_LOOK = "Look at the places in the dashboard's Doubts view"
_DRAW = f"{_LOOK}, and draw those that are streets."


class QualityFlag(NamedTuple):
    """A reason to doubt some figures, and the kinds of mark that show where."""

    code: str
    level: str
    reason: str
    advice: str
    figures: tuple[str, ...] = FIGURES
    kinds: tuple[Kind, ...] = ()


def uncovered(area: Any) -> QualityFlag:
    """Return the one doubt about an area that has no figures."""
    if isinstance(getattr(area, "failure", None), str):
        return QualityFlag("not_counted", POOR, _("This town could not be counted."), area.failure)
    if getattr(area, "whole_area_km2", 0) > 0 and area.area_km2 < _HARDLY_ANY_KM2:
        advice = "To count it as it was drawn, give --urban-extent none."
        return QualityFlag("no_urban_land", POOR, _("This area has no urban land."), advice)
    return QualityFlag("no_data", POOR, _("There is no data for this area."), "Add imagery or a map that reaches it.")


def of_the_extent(area: Any, sources: Sources, least_coverage: float) -> Iterator[QualityFlag]:
    """Yield the doubts about the ground that was counted on, which no witness to the count can lift."""
    if area.coverage < max(FULLY_COVERED, least_coverage):
        yield QualityFlag(
            "partly_covered",
            POOR if area.coverage < least_coverage else CHECK,
            _(
                "The sources cover only {share:.0%} of the area, and the figures are for that part.",
                share=area.coverage,
            ),
            "Add data for the rest, or cut the area to what is covered.",
        )
    if (km2 := area.area_km2 * area.coverage) < _SMALL_KM2:
        reason = _("On {hectares:.1f} hectares, one street moves the figures.", hectares=100 * km2)
        yield QualityFlag("small_area", CHECK, reason, "Use larger areas.")
    if area.open_country_share > _OPEN_COUNTRY:
        figures = FIGURES if area.open_country_share > _MOSTLY_OPEN else (LAND,)
        yield QualityFlag(
            "open_country", CHECK, *_of_open_country(area.open_country_share, sources), figures, (Kind.OPEN_COUNTRY,)
        )
    elif area.fringe_share > _FRINGE:
        yield QualityFlag("open_country", CHECK, *_of_open_country(area.fringe_share, sources), (LAND,), (Kind.FRINGE,))
    is_beside_town = area.open_country_share > _OPEN_COUNTRY or area.fringe_share > _FRINGE  # and no park in it
    if sources.extent_is_unknown and is_beside_town and area.open_country_share > _FRINGE:
        reason = _("With no buildings or people to show where the town ends, it has no score.")
        advice = "Give --buildings or --population. To score the area as it was drawn, give --urban-extent none."
        yield QualityFlag(EXTENT_UNKNOWN, CHECK, reason, advice, (LAND,))
    if sources.extent_is_from_streets and area.whole_area_km2 > area.area_km2 + _HARDLY_ANY_KM2:
        reason = _(
            "Most buildings are not mapped, so the built-up land was drawn mostly around the streets. That leaves out "
            "quarters with few streets, and the figures may be too high."
        )
        yield QualityFlag("buildings_missing", CHECK, reason, "Give --buildings or --population.")


def _of_open_country(share: float, sources: Sources) -> tuple[str, str]:
    if sources.on_urban_extent:
        return (
            _(
                "Though it lies in the urban extent, {share:.0%} of the area has few known streets. If that is water, "
                "or if streets are missing there, the figures are too low.",
                share=share,
            ),
            f"{_LOOK}. Cut water out with --water, and draw any streets that are missing.",
        )
    return (
        _(
            "{share:.0%} of the area is open country or has few known streets, and the benchmarks are for urban land. "
            "Counted on the urban extent alone, it would score differently.",
            share=share,
        ),
        "Cut the areas to the built-up land: give --buildings or --population, or polygons as --urban-extent.",
    )


def of_the_ages(sources: Sources) -> Iterator[QualityFlag]:
    """Yield the doubts about the date that the figures are for."""
    years = [year for year in (sources.imagery_year, sources.map_year) if year]
    all_dated = len(years) == sources.has_imagery + sources.has_map
    if years and max(years) - min(years) > _OLD_YEARS:
        reason = _(
            "The imagery is from {imagery} and the map from {map}. The figures mix two dates.",
            imagery=sources.imagery_year,
            map=sources.map_year,
        )
        yield QualityFlag("mixed_dates", CHECK, reason, "Use sources of about the same age.")
    elif all_dated and sources.this_year and sources.this_year - max(years) > _OLD_YEARS:
        yield QualityFlag(
            "old_sources",
            CHECK,
            _("The figures are for {year}.", year=max(years)),
            "Use newer sources for today's streets.",
        )


def of_the_count(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    """Yield the doubts about the count itself, which an audit can lift. Causes come before the lack of a witness."""
    if area.street_km:
        yield from _of_the_network(area, sources)
    yield from _of_what_is_left_out(area, sources)
    if not area.street_km:
        yield _no_street(sources)
    elif not sources.has_witness:
        yield from _of_one_source(area, sources)
    else:
        yield from _of_both_sources(area, sources)


def of_the_land(area: Any) -> Iterator[QualityFlag]:
    """Yield the doubts about land in streets that only the land's own witnesses can lift."""
    known = 0.0 if pd.isna(area.right_of_way_share) else area.right_of_way_share
    is_vague = known >= WIDTHS_CHECKED and area.land_margin_share > _WIDEST_LAND_MARGIN
    if is_vague and area.misfit_share > _NAMED_CAUSE:
        yield QualityFlag(
            "right_of_way_implausible",
            CHECK,
            _(
                "Along {share:.0%} of the streets, the right of way leaves no room for sidewalks, is far wider than "
                "the road, or has buildings in it.",
                share=area.misfit_share,
            ),
            "See right_of_way_misfit in the layer streets. Check that given widths are in the unit that their column "
            "names, and that they and any blocks reach from plot to plot, not from kerb to kerb.",
            (LAND,),
            (Kind.MISFIT,),
        )
    elif is_vague and area.parcels_share > 0:
        yield QualityFlag(
            "parcels_disagree",
            CHECK,
            _(
                "Some streets run through parcels or beyond them, or some gaps between parcels have no known street. "
                "So land in streets may be off by {share:.0%}.",
                share=area.land_margin_share,
            ),
            "Look at the street land in the dashboard's Map view. Add the missing streets, or use newer parcels.",
            (LAND,),
        )
    elif area.street_km and known < WIDTHS_CHECKED:
        yield QualityFlag(
            "land_allowance",
            CHECK,
            _("Land in streets rests on an allowance for sidewalks along {share:.0%} of the streets.", share=1 - known),
            "Give a cadastre as --parcels, or the known rights of way as width.right_of_way.",
            (LAND,),
        )


def parcels_bear_out_land(area: Any) -> bool:
    """Tell whether parcels witness the land: nearly every street has a gap, and nearly every gap a street."""
    return bool(area.parcels_share >= WIDTHS_CHECKED and area.land_margin_share <= _WIDEST_LAND_MARGIN)


def _graded(share: float) -> str:
    return POOR if share > _LARGE_ERROR else CHECK


def _of_the_network(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    """Yield what the lines show by themselves. Those from imagery stop short under every tree, which is no fault."""
    unjoined = area.unjoined_share * area.intersections / max(1 - area.unjoined_share, 1e-9)
    if sources.has_map and area.unjoined_share > _UNJOINED and not 0 < unjoined < _FEWEST_FAULTS:
        yield QualityFlag(
            "ends_not_joined",
            _graded(area.unjoined_share),
            _(
                "At {share:.0%} of the places where streets come together, the map's lines fail to meet, "
                "so intersections are missed.",
                share=area.unjoined_share,
            ),
            f"{_LOOK}, and join the lines in the map. For lines that are not OSM's, indicators.snap_m can do it.",
            (INTERSECTIONS,),
            (Kind.UNJOINED,),
        )
    if area.doubled_share > _DOUBLED:
        yield QualityFlag(
            "lines_doubled",
            _graded(area.doubled_share),
            _(
                "{share:.0%} of the street length runs close beside another line, and may count twice.",
                share=area.doubled_share,
            ),
            f"{_LOOK}. Remove lines that were drawn twice, or mark the carriageways of divided roads as one-way.",
            kinds=(Kind.DOUBLED,),
        )
    in_a_grid = (area.street_density / 2) ** 2
    is_meshed = area.street_km > _MESHED_KM and area.street_density > _MESHED_KM_PER_KM2
    if is_meshed and area.intersection_density < _FEWEST_JUNCTIONS * in_a_grid:
        yield QualityFlag(
            "few_junctions",
            POOR if area.intersection_density < _FEWEST_JUNCTIONS / 4 * in_a_grid else CHECK,
            _(
                "{km:,.1f} km of street meet in only {intersections:,.0f} intersections, which is far too "
                "few for so dense a network.",
                km=area.street_km,
                intersections=area.intersections,
            ),
            "Check that the lines are the streets' centerlines, and not the faces of blocks, and that they meet.",
            kinds=(Kind.UNJOINED, Kind.DOUBLED),
        )


def _of_what_is_left_out(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    km2 = area.area_km2 * area.coverage
    has_many_alleys = area.alley_km > max(_ALLEYS * area.street_km, _ALLEY_KM_PER_KM2 * km2)
    has_many_lanes = area.lane_km > max(_LANES * area.street_km, _LANE_KM_PER_KM2 * km2)
    if has_many_lanes or (has_many_alleys and not sources.has_imagery):  # imagery shows which alleys are like streets
        yield _left_out_by_class(
            _(
                "{share:.0%} of the mapped ways here are alleys, paths and tracks, which are not counted. "
                "Where those are a settlement's streets, the figures are far too low.",
                share=area.lane_km / (area.lane_km + area.street_km),
            )
            + _with_lanes(area),
            Kind.LANE,
        )
    for what, share, kind, reason in (
        ("buildings", area.far_buildings_share, Kind.FAR_BUILDING, _FAR_BUILDINGS),
        ("people", area.far_people_share, Kind.FAR_PEOPLE, _FAR_PEOPLE),
    ):
        if share > _FAR_FROM_STREETS:
            yield QualityFlag(
                f"{what}_far_from_streets",
                CHECK,
                _(reason, share=share, metres=FAR_M),
                f"{_LOOK}, and draw or trace the streets that are missing there.",
                kinds=(kind,),
            )
    if area.obscured_share > _OBSCURED:
        yield QualityFlag(
            "ground_obscured",
            CHECK,
            _(
                "In {share:.0%} of the area the imagery shows no detail. If that is cloud, smoke or blur, "
                "it may hide streets.",
                share=area.obscured_share,
            ),
            f"{_LOOK}, and use clearer imagery for them. If they are bare ground, an audit can show that.",
            kinds=(Kind.OBSCURED,),
        )


def _with_lanes(area: Any) -> str:
    if pd.isna(getattr(area, "street_density_with_lanes", None)):
        return ""
    return " " + _(
        "With them, a km² has {km:.1f} km of street and {intersections:.0f} intersections.",
        km=area.street_density_with_lanes,
        intersections=area.intersection_density_with_lanes,
    )


def _left_out_by_class(reason: str, *kinds: Kind) -> QualityFlag:
    advice = "If they are streets, set indicators.street_classes to with_lanes, or add their classes to it."
    return QualityFlag("classes_left_out", CHECK, reason, advice, kinds=kinds)


def _no_street(sources: Sources) -> QualityFlag:
    if sources.has_map and sources.has_imagery:
        return QualityFlag(
            "no_street", CHECK, _("Neither the map nor the imagery has a street here."), "Look at preview.png."
        )
    if sources.has_map:
        return QualityFlag(
            "no_street", POOR, _("The map has no street here, and may just lack them."), "Add --imagery."
        )
    return QualityFlag(
        "no_street", POOR, _("No street was found here."), "Look at preview.png, and add a map with --osm."
    )


def _of_one_source(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    if sources.has_map:
        reason = _("The streets come from a map alone, and no second source confirms them.")
        yield QualityFlag("one_source", CHECK, reason, f"{_AUDIT}, or add --imagery or --second-map.")
        return
    advice = f"{_AUDIT}, or add a map with --osm."
    if area.model_sureness < UNSURE:
        if sources.is_known_model and area.model_sureness < LOST:
            reason = _("The model is unsure of nearly all roads here, so it has probably missed many.")
            yield QualityFlag("model_unsure", POOR, reason, advice)
        else:
            reason = _("The model is unsure of most roads here, and may have missed or invented some.")
            yield QualityFlag("model_unsure", CHECK, reason, advice)
    if sources.is_mask:
        reason = _("The streets come from a road mask alone, and no second source confirms them.")
    else:
        reason = _("The streets come from imagery alone, and no second source confirms them.")
    yield QualityFlag("one_source", CHECK, reason, advice)


def _of_both_sources(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    if pd.isna(area.street_unconfirmed_share):
        yield QualityFlag("not_compared", CHECK, _("This run did not set the map beside the imagery."), "Run it again.")
        return
    if area.mapped_seen_share < _CONTRADICTED and area.unreviewed_share > _MOST_UNCONFIRMED:
        yield QualityFlag(
            "sources_disagree",
            POOR,
            _(
                "The imagery shows only {share:.0%} of the mapped streets, and others besides, so roads "
                "may count twice.",
                share=area.mapped_seen_share,
            ),
            "Check in preview.png that the two are of one place and line up.",
            kinds=(Kind.STREET_UNSEEN, Kind.STREET_MISSING),
        )
    for flag in (*_of_street_length(area, sources), *_of_junctions(area, sources)):
        yield _beside_a_second_map(flag, area) if sources.has_second_map else flag


def _beside_a_second_map(flag: QualityFlag, area: Any) -> QualityFlag:
    """Word a doubt so that it holds of a second map, with imagery or without."""
    alone = area.unreviewed_share + np.nan_to_num(area.copied_share)
    shares = {
        "map_copied": area.copied_share,
        "streets_not_seen": area.street_unconfirmed_share - alone,
        "classes_left_out": area.lanes_seen_share,
        "streets_not_counted": area.street_uncounted_share - area.street_as_lane_share,
        "junctions_not_seen": area.intersection_unconfirmed_share,
        "junctions_not_counted": area.intersection_uncounted_share,
    }
    if flag.code not in shares:
        return flag
    advice = f"{_AUDIT}, or use a second map that was made apart." if flag.code == "map_copied" else flag.advice
    return flag._replace(reason=_(_OF_A_SECOND_MAP[flag.code], share=shares[flag.code]), advice=advice)


def _of_street_length(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    if area.street_unconfirmed_share > _MOST_UNCONFIRMED:
        if area.unreviewed_share > _NAMED_CAUSE:
            yield QualityFlag(
                "roads_not_reviewed",
                CHECK,
                _(
                    "{share:.0%} of the street length is not on the map, and nobody has reviewed it.",
                    share=area.unreviewed_share,
                ),
                _REVIEW,
                kinds=(Kind.UNREVIEWED,),
            )
        if area.copied_share > _NAMED_CAUSE:
            yield QualityFlag(
                "map_copied",
                CHECK,
                _(
                    "{share:.0%} of the street length was copied into the map from this imagery's own lines, so the "
                    "two are one source.",
                    share=area.copied_share,
                ),
                f"{_AUDIT}, or use a map that was made without these detections.",
                kinds=(Kind.COPIED,),
            )
        alone = area.unreviewed_share + np.nan_to_num(area.copied_share)
        if (unseen := area.street_unconfirmed_share - alone) > _NAMED_CAUSE:
            yield QualityFlag(
                "streets_not_seen",
                CHECK,
                _(
                    "The imagery does not confirm {share:.0%} of the street length. The model may have missed those "
                    "streets, or the map may be wrong.",
                    share=unseen,
                ),
                f"{_AUDIT}.",
                _ALONG_STREETS,
                (Kind.MAPPED_UNSEEN,),
            )
    is_short = area.street_uncounted_share > _MOST_UNCOUNTED
    if (is_short and area.street_as_lane_share > _NAMED_CAUSE) or area.lanes_seen_share > _MOST_LANES_SEEN:
        yield _left_out_by_class(
            _(
                "The imagery shows roads that the map classes as service roads, tracks or paths. They are not "
                "counted, and would add {share:.0%} to the street length.",
                share=area.lanes_seen_share,
            ),
            Kind.STREET_AS_LANE,
            Kind.LANE_SEEN,
        )
    if is_short and (unmapped := area.street_uncounted_share - area.street_as_lane_share) > _NAMED_CAUSE:
        yield QualityFlag(
            "streets_not_counted",
            _graded(unmapped) if _is_credible(area, sources) else CHECK,
            _(
                "The imagery shows roads that are not counted, and would add {share:.0%} to the street length.",
                share=unmapped,
            ),
            f"{_REVIEW if area.left_out_share > 0 else _DRAW} {_AUDIT} to correct the figures.",
            kinds=(Kind.STREET_MISSING,),
        )


def _of_junctions(area: Any, sources: Sources) -> Iterator[QualityFlag]:
    if area.intersection_unconfirmed_share > _MOST_UNCONFIRMED:
        yield QualityFlag(
            "junctions_not_seen",
            CHECK,
            _(
                "{share:.0%} of the intersections are in only one of the map and the imagery.",
                share=area.intersection_unconfirmed_share,
            ),
            _REVIEW if area.unreviewed_share > 0 else f"{_AUDIT}.",
            (INTERSECTIONS,),
            (Kind.JUNCTION_UNSEEN,),
        )
    if area.intersection_uncounted_share > _MOST_UNCOUNTED:
        is_far_more = area.intersection_density_witness > 2 * area.intersection_density
        missing = round(area.intersection_uncounted_share * max(area.intersections, 1))
        yield QualityFlag(
            "junctions_not_counted",
            POOR if is_far_more and missing >= 10 and _is_credible(area, sources) else CHECK,
            _(
                "Beside the {intersections:,.0f} intersections that are counted, the imagery shows {more:,} more.",
                intersections=area.intersections,
                more=missing,
            ),
            f"{_AUDIT}.",
            (INTERSECTIONS,),
            (Kind.JUNCTION_MISSING,),
        )


def _is_credible(area: Any, sources: Sources) -> bool:
    """Tell whether the imagery is sure enough for what it alone shows to count as evidence."""
    return bool(sources.is_known_model and area.model_sureness >= UNSURE)
