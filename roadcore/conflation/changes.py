"""Where the imagery and the map disagree: roads that are new, not seen, or shifted.

Both sets of lines are compared at stations, points 2 m apart, and each unbroken run of stations that disagree becomes
one proposal. Its confidence, from 0 to 1, is a rank and not a calibrated probability. `WEIGHTS` are fitted, and the
other numbers were set by hand. After changing any, run `python -m benchmarks updates`.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import geopandas as gpd
import numpy as np
import shapely
from scipy.special import expit

from roadcore.arrays import Array, Mask, is_in_the_open
from roadcore.graph.matching import distance_to_lines, pairs_within
from roadcore.graph.network import Graph, Node
from roadcore.graph.polylines import Stations, left_of, runs, segments, stations
from roadcore.parallel import Nearby, bounding_box, in_chunks, map_jobs
from roadcore.probability import COVER, LINE, NO_DATA, OPEN, ROOF, RoadProbability
from roadcore.profiles import ACROSS_M, along_lines, look_across, mean_probability
from roadcore.settings import Changes
from roadcore.sources.maps.ways import PATHS

_STEP_M = 2.0
# How near a known line must be to explain a detected one.
_PARALLEL = np.cos(np.radians(35))
_BEYOND_KERB_M = 2
"""A street explains what lies on its surface, or this far beyond it."""
_PATH_M = 2.5
"""A footway explains only a line right on it: mapped sidewalks must not hide the street between them."""
_MINOR_WAY_M = 5
"""For a service road or a track."""
_LOOKALIKE_M = 9.0
"""For a railway, a runway or a river, which are wide and pass for roads."""
_ON_LINE_M = 3.0
"""A station this near a street is on it, whichever way it runs."""
# New roads.
_CROSSING_STATIONS = 5
"""A new road stays in one piece across this many explained stations, as where it crosses a mapped way."""
_LINK_SLACK_M = 5
"""A new line stops short of the street that it joins, so a link may lie this much beyond `match_m`."""
# Mapped roads that are not seen.
_NO_ROAD = 0.15
_LEAST_VISIBLE = 0.75
"""The share of a stretch that must be free of vegetation and shadow before its absence means anything."""
# Mapped roads that are shifted.
_SHIFT_M = 14.0
"""The farthest that a road is taken to lie from its mapped line."""
_LEAST_SHIFT_M = 4.0
_SHIFT_PARALLEL = 0.93
"""The cosine of about 22°."""
_OFF_ROAD = 100 / 255
"""The mapped line itself must have a road probability under this."""
_SHIFT_LENGTHS = 1.5
"""A shift must be this many times as long as other changes."""
_NEUTRAL_PROBABILITY = 0.985
"""Nearly every detected line has a high mean probability, so anything less than this counts against it."""
_NEUTRAL_LENGTH_M = 70
_LONG_ENOUGH_M = 300
"""A line gains nothing by being longer than this."""
_ENOUGH_LINKS = 2
"""Two links to mapped streets make a through route, and more add nothing."""
_HARMLESS_SHARE_BESIDE = 0.5
"""A line that runs beside a mapped street for more than this share is likely its sidewalk or service lane."""
_MOST_NOT_SEEN = 0.8
_PLAINLY_SEEN = 0.3
"""The road probability at which the confidence that a street is not there falls to 0."""
_NOT_SEEN_HALF_M = 40
"""The length that earns half the confidence of a very long stretch."""
_MOST_SHIFTED = 0.9
_PLAIN_SHIFT_M = 7
"""A shift of this much, about a road's width, earns full confidence."""
_SHIFTED_HALF_M = 50


class RoadFeatures(NamedTuple):
    """What a new road is ranked by. But for the constant, each is 0 for an ordinary line."""

    constant: float
    probability: float
    log_length: float
    links: float
    loose_ends: float
    share_beside: float


WEIGHTS = RoadFeatures(
    constant=-0.05,
    probability=7.99,
    log_length=1.04,
    links=0.75,
    loose_ends=-0.64,
    share_beside=-2.41,
)
"""The log-odds that a unit of each feature adds, as `python -m benchmarks fit_confidence` prints them."""


class Change(NamedTuple):
    """One proposal. `evidence` says in words why it is made."""

    kind: str
    line: shapely.LineString
    confidence: float
    evidence: str
    osm_id: int | None = None
    features: RoadFeatures | None = None
    """What a new road's confidence rests on."""


def find_changes(
    detected: Array,
    streets: gpd.GeoDataFrame,
    others: gpd.GeoDataFrame,
    probability: RoadProbability,
    settings: Changes,
) -> list[Change]:
    """Compare the lines detected in the imagery with the map, and propose changes to the map, surest first.

    A proposal is of one of three kinds:

    - `new`: a detected line that no mapped way runs beside.
    - `not_seen`: a mapped street on ground that is in plain view and shows no road.
    - `shifted`: a mapped street that is seen to one side. Its line is where it is seen.

    Tunnels take no part. `roadcore.conflation.changes` says how proposals are ranked.

    Args:
        detected: Shapely lines. They and both frames are in the probability's CRS, in metres.
        streets: The map's streets, with `width_m`, `tunnel` and `osm_id`.
        others: The map's other ways, with `highway` and `tunnel`. They only explain detected lines.
        probability: Road probability and ground cover.
        settings: How near is a match, and the least length and confidence of a proposal.
    """
    streets = streets.loc[is_in_the_open(streets), ["width_m", "osm_id", "geometry"]]
    others = others[is_in_the_open(others)].filter(["highway", "is_area", "geometry"])
    mapped = _changes_by_block(detected, streets, probability, settings)
    shifted = np.array([change.line for change in mapped if change.kind == "shifted"], object)
    unmapped = _unmapped_network(detected, streets, others, shifted, settings)
    new = _new_roads(unmapped, streets.geometry.to_numpy(), probability, settings)
    proposed = [change for change in (*new, *mapped) if change.confidence >= settings.propose_from]
    return sorted(proposed, key=lambda change: (-change.confidence, change.line.bounds))


def _street_boxes(streets: gpd.GeoDataFrame) -> Array:
    """Return the box of each street's surface."""
    return np.asarray(streets.bounds.to_numpy() + streets[["width_m"]].fillna(0).to_numpy() / 2 * (-1, -1, 1, 1))


def _changes_by_block(
    detected: Array, streets: gpd.GeoDataFrame, probability: RoadProbability, settings: Changes
) -> list[Change]:
    """Give each block its streets, the detected lines that they may have shifted to, and the streets near those."""
    boxes, jobs = streets.bounds.to_numpy(), []
    detected_near, streets_near = Nearby(shapely.bounds(detected)), Nearby(_street_boxes(streets))
    for own in probability.by_block(boxes):
        lines = detected[detected_near.of(boxes[own], _SHIFT_M)]
        around = streets.iloc[streets_near.of(boxes[own], _SHIFT_M + _LEAST_SHIFT_M + _STEP_M)]
        pixels = probability.near_ground(bounding_box(boxes[own], ACROSS_M))
        jobs.append(partial(_mapped_changes, lines, streets.iloc[own], around, pixels, settings))
    return [change for changes in map_jobs("compare", jobs) for change in changes]


def _explained(along: Stations, lines: Array, reach_m: Array) -> Mask:
    """Mark the stations that run beside one of the lines, within that line's reach."""
    result = np.zeros(len(along.xy), bool)
    search_m = np.ceil(reach_m / 5) * 5  # lines are searched by size, so that one wide road does not slow them all
    for limit in np.unique(search_m):
        chosen = search_m == limit
        theirs = stations(lines[chosen], _STEP_M)
        pairs = pairs_within(along, theirs, limit + 0.5)
        # The nearest of their stations may lie half a step up or down the line.
        allowed_m = np.hypot(reach_m[chosen][theirs.line[pairs.other]], _STEP_M / 2)
        beside = (pairs.distance <= allowed_m) & (np.abs(pairs.cosine) > _PARALLEL)
        result[pairs.one[beside]] = True
    return result


def _close_short_gaps(flags: Mask, stations_long: int) -> Mask:
    flags = flags.copy()
    for start, stop in runs(~flags):
        flags[start:stop] = stop - start <= stations_long and stop - start < len(flags)
    return flags


def _inside_areas(along: Stations, others: gpd.GeoDataFrame) -> Mask:
    """Mark the stations on a square or another paved area, of which the map has only the outline."""
    outlines: Array | list[Any] = others[others["is_area"]].geometry.to_numpy() if "is_area" in others else []
    areas = shapely.STRtree([shapely.Polygon(outline) for outline in outlines])
    return np.isin(np.arange(len(along.xy)), areas.query(shapely.points(along.xy), predicate="intersects")[0])


def _unmapped_stations(
    along: Stations, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shifted: Array, settings: Changes
) -> Mask:
    """Mark the stations that no street, other way or shifted street accounts for."""
    street_reach = np.maximum(settings.match_m, streets["width_m"] / 2 + _BEYOND_KERB_M)
    is_path, is_lookalike = others["highway"].isin(PATHS), others["highway"].isna()
    other_reach = np.select([is_path, is_lookalike], [_PATH_M, _LOOKALIKE_M], min(settings.match_m, _MINOR_WAY_M))
    known = np.concatenate([streets.geometry.to_numpy(), others.geometry.to_numpy(), shifted])
    reach_m = np.concatenate([street_reach, other_reach, np.full(len(shifted), _ON_LINE_M)])
    on_street = np.isfinite(distance_to_lines(along.xy, streets.geometry.to_numpy(), _ON_LINE_M))
    return np.asarray(~_explained(along, known, reach_m) & ~on_street & ~_inside_areas(along, others))


def _unmapped_network(
    detected: Array, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shifted: Array, settings: Changes
) -> Graph:
    """Return the parts of the detected lines that the map lacks, with a node wherever one meets a street."""

    def unmapped(own: Array, on_streets: Array, on_others: Array, on_shifted: Array) -> Array:
        known = streets.iloc[on_streets], others.iloc[on_others], shifted[on_shifted]
        return _unmapped_pieces(detected[own], *known, settings)

    around = np.asarray(shapely.box(*_street_boxes(streets).T)), others.geometry.to_numpy(), shifted
    chunks = in_chunks(unmapped, detected, *around, reach_m=max(settings.match_m, _LOOKALIKE_M) + _STEP_M)
    graph = Graph(Graph.of(piece for _, pieces in chunks for piece in pieces).in_standard_order())
    graph.dissolve(keep=_nodes_near(graph, streets.geometry.to_numpy(), settings.match_m))
    return graph


def _unmapped_pieces(
    detected: Array, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shifted: Array, settings: Changes
) -> Array:
    along = stations(detected, _STEP_M)
    unmapped = _unmapped_stations(along, streets, others, shifted, settings)
    unbroken = np.zeros_like(unmapped)
    for index in np.unique(along.line[unmapped]):
        unbroken[along.of(index)] = _close_short_gaps(unmapped[along.of(index)], _CROSSING_STATIONS)
    pieces = []
    for piece, which in segments(detected, along, unbroken):
        half_its_stations = piece.length / _STEP_M / 2
        if unmapped[which].sum() > min(_CROSSING_STATIONS, half_its_stations):
            pieces.append(piece)
    return np.array(pieces, object)


def _nodes_near(graph: Graph, lines: Array, within_m: float) -> set[Node]:
    nodes = list(graph.nodes)
    near = np.isfinite(distance_to_lines(np.reshape(nodes, (-1, 2)), lines, within_m))
    return {node for node, is_near in zip(nodes, near, strict=True) if is_near}


def _new_roads(graph: Graph, streets: Array, probability: RoadProbability, settings: Changes) -> Iterator[Change]:
    """Propose the edges of the unmapped network, but for small islands and stubs."""
    if not graph.edges:
        return
    lines = graph.lines()
    place = {edge: index for index, edge in enumerate(graph.edges)}
    along = stations(lines, _STEP_M)
    road_probability = along_lines("weigh", mean_probability, lines, probability)
    share_beside = along.mean(np.isfinite(distance_to_lines(along.xy, streets, _SHIFT_M)))
    on_streets = _nodes_near(graph, streets, settings.match_m + _LINK_SLACK_M)
    for group in graph.components():
        network_m = sum(graph.lengths[edge] for edge in group)
        if network_m < settings.shortest_m:
            continue
        links = len(on_streets & {node for edge in group for node in graph.ends(edge)})
        for edge in group:
            index, length_m = place[edge], graph.lengths[edge]
            loose_ends = sum(graph.degree(node) == 1 and node not in on_streets for node in graph.ends(edge))
            if loose_ends and length_m < settings.shortest_m / 2:
                continue
            features = road_features(
                probability=road_probability[index],
                length_m=length_m,
                network_m=network_m,
                links=links,
                loose_ends=loose_ends,
                share_beside=share_beside[index],
            )
            words = f"{length_m:.0f} m with road probability {road_probability[index]:.2f}"
            words += f"; links to mapped streets: {links}"
            yield Change("new", lines[index], new_road_confidence(features), words, features=features)


def _mapped_changes(
    detected: Array,
    streets: gpd.GeoDataFrame,
    around: gpd.GeoDataFrame,
    probability: RoadProbability,
    settings: Changes,
) -> list[Change]:
    """Propose the stretches of some streets that are not seen, or shifted. `around` has them and their neighbours."""
    changes, lines = [], streets.geometry.to_numpy()
    osm_ids = streets["osm_id"].astype(object).where(streets["osm_id"].notna(), None).tolist()
    along = stations(lines, _STEP_M)
    planes = look_across(probability, along)
    on_line = planes[0]
    best_probability = planes[..., LINE].max(0) / 255
    in_image = (planes[..., COVER] != NO_DATA).all(0)
    shift = _shifts(along, detected, around.geometry.to_numpy(), around["width_m"].to_numpy())
    seen_aside = np.isfinite(shift[:, 0])

    absent = (best_probability < _NO_ROAD) & in_image & ~seen_aside
    for part, which in segments(lines, along, absent):
        visible = np.isin(on_line[which, COVER], (OPEN, ROOF)).mean()
        if part.length >= settings.shortest_m and visible > _LEAST_VISIBLE:
            road_probability = best_probability[which].mean()
            confidence = not_seen_confidence(probability=road_probability, length_m=part.length, share_visible=visible)
            words = (
                f"{part.length:.0f} m with road probability {road_probability:.2f}, "
                f"{visible:.0%} of it free of vegetation and shadow"
            )
            changes.append(Change("not_seen", part, confidence, words, osm_ids[along.line[which.start]]))

    moved = seen_aside & (on_line[:, LINE] / 255 < _OFF_ROAD)
    for part, which in segments(lines, along, moved):
        if part.length >= max(_SHIFT_LENGTHS * settings.shortest_m, 2 * _STEP_M):
            seen = shapely.LineString(along.xy[which] + shift[which]).simplify(0.5)
            shift_m = np.hypot(*shift[which].T).mean()
            confidence = shifted_confidence(shift_m=shift_m, length_m=part.length)
            words = f"seen {shift_m:.0f} m from the mapped line for {part.length:.0f} m"
            changes.append(
                Change("shifted", cast(shapely.LineString, seen), confidence, words, osm_ids[along.line[which.start]])
            )
    return changes


def _shifts(along: Stations, detected: Array, streets: Array, widths: Array) -> Array:
    """Return the vector from each station to the nearest parallel detected line: NaN if a street lies on that line."""
    theirs = stations(detected, _STEP_M)
    unclaimed = ~_explained(theirs, streets, np.maximum(_LEAST_SHIFT_M, widths / 2))
    pairs = pairs_within(along, theirs, _SHIFT_M)
    farthest_first = np.argsort(-pairs.distance)
    parallel = farthest_first[np.abs(pairs.cosine[farthest_first]) > _SHIFT_PARALLEL]
    nearest = np.full(len(along.xy), -1)
    nearest[pairs.one[parallel]] = pairs.other[parallel]  # the nearest is written last, and so stays
    found = np.flatnonzero(np.append(unclaimed, False)[nearest])  # -1, for none, reads the appended False
    normals = left_of(along.tangent[found])
    sideways_m = ((theirs.xy[nearest[found]] - along.xy[found]) * normals).sum(1, keepdims=True)
    shift = np.full(along.xy.shape, np.nan)
    shift[found] = sideways_m * normals
    return shift


def road_features(
    *, probability: float, length_m: float, network_m: float, links: int, loose_ends: int, share_beside: float
) -> RoadFeatures:
    """Describe a detected line that the map lacks.

    Args:
        probability: The mean road probability along the line.
        length_m: The line's own length.
        network_m: The length of all the new lines connected to it, itself included. A short line in the middle of
            a new estate takes some credit from the rest, but a dead end takes none.
        links: The number of places where those lines meet mapped streets.
        loose_ends: How many of the line's two ends meet nothing.
        share_beside: The share of the line that lies close to a mapped street.
    """
    credited_m = length_m if loose_ends else (length_m + network_m) / 2
    return RoadFeatures(
        constant=1.0,
        probability=probability - _NEUTRAL_PROBABILITY,
        log_length=np.log(min(credited_m, _LONG_ENOUGH_M) / _NEUTRAL_LENGTH_M),
        links=min(links, _ENOUGH_LINKS),
        loose_ends=loose_ends,
        share_beside=max(share_beside - _HARMLESS_SHARE_BESIDE, 0),
    )


def new_road_confidence(features: RoadFeatures) -> float:
    """Rank a new road. From `changes.count_from` on, it is counted without review.

    A clear street between two mapped ones ranks far above a faint spur:

    >>> street = road_features(probability=0.98, length_m=150, network_m=150, links=2, loose_ends=0, share_beside=0.2)
    >>> spur = road_features(probability=0.85, length_m=40, network_m=40, links=1, loose_ends=1, share_beside=0.3)
    >>> new_road_confidence(street) > 0.8, new_road_confidence(spur) < 0.2
    (True, True)
    """
    return float(expit(np.dot(WEIGHTS, features)))


def not_seen_confidence(*, probability: float, length_m: float, share_visible: float) -> float:
    """Rank a mapped stretch that the imagery does not show: long, in plain view and with no sign of road first.

    >>> round(not_seen_confidence(probability=0.0, length_m=120, share_visible=1.0), 2)
    0.6
    """
    absence = 1 - probability / _PLAINLY_SEEN
    return float(share_visible * absence * _MOST_NOT_SEEN * length_m / (length_m + _NOT_SEEN_HALF_M))


def shifted_confidence(*, shift_m: float, length_m: float) -> float:
    """Rank a mapped stretch that is seen to one side: long and far first.

    >>> round(shifted_confidence(shift_m=9, length_m=100), 2)
    0.6
    """
    return float(_MOST_SHIFTED * length_m / (length_m + _SHIFTED_HALF_M) * min(shift_m / _PLAIN_SHIFT_M, 1))
