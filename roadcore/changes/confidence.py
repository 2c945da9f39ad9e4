"""How a proposed change is ranked, from 0 to 1.

A confidence is a rank and not a calibrated probability. `WEIGHTS` are fitted, and the other numbers were set by hand.
`python -m benchmarks updates` measures what they give: it hides mapped streets, and counts how many come back as
proposals at each confidence. Run it after changing any of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit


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
