"""Where the imagery and the map disagree: roads that are new, not seen, or shifted.

Both sets of lines are compared at stations, points 2 m apart, and unbroken runs of stations that disagree become
proposals. A confidence, from 0 to 1, is a rank and not a calibrated probability. The numbers here were set by hand.
After changing any, run `python -m benchmarks updates`.
"""

from functools import partial
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, is_in_the_open
from roadcore.conflation.new_roads import RoadFeatures, new_roads
from roadcore.conflation.unmapped import STEP_M, explained, street_boxes, unmapped_network
from roadcore.graph.matching import pairs_within
from roadcore.graph.polylines import Stations, left_of, segments, stations
from roadcore.parallel import Nearby, bounding_box, map_jobs
from roadcore.probability import COVER, LINE, NO_DATA, OPEN, ROOF, RoadProbability
from roadcore.profiles import ACROSS_M, look_across
from roadcore.settings import Changes
from roadcore.sources.maps.ways import is_path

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
_MOST_NOT_SEEN = 0.8
_PLAINLY_SEEN = 0.3
"""The road probability at which the confidence that a street is not there falls to 0."""
_NOT_SEEN_HALF_M = 40
"""The length that earns half the confidence of a very long stretch."""
_MOST_SHIFTED = 0.9
_PLAIN_SHIFT_M = 7
"""A shift of this much, about a road's width, earns full confidence."""
_SHIFTED_HALF_M = 50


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

    Tunnels take no part, and a path that counts as a street is not expected to show.

    Args:
        detected: Shapely lines. They and both frames are in the probability's CRS, in metres.
        streets: The map's streets, with `width_m`, `tunnel` and `osm_id`.
        others: The map's other ways, with `highway` and `tunnel`. They only explain detected lines.
        probability: Road probability and ground cover.
        settings: How near is a match, and the least length and confidence of a proposal.
    """
    if is_path(streets).any():
        others = pd.concat([others, streets[is_path(streets)].assign(is_area=False)], ignore_index=True)
    streets = streets.loc[
        is_in_the_open(streets) & ~is_path(streets),
        streets.columns.intersection(["width_m", "osm_id", "bridge", "geometry"]),
    ]
    others = others[is_in_the_open(others)].filter(["highway", "is_area", "bridge", "geometry"])
    mapped = _changes_by_block(detected, streets, probability, settings)
    shifted = np.array([change.line for change in mapped if change.kind == "shifted"], object)
    unmapped = unmapped_network(detected, streets, others, shifted, settings)
    new = [
        Change("new", own.line, own.confidence, own.evidence, features=own.features)
        for own in new_roads(unmapped, streets, others, probability, settings)
    ]
    proposed = [change for change in (*new, *mapped) if change.confidence >= settings.propose_from]
    return sorted(proposed, key=lambda change: (-change.confidence, change.line.bounds))


def _changes_by_block(
    detected: Array, streets: gpd.GeoDataFrame, probability: RoadProbability, settings: Changes
) -> list[Change]:
    """Give each block its streets, the detected lines that they may have shifted to, and the streets near those."""
    boxes, jobs = streets.bounds.to_numpy(), []
    detected_near, streets_near = Nearby(shapely.bounds(detected)), Nearby(street_boxes(streets))
    for own in probability.by_block(boxes):
        lines = detected[detected_near.of(boxes[own], _SHIFT_M)]
        around = streets.iloc[streets_near.of(boxes[own], _SHIFT_M + _LEAST_SHIFT_M + STEP_M)]
        pixels = probability.near_ground(bounding_box(boxes[own], ACROSS_M))
        jobs.append(partial(_mapped_changes, lines, streets.iloc[own], around, pixels, settings))
    return [change for changes in map_jobs("compare", jobs) for change in changes]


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
    along = stations(lines, STEP_M)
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
        if part.length >= max(_SHIFT_LENGTHS * settings.shortest_m, 2 * STEP_M):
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
    theirs = stations(detected, STEP_M)
    unclaimed = ~explained(theirs, streets, np.maximum(_LEAST_SHIFT_M, widths / 2))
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
