"""The captions and colours by which figures are shown."""

import math
import re
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from roadcore.indicators.land.stage import ALONG_STREETS, BETWEEN_PARCELS, PASSAGE
from roadcore.indicators.table import BANDS
from roadcore.indicators.trust.levels import AUDITED
from roadcore.translation import N_, _

_SCORE = "A score from 0 to 100."
_WITH_LANES = "Also counting alleys, paths and tracks. It is given only where those add much."
_OWN_TRUST = "How far this one figure can be trusted."
BAND_COLOURS = dict(
    zip(
        (name for _floor, name in BANDS),
        ("#1b6f5c", "#4da58b", "#abd6c3", "#f3dcae", "#e2a060", "#b5563b"),
        strict=True,
    )
)
NO_DATA_COLOUR = "#dcdedb"
LAND_KINDS = {
    BETWEEN_PARCELS: (N_("measured between parcels"), (20, 110, 200)),
    ALONG_STREETS: (N_("by right of way or allowance"), (235, 130, 20)),
    PASSAGE: (N_("gaps with no known street"), (190, 40, 150)),
}
"""Each kind of street land, with its name and its colour."""
SIDE = 600
_DISC_SHARE = 0.016


class Caption(NamedTuple):
    """A short heading, and a sentence or two."""

    heading: str
    meaning: str


FOR_READERS = {
    "rank": Caption(N_("Rank"), "The area's place by urban form score. Areas whose trust is poor are not ranked."),
    "name": Caption(N_("Area"), "The area's name."),
    "urban_form_score": Caption(N_("Urban form score"), "The mean of the three street scores."),
    "band": Caption(N_("Band"), "The band of the urban form score."),
    "trust": Caption(N_("Trust"), "Good, check or poor: that of the area's least trusted figure."),
    "trust_reason": Caption(N_("Why"), "What confirms the figures, and what casts doubt on them."),
    "area_km2": Caption(N_("Size, km²"), "The size of the ground that was counted: less any open country and water."),
    "whole_area_km2": Caption(N_("Size as drawn, km²"), "Its size before open country or water was cut from it."),
    "coverage": Caption(N_("Share covered"), "The share that the sources cover. Street figures are for that part."),
    "street_km": Caption(N_("Streets, km"), "Street length. A divided road counts once."),
    "intersections": Caption(N_("Intersections"), "Places where three or more streets meet."),
    "street_density": Caption(N_("Streets, km per km²"), "Street length over the covered area."),
    "intersection_density": Caption(N_("Intersections per km²"), "Intersections over the covered area."),
    "street_density_with_lanes": Caption(N_("Streets per km², with lanes"), _WITH_LANES),
    "intersection_density_with_lanes": Caption(N_("Intersections per km², with lanes"), _WITH_LANES),
    "street_area_km2": Caption(N_("Street area, km²"), "The land allocated to streets, in the covered area."),
    "land_allocated_pct": Caption(N_("Land in streets, %"), "Street area as a share of the covered area."),
    "land_allocated_low_pct": Caption(
        N_("Land in streets, low, %"), "The lower end, from the uncertainty of widths and sidewalks."
    ),
    "land_allocated_high_pct": Caption(N_("Land in streets, high, %"), "The upper end, from the same uncertainty."),
    "carriageway_pct": Caption(N_("Carriageway, %"), "Road surface between kerbs, as a share of the covered area."),
    "open_space_pct": Caption(
        N_("Open space, %"), "Open public space as a share of the covered area. The map's is potential."
    ),
    "public_space_pct": Caption(N_("Indicator 11.7.1, %"), "That and land in streets, with no ground counted twice."),
    "open_space_access_pct": Caption(
        N_("Within 400 m, %"), "People, or else buildings, within a walk of 400 m of open space."
    ),
    "population": Caption(N_("People"), "The people of the area as it was cut: as given, or else from a raster."),
    "gdp": Caption(N_("Product, million PPP $"), "The GDP that was given, of the area as it was cut."),
    "population_density": Caption(N_("People per km²"), "Population over the whole area."),
    "economic_density": Caption(N_("Million PPP $ per km²"), "Product over the whole area."),
    "intersection_density_score": Caption(N_("Intersection density score"), _SCORE),
    "street_density_score": Caption(N_("Street density score"), f"{_SCORE} It falls again above the target."),
    "land_allocated_score": Caption(N_("Land in streets score"), _SCORE),
    "population_density_score": Caption(N_("Population density score"), _SCORE),
    "economic_density_score": Caption(N_("Economic density score"), _SCORE),
    "street_density_trust": Caption(N_("Trust in street density"), _OWN_TRUST),
    "intersection_density_trust": Caption(N_("Trust in intersection density"), _OWN_TRUST),
    "land_allocated_trust": Caption(N_("Trust in land in streets"), _OWN_TRUST),
    "width_measured_share": Caption(
        N_("Share of widths measured"), "The share of street length whose width is not assumed."
    ),
    "model_sureness": Caption(
        N_("Model's confidence"), "Pixels over 0.9 in road probability, as a share of those over 0.15."
    ),
    "mapped_seen_share": Caption(N_("Share of map seen"), "The share of mapped street in view that the imagery shows."),
    "unreviewed_share": Caption(
        N_("Share not reviewed"), "The share of street length from imagery that nobody accepted."
    ),
    "left_out_share": Caption(N_("Share left out"), "Roads too doubtful to count, as a share of the counted length."),
    "audit_plots": Caption(N_("Plots audited"), "How many checked plots the estimates rest on."),
    "audit_widths_share": Caption(
        N_("Share of widths audited"), "The share of the plots' streets whose width was checked."
    ),
    "audit_state": Caption(N_("Audit"), "Current, incomplete if plots are not all truly checked, or out of date."),
    "audit_note": Caption(N_("About the audit"), "What must be said beside the estimates."),
}
"""The columns of the workbook's ranking, whose headings are translated."""
LABELS = FOR_READERS | {
    "area_id": Caption("Area id", "The area's identifier."),
    "town_class": Caption("Kind of town", "An urban centre or cluster by the Degree of Urbanisation, or built-up."),
    "buildings": Caption("Buildings", "How many stand in the town."),
    "mapped_population": Caption("People, by the map", "What the map says of the town's place. It is not used."),
    "from_map_alone": Caption("From the map alone", "Whether the run's second source fails to reach this town."),
    "failure": Caption("Failure", "Why the town could not be counted."),
    "network": Caption("Streets from", "Which streets were counted: the map's (osm), another source's, or both."),
    "trust_codes": Caption("Doubts", "A code for each doubt, which stays the same from release to release."),
    "trust_advice": Caption("Advice", "What whoever runs the job can do about the doubts."),
    "street_density_witness": Caption("Streets per km², second source", "As it has them, like with like."),
    "street_unconfirmed_share": Caption(
"Streets not confirmed", "The share of street length that has one source only.",
),
    "copied_share": Caption("Streets copied", "The share of street length that the map copied from detected lines."),
    "street_uncounted_share": Caption("Streets seen, not counted", "As a share of the counted length."),
    "street_as_lane_share": Caption("Of those, in other classes", "The part of that which the map has as lanes."),
    "lanes_seen_share": Caption("All lanes seen", "Mapped lanes that the imagery shows, as a share of counted length."),
    "intersection_density_witness": Caption(
"Intersections per km², second source", "As it has them, like with like.",
),
    "intersection_unconfirmed_share": Caption("Intersections not confirmed", "The share that has one source only."),
    "intersection_uncounted_share": Caption("Intersections seen, not counted", "As a share of those counted."),
    "right_of_way_share": Caption("Share with right of way", "The share of street length whose right of way is known."),
    "parcels_share": Caption("Share between parcels", "The share of street length whose right of way parcels give."),
    "misfit_share": Caption("Implausible right of way", "The share of street length where it fails its tests."),
    "land_margin_share": Caption("Margin on land", "The longer side of the interval on land in streets, as a share."),
    "unjoined_share": Caption("Share not joined", "The share of meeting places at which the lines fail to meet."),
    "doubled_share": Caption("Share doubled", "The share of street length that runs close beside another line."),
    "lane_km": Caption("Lanes left out, km", "Mapped alleys, paths and tracks away from the streets."),
    "alley_km": Caption("Alleys left out, km", "The part of those that is service roads."),
    "far_buildings_share": Caption("Buildings far from ways", "The share that is over 100 m from any known way."),
    "far_people_share": Caption("People far from ways", "The share that is over 100 m from any known way."),
    "open_country_share": Caption("Open country", "The share of the area with few streets or few people around it."),
    "fringe_share": Caption("Open fringe", "The share that is open country, or beside it, with no streets around it."),
    "obscured_share": Caption("Ground obscured", "The share of the area in which the imagery shows no detail."),
    "audit_right_of_way_share": Caption("Share of rights of way audited", "Likewise, from wall to wall."),
    "share_of_street_km": Caption("Share of all streets", "Street length as a share of the counted network's."),
}  # fmt: skip
_ESTIMATES = {
    "estimate": Caption(
        N_("{figure}, estimate"), "The count, corrected by the errors that an audit found on its plots."
    ),
    "estimate_low": Caption(N_("{figure}, estimate from"), "The lower end of the estimate's 95% interval."),
    "estimate_high": Caption(N_("{figure}, estimate to"), "The upper end of the estimate's 95% interval."),
}
ESTIMATE_COLUMNS = {f"{figure}_{part}": (figure, part) for figure in AUDITED for part in _ESTIMATES}


def label(column: str) -> Caption:
    """Return any column's label, those of the estimates and of the width classes included."""
    if found := re.fullmatch(r"km_width_(.+)_(.+)m", column):
        span = width_span(*(float(found[2]), math.inf) if found[1] == "over" else map(float, found.groups()))
        return Caption(_("Km of width {span}", span=span), f"The length of the streets that are {span} between kerbs.")
    if column in ESTIMATE_COLUMNS:
        figure, part = ESTIMATE_COLUMNS[column]
        return Caption(_(_ESTIMATES[part].heading, figure=label(figure).heading), _ESTIMATES[part].meaning)
    heading, meaning = LABELS.get(column, Caption(column.replace("_", " ").capitalize(), ""))
    return Caption(_(heading), meaning)


def width_span(low_m: float, high_m: float) -> str:
    """Name a class of widths."""
    return (
        _("{low:g} to {high:g} m", low=low_m, high=high_m)
        if math.isfinite(high_m)
        else _("{low:g} m or more", low=low_m)
    )


def as_discs(towns: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Add a disc to each town, which could be too small to see on a map of them all."""
    left, bottom, right, top = towns.total_bounds
    discs = towns.representative_point().buffer(_DISC_SHARE * max(right - left, top - bottom))
    return towns.set_geometry(towns.make_valid().union(discs))


def svg_paths(areas: gpd.GeoDataFrame) -> tuple[list[str], float, float]:
    """Return each area's path in a box whose longer side is `SIDE`, and the box's width and height."""
    left, bottom, right, top = areas.total_bounds
    scale = SIDE / max(right - left, top - bottom, 1e-9)
    shapes = shapely.simplify(
        shapely.transform(areas.geometry.to_numpy(), lambda xy: (xy - (left, top)) * (scale, -scale)), 0.4
    )
    paths = [
        "".join(
            "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring.coords) + "Z"
            for ring in shapely.get_rings(shapely.get_parts(shape))
        )
        for shape in shapes
    ]
    return paths, float(np.ceil((right - left) * scale)), float(np.ceil((top - bottom) * scale))
