"""Joins along the quickest path over probability and colour, judged by the probability on that path.

The path is a geodesic as in Miao et al. 2019 (Eq. 8 to 10), whose cost is the difference from the road's colour; here
the road probability leads and colour only helps. The judge, a logistic model, is our own. Its `WEIGHTS` were fitted,
and the other numbers here were set by hand.
"""

from typing import NamedTuple

import numpy as np

from roadcore.arrays import Array
from roadcore.centerline.fast_marching import least_time_path
from roadcore.gaps.candidates import FAINTEST, Gap, Join
from roadcore.graph import polylines


class JoinFeatures(NamedTuple):
    """What a join is judged by. The doubt at a point is minus the logarithm of its road probability."""

    constant: float
    log_length: float
    """Of the path, in metres."""
    log_total_doubt: float
    mean_log_probability: float
    least_log_probability: float
    turn: float
    """The sharpest turn that a dead end makes onto the join, in units of 45°."""
    joins_two_ends: float
    """1 between two dead ends, and 0 onto the side of a road."""
    share_hidden: float
    """Under vegetation or shadow."""
    colour_likeness: float
    log_stem: float
    """Of the length of the line that ends at the gap, over 50 m."""


WEIGHTS = JoinFeatures(
    constant=4.57,
    log_length=0.14,
    log_total_doubt=-1.05,
    mean_log_probability=1.32,
    least_log_probability=-0.40,
    turn=-1.05,
    joins_two_ends=1.92,
    share_hidden=-0.22,
    colour_likeness=0.54,
    log_stem=-0.36,
)
"""The log-odds that a unit of each feature adds, as `python -m benchmarks fit_gaps` gives them for the shipped network.

They rest on only 223 joins, and the features overlap, so no one weight means much by itself.
"""

_BLIND_M = 12
"""The longest stretch with no sign of a road that a join may cross."""
_SURE_ENOUGH = 0.7
"""Speed rises no further above this probability, so that a path does not go out of its way along a road."""
_COLOUR_SHARE = 0.3
_SLOWEST = 0.02
_LEAST_PROBABILITY = 0.004
"""One step of an 8-bit probability. It keeps the logarithm finite."""
_LONG_STEM_M = 150


def geodesic_path(gap: Gap) -> Array | None:
    """Return the quickest path across a gap as (n, 2) map points. Where the image says nothing, it is straight."""
    patch = gap.patch
    start, end = patch.to_pixel(gap.candidate.ends)
    by_colour = (1 - _COLOUR_SHARE) + _COLOUR_SHARE * gap.likeness
    speed = np.minimum(patch.line, _SURE_ENOUGH) * by_colour + _SLOWEST
    path = least_time_path(speed, start, end, patch.valid)
    return None if path is None else patch.to_map(path)


def is_hopeless(gap: Gap) -> bool:
    """Tell, without marching, that any path would cross more than a few metres with no sign of a road."""
    start, end = gap.candidate.ends
    length_m = gap.candidate.length_m
    rows, cols = np.nonzero(gap.patch.line > FAINTEST)
    signs = gap.patch.to_map(np.column_stack([cols, rows]))
    along = ((signs - start) @ polylines.unit(end - start)).clip(0, length_m)
    stops = np.unique(np.concatenate([[0, length_m], along]))
    return bool(np.diff(stops).max() > _BLIND_M)


def describe(join: Join) -> JoinFeatures:
    """Return the features by which a join is judged."""
    candidate = join.gap.candidate
    doubt = -np.log(np.maximum(join.along(join.gap.patch.line), _LEAST_PROBABILITY))
    return JoinFeatures(
        constant=1.0,
        log_length=np.log(len(join.path)),
        log_total_doubt=np.log1p(doubt.sum()),
        mean_log_probability=-doubt.mean(),
        least_log_probability=-doubt.max(),
        turn=candidate.turn_deg / 45,
        joins_two_ends=float(candidate.is_pair),
        share_hidden=join.hidden.mean(),
        colour_likeness=join.along(join.gap.likeness).mean(),
        log_stem=np.log(min(candidate.stem_m, _LONG_STEM_M) / 50),
    )


def support(join: Join) -> float:
    """Return the chance that a join is a road. It is 0 across open ground that shows no sign of one."""
    if join.crosses_bare_ground:
        return 0.0
    log_odds = np.dot(WEIGHTS, describe(join))
    return float(1 / (1 + np.exp(-log_odds)))
