"""A second map in the place of detections: it is laid on the first map, and proposes what that lacks.

It is the second map that is moved, so the first stays where its file, or the imagery, has it. The shares were set by
hand.
"""

import json
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.special import expit, logit
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, is_in_the_open
from roadcore.conflation.alignment import map_offsets
from roadcore.conflation.drawn import drawn_roads
from roadcore.conflation.stage import propose_changes
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.graph.copies import shares_vertices
from roadcore.graph.matching import share_near
from roadcore.graph.noding import node_ways
from roadcore.graph.polylines import line_ends
from roadcore.notes import collecting, understood, warn
from roadcore.offsets import Offsets
from roadcore.probability import RoadProbability
from roadcore.settings import Changes, Indicators, Width
from roadcore.sources.maps.coverage import mapped_extent
from roadcore.sources.maps.second import ROLE
from roadcore.sources.maps.ways import OsmMap, is_street
from roadcore.width.estimates import parse_width, scaled_widths
from roadcore.width.stage import with_widths
from roadcore.width.surveys import widths_along

_KEPT = ["bridge", "tunnel", "layer", "junction", "given_width_m", "geometry"]
_WIDTH_FIELDS = ("widthmeters", "width_meters", "width_m")
_MARGIN_M = 200
_SAME_ROAD_M, _SAME_SHARE = 7.0, 0.6
_COMPLETE = 0.9
"""A second map that has less of the first than this is partial: that it lacks a street says nothing."""
_LINED_UP, _AS_IF_AT_RANDOM, _FEWEST_CROSSINGS, _AT_AN_END_M = 0.5, 0.4, 20, 12
_JUNCTION_M, _NEARLY_ALL = 12.0, 0.95
_MEDIAN_M, _BETWEEN_ONE_WAYS = 22.0, 0.7
_NOTABLY_BEYOND = 0.03
_LOG_ODDS_OF_BOTH = 1.5
_WIDTHS_AGREE, _ONE_WIDTH_AGREES = 1.25, 2.0
"""Its widths must be within the first factor of the run's own as a rule, and each within the second."""


@dataclass(frozen=True, eq=False)
class SecondMap:
    """A second map's streets as detected `lines` on the first map, and the counted ground on which it has data."""

    lines: gpd.GeoDataFrame
    covered: gpd.GeoDataFrame
    is_partial: bool

    def probability(self) -> RoadProbability:
        """Draw the lines."""
        return _drawn(self.lines)


def _drawn(lines: gpd.GeoDataFrame) -> RoadProbability:
    return drawn_roads(lines, shapely.box(*lines.total_bounds).buffer(_MARGIN_M, join_style="mitre"))


def place_second_map(
    found: OsmMap,
    streets: gpd.GeoDataFrame,
    covered: BaseGeometry,
    wanted: BaseGeometry,
    rules: Indicators,
    *,
    align: bool = True,
) -> SecondMap:
    """Move a second map's streets onto the first map's, and see how far it can be believed.

    Args:
        found: The second map, in degrees.
        streets: The first map's streets with their widths, in a metric CRS.
        covered: The ground that the run counts on.
        wanted: The ground that the job asks about.
        rules: What counts as a street.
        align: Whether to move it.
    """
    ways = found.ways[is_street(found.ways, rules) | (found.ways["highway"] == "road")].to_crs(crs_of(streets))
    _warn_of_lines_beyond(ways, covered, wanted)
    ways = ways.iloc[np.sort(ways.sindex.query(covered.buffer(_MARGIN_M, quad_segs=2), "intersects"))]
    if not ways.intersects(covered).any():
        raise InputError("The second map has no streets on the ground that is counted. Check its place and its CRS.")
    with collecting():  # how it was mended is of no use to anybody
        lines = node_ways(ways.assign(given_width_m=ways["tags"].map(_given_width_m)))[_KEPT]
    mapped = streets.geometry.to_numpy()
    if align and len(streets):
        east_m, north_m = map_offsets(lines.geometry.to_numpy(), _drawn(streets[["geometry"]])).usual_m
        lines = Offsets((east_m, north_m)).onto_imagery(lines)
        understood(ROLE, f"It was moved {east_m:.1f} m east and {north_m:.1f} m north, to lie on the first map.")
    _check_lined_up(lines.geometry.to_numpy()[lines.intersects(covered)], mapped, covered)

    extent = mapped_extent(lines[["geometry"]].assign(highway="road")) & covered & wanted
    in_view = mapped[shapely.intersects(extent, shapely.centroid(mapped))]
    share = _share_of(in_view, lines.geometry.to_numpy())
    understood(
        ROLE,
        f"It has {share:.0%} of the first map's streets where it reaches."
        + " So it is partial, and a street that it lacks is not proposed as gone." * (share < _COMPLETE),
    )
    lines = with_widths(_with_believed_widths(lines, streets).assign(source="detected", confidence=1.0), Width())
    return SecondMap(lines, gpd.GeoDataFrame(geometry=[extent], crs=streets.crs), is_partial=share < _COMPLETE)


def _given_width_m(tags: str) -> float:
    fields = json.loads(tags)
    return parse_width(next((fields[name] for name in _WIDTH_FIELDS if name in fields), None))


def _share_of(lines: Array, others: Array) -> float:
    """Return the share of some lines' length that the others have too."""
    lengths = shapely.length(lines)
    return float(share_near(lines, others, _SAME_ROAD_M) @ lengths / lengths.sum()) if len(lines) else 0.0


def _warn_of_lines_beyond(ways: gpd.GeoDataFrame, covered: BaseGeometry, wanted: BaseGeometry) -> None:
    middles, length_m = ways.interpolate(0.5, normalized=True), ways.length
    is_wanted = middles.within(wanted)
    if (beyond_m := length_m[is_wanted & ~middles.within(covered)].sum()) > _NOTABLY_BEYOND * length_m[is_wanted].sum():
        warn(
            f"The second map has {beyond_m / 1000:,.1f} km of street where the first has no data, and none of it is "
            "proposed. If the first map was not cut short there, give --map-extent areas."
        )


def _check_lined_up(lines: Array, mapped: Array, covered: BaseGeometry) -> None:
    """Refuse lines that cut across the mapped streets as if at random. Streets that a map lacks end at its own."""
    mapped = mapped[shapely.intersects(covered, mapped)]
    if (share := _share_of(lines, mapped)) >= _LINED_UP or _share_of(mapped, lines) >= _LINED_UP:
        return
    one, other = shapely.STRtree(mapped).query(lines, "crosses")
    xy, ends = shapely.get_coordinates(shapely.intersection(lines[one], mapped[other])), line_ends(lines)
    reach_m = np.where(ends.degree == 1, _AT_AN_END_M, _AT_AN_END_M / 3).ravel()
    at_ends = shapely.STRtree(np.asarray(shapely.points(xy))).query(
        shapely.points(ends.xy.reshape(-1, 2)), "dwithin", reach_m
    )[1]
    crossings, mapped_m = len(xy) - len(set(at_ends)), shapely.length(mapped).sum()
    at_random = 2 / np.pi * shapely.length(lines).sum() * mapped_m / covered.area  # Buffon's needle
    if crossings > max(_FEWEST_CROSSINGS, _AS_IF_AT_RANDOM * at_random):
        raise InputError(
            f"The second map does not line up with the first: only {share:.0%} of it runs along mapped streets, and "
            "the rest cuts across them. Check the CRS and the datum of both."
        )


def _with_believed_widths(lines: gpd.GeoDataFrame, streets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Keep its widths only if, on the streets that both maps have, they are like the run's own."""
    if lines["given_width_m"].isna().all():
        return lines
    ratio = (_given_along(streets, lines) / streets["width_m"]).median()
    is_believed = 1 / _WIDTHS_AGREE <= ratio <= _WIDTHS_AGREE
    verdict = "They stand in where nothing better is known." if is_believed else "They are not used."
    found = f"are {ratio:.2f} times the run's own" if ratio > 0 else "cannot be checked against the run's own"
    understood(ROLE, f"Its widths {found}. {verdict}")
    return lines if is_believed else lines.assign(given_width_m=np.nan)


def _given_along(streets: gpd.GeoDataFrame, lines: gpd.GeoDataFrame) -> pd.Series:
    given = lines.dropna(subset="given_width_m").assign(width_m=lambda own: own["given_width_m"])
    return widths_along(streets.geometry.to_numpy(), given).reindex(range(len(streets))).set_axis(streets.index)


def with_second_widths(streets: gpd.GeoDataFrame, second: SecondMap) -> gpd.GeoDataFrame:
    """Put a second map's believed widths in the place of those that only a class suggests. They stay as unsure."""
    if second.lines["given_width_m"].isna().all() or streets.empty:
        return streets
    factor = (_given_along(streets, second.lines) / streets["width_m"]).astype(float)
    is_used = factor.between(1 / _ONE_WIDTH_AGREES, _ONE_WIDTH_AGREES) & (streets["width_source"] == "class")
    scaled = scaled_widths(streets, factor.where(is_used, 1).to_numpy())
    return scaled.assign(width_source=streets["width_source"].mask(is_used, ROLE))


def second_changes(
    second: SecondMap,
    streets: gpd.GeoDataFrame,
    others: gpd.GeoDataFrame,
    settings: Changes,
    of_imagery: tuple[gpd.GeoDataFrame, Array] | None = None,
) -> gpd.GeoDataFrame:
    """Propose what a second map and the first disagree on, surest first, with the source that each is `found_in`.

    `of_imagery` has the imagery's proposals and its detected lines. The second map then adds only new roads.

    Maps differ in how they draw one thing. A line through a tunnel, a median or a roundabout, or across a junction, is
    no new road.
    """
    lines = second.lines.geometry.to_numpy()
    tunnels = pd.concat([streets[~is_in_the_open(streets)], others[~is_in_the_open(others)]])
    medians = _medians(streets)
    areas = gpd.GeoDataFrame(geometry=shapely.get_exterior_ring(medians), crs=streets.crs).assign(is_area=True)
    others = pd.concat([others, tunnels.assign(tunnel=None, is_area=False), areas], ignore_index=True)
    if of_imagery:
        seen, detected = of_imagery
        streets = pd.concat([streets, seen[seen["kind"] == "new"].assign(width_m=0.0)], ignore_index=True)
    changes = propose_changes(second.lines, streets, others, second.probability(), settings)
    middles, is_new = changes.interpolate(0.5, normalized=True), changes["kind"] == "new"
    is_a_junction = share_near(changes.geometry.to_numpy(), streets.geometry.to_numpy(), _JUNCTION_M) > _NEARLY_ALL
    may_doubt = middles.within(second.covered.geometry.iloc[0]) & (not of_imagery and not second.is_partial)
    may_doubt.iloc[shapely.STRtree(medians).query(middles, "dwithin", _SAME_ROAD_M)[0]] = False
    changes = changes[(is_new & ~is_a_junction) | (~is_new & may_doubt)]
    changes = changes.assign(found_in=ROLE, evidence=_in_its_own_words(changes))
    if of_imagery:
        independent = lines[~shares_vertices(lines, detected)]
        changes = pd.concat([seen, changes], ignore_index=True)
        changes = _ranked_by_both(changes, detected, independent)
    return changes.sort_values("confidence", ascending=False, kind="stable", ignore_index=True)


def _medians(streets: gpd.GeoDataFrame) -> Array:
    """Return the islands of roundabouts, and the narrow faces between one-way streets."""
    is_ring = streets["junction"].isin(["roundabout", "circular"])
    faces = shapely.get_parts(shapely.polygonize(streets.geometry.to_numpy()[is_in_the_open(streets)]))
    faces = faces[2 * shapely.area(faces) < _MEDIAN_M * shapely.length(faces)]
    one_way = streets.geometry.to_numpy()[streets["oneway"].isin(["yes", "-1"])]
    faces = faces[share_near(shapely.get_exterior_ring(faces), one_way, 1) > _BETWEEN_ONE_WAYS]
    return np.concatenate([faces, shapely.get_parts(shapely.polygonize(streets.geometry.to_numpy()[is_ring]))])


def _in_its_own_words(changes: gpd.GeoDataFrame) -> pd.Series:
    words = changes["evidence"].str.replace(r"with road probability [\d.]+,.*", "that the second map lacks", regex=True)
    words = words.str.replace(r"with road probability [\d.]+", "in the second map", regex=True)
    return words.str.replace("^seen ", "in the second map, ", regex=True)


def _ranked_by_both(changes: gpd.GeoDataFrame, detected: Array, second: Array) -> gpd.GeoDataFrame:
    """Raise a new road that the imagery and the second map both have, and lower an unseen one that the map has."""
    lines = changes.geometry.to_numpy()
    is_seen, is_mapped = (share_near(lines, own, _SAME_ROAD_M) >= _SAME_SHARE for own in (detected, second))
    in_both = (changes["kind"] == "new") & is_seen & is_mapped
    is_upheld = (changes["kind"] == "not_seen") & is_mapped
    log_odds = logit(changes["confidence"]) + _LOG_ODDS_OF_BOTH * (in_both.astype(int) - is_upheld)
    words = np.select(
        [in_both, is_upheld], ["; both the imagery and the second map have it", "; the second map has it"], ""
    )
    return changes.assign(
        confidence=expit(log_odds).round(3).clip(upper=0.999),
        evidence=changes["evidence"] + words,
        found_in=changes["found_in"].mask(in_both, "both"),
    )
