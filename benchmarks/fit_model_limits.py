"""Fits, on held-out training pictures, the limits that depend on how sure of itself the road network is.

They are `UNSURE` and `LOST` in roadcore/indicators/trust/flags.py, `_FAINT` in roadcore/indicators/trust/agreement.py,
and `_SIGN_OF_ROAD` in roadcore/width/reading.py.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.data import TUNING_SETS, Case, cases, detected_quality, segmented
from roadcore.arrays import Array, distance_to
from roadcore.segmentation.inference import confidence
from roadcore.settings import Settings

_WRONG_SHARES = {"UNSURE": 1 / 3, "LOST": 1 / 2}
"""At each limit, this share of the roads is missed, and this share of those found is false."""
_STEP = 0.05
"""So few pictures cannot place a limit more finely than this."""
_OFF_ROAD_M = (10, 60)
_OFF_ROAD_SHARES = {"_FAINT": 0.02, "_SIGN_OF_ROAD": 0.04}
"""In the mean picture, at most this share of the ground off a road reaches each limit on the road probability."""
_PROBABILITIES = np.arange(1, 101) / 100


def _print_confidence_limits(points: Sequence[tuple[float, float]]) -> None:
    """Find where a straight line through the pictures' confidence and Q falls to each limit's Q."""
    slope, intercept = np.polyfit(*np.transpose(points), deg=1)
    print(f"{len(points)} pictures: Q = {intercept:.2f} + {slope:.2f} * confidence")
    for name, wrong in _WRONG_SHARES.items():
        quality = (1 - wrong) / (1 + wrong)
        limit = (quality - intercept) / slope
        print(f"{name} = {_STEP * round(limit / _STEP):.2f}")


def _off_road(probability: Array, case: Case) -> Array:
    """Return the road probabilities of the ground that lies near a labelled road but clear of it."""
    nearest_m, furthest_m = _OFF_ROAD_M
    away_m = distance_to(case.label)
    return np.asarray(probability[case.known & (away_m > nearest_m) & (away_m < furthest_m)])


def _print_faint_limits(off_road: Sequence[Array]) -> None:
    """Find the least probabilities that the pictures' ground off a road seldom reaches."""
    reached = np.mean(
        [[(probabilities >= limit).mean() for limit in _PROBABILITIES] for probabilities in off_road], axis=0
    )
    for name, share in _OFF_ROAD_SHARES.items():
        print(f"{name} = {_PROBABILITIES[reached <= share][0]:.2f}")


def main() -> None:
    """Print the limits."""
    settings, points, off_road = Settings(), [], []
    for case in (case for name in TUNING_SETS for case in cases(name)):
        probability = segmented(case.scene, settings.segmentation)
        road_probability = probability.patch(probability.grid.whole).line
        points.append((confidence(road_probability), detected_quality(probability, case, settings)))
        off_road.append(_off_road(road_probability, case))
    _print_confidence_limits(points)
    _print_faint_limits(off_road)
