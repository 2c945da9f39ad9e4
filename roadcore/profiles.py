"""Reads the probability along lines, and beside them: a mapped line may lie a few metres off its road."""

from collections.abc import Callable
from functools import partial

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, is_in_the_open, ratio
from roadcore.graph.polylines import Stations, as_shapes, left_of, stations
from roadcore.parallel import Work, bounding_box, boxes_of, gathered, map_jobs
from roadcore.probability import COVER, LINE, NO_DATA, RoadProbability

_STEP_M = 2.0
_LEFTWARD_M = np.array([0, -3, 3, -6, 6])
ACROSS_M = float(_LEFTWARD_M.max())
"""How far to each side `look_across` reads."""
_SHOWN = 0.3
"""A street is shown by the imagery where the road probability near it is above this."""
_SEEN_STEP_M = 5.0


def look_across(probability: RoadProbability, along: Stations) -> Array:
    """Return the planes at stations and to both sides, as (offset, station, plane). The line itself comes first."""
    points = along.xy + _LEFTWARD_M[:, None, None] * left_of(along.tangent)
    return probability.sample(points.reshape(-1, 2)).reshape(len(_LEFTWARD_M), -1, 3)


def mean_probability(lines: Array, probability: RoadProbability) -> Array:
    """Return the mean road probability along each of some shapely lines."""
    along = stations(lines, _STEP_M)
    return along.mean(probability.sample(along.xy)[:, LINE] / 255)


def along_lines(
    step: str,
    measure: Callable[[Array, RoadProbability], Array],
    lines: Array | list[Array],
    probability: RoadProbability,
    reach_m: float = ACROSS_M,
) -> Array:
    """Measure lines block by block, and return a row for each.

    Args:
        step: What the measure does, for the progress bar.
        measure: Gives a row for each of some shapely lines, from the probability within `reach_m` of it.
        lines: Shapely lines, or a list of arrays of points.
        probability: The whole scene's.
        reach_m: How far from a line the measure reads.
    """
    boxes = boxes_of(lines) if isinstance(lines, list) else shapely.bounds(lines)
    blocks = probability.by_block(boxes)
    if not blocks:
        return measure(np.empty(0, object), probability)
    jobs = []
    for own in blocks:
        given = [lines[index] for index in own] if isinstance(lines, list) else lines[own]
        jobs.append(partial(_measured, measure, given, probability.near_ground(bounding_box(boxes[own], reach_m))))
    rows = list(map_jobs(step, jobs, Work.GEOMETRY))
    return gathered(blocks, rows, rows[0][:0])


def _measured(
    measure: Callable[[Array, RoadProbability], Array], lines: Array | list[Array], probability: RoadProbability
) -> Array:
    return measure(as_shapes(lines) if isinstance(lines, list) else lines, probability)


def seen_share(streets: gpd.GeoDataFrame, probability: RoadProbability, least: float = _SHOWN) -> Array:
    """Return the share of each street along which the imagery shows a road.

    A place counts as shown if the road probability on the line, or a few metres beside it, is over `least`. The share
    is of the part that is in view, so it is NaN for a tunnel and for a street that lies wholly under cloud.
    """
    shown, in_view = along_lines(
        "compare", partial(_shown_and_in_view, least=least), streets.geometry.to_numpy(), probability
    ).T
    return ratio(shown, np.where(is_in_the_open(streets), in_view, 0)).round(3)


def _shown_and_in_view(lines: Array, probability: RoadProbability, least: float) -> Array:
    along = stations(lines, _SEEN_STEP_M)
    values = look_across(probability, along)
    in_view = values[0, :, COVER] != NO_DATA
    shown = in_view & (values[..., LINE].max(0, initial=0) > 255 * least)
    return np.column_stack([along.mean(shown), along.mean(in_view)])
