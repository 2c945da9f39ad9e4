"""Reads the probability along lines, and beside them: a mapped line may lie a few metres off its road."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.blocks import boxes_of, extent, gathered
from roadcore.graph.polylines import Stations, as_shapes, left_of, stations
from roadcore.parallel import map_jobs
from roadcore.probability import LINE, RoadProbability

_STEP_M = 2.0
_LEFTWARD_M = np.array([0, -3, 3, -6, 6])
ACROSS_M = float(_LEFTWARD_M.max())
"""How far to each side `look_across` reads."""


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
        jobs.append(partial(_measured, measure, given, probability.near_ground(extent(boxes[own], reach_m))))
    rows = list(map_jobs(step, jobs))
    return gathered(blocks, rows, rows[0][:0])


def _measured(
    measure: Callable[[Array, RoadProbability], Array], lines: Array | list[Array], probability: RoadProbability
) -> Array:
    return measure(as_shapes(lines) if isinstance(lines, list) else lines, probability)
