"""How a proposed change is ranked, from 0 to 1.

A confidence is a rank and not a calibrated probability. Every number in this module was set by hand, and none was
fitted. `python -m benchmarks updates` measures what they give: it hides mapped streets, and counts how many come back
as proposals at each confidence. Run it after changing any of them.
"""

import numpy as np

# The log-odds of a new road are a sum of five terms, in `new_road_confidence`.
_PER_PROBABILITY = 9.0
_NEUTRAL_PROBABILITY = 0.985
"""Nearly every detected line has a high mean probability, so anything less than this counts against it."""
_PER_LOG_LENGTH = 0.8
_NEUTRAL_LENGTH_M = 70
_LONG_ENOUGH_M = 300
"""A line gains nothing by being longer than this."""
_PER_LINK = 0.5
_ENOUGH_LINKS = 2
"""Two links to mapped streets make a through route, and more add nothing."""
_PER_LOOSE_END = -0.3
_PER_SHARE_BESIDE = -2.0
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


def new_road_confidence(
    *, probability: float, length_m: float, network_m: float, links: int, loose_ends: int, share_beside: float
) -> float:
    """Rank a detected line that the map lacks. From `changes.count_from` on, it is counted without review.

    Args:
        probability: The mean road probability along the line.
        length_m: The line's own length.
        network_m: The length of all the new lines connected to it, itself included. A short line in the middle of
            a new estate takes some credit from the rest, but a dead end takes none.
        links: The number of places where those lines meet mapped streets.
        loose_ends: How many of the line's two ends meet nothing.
        share_beside: The share of the line that lies close to a mapped street.

    A clear street between two mapped ones ranks far above a faint spur:

    >>> street = dict(probability=0.98, length_m=150, network_m=150, links=2, loose_ends=0, share_beside=0.2)
    >>> spur = dict(probability=0.85, length_m=40, network_m=40, links=1, loose_ends=1, share_beside=0.3)
    >>> round(new_road_confidence(**street), 2), round(new_road_confidence(**spur), 2)
    (0.83, 0.19)
    """
    credited_m = length_m if loose_ends else (length_m + network_m) / 2
    log_odds = (
        _PER_PROBABILITY * (probability - _NEUTRAL_PROBABILITY)
        + _PER_LOG_LENGTH * np.log(min(credited_m, _LONG_ENOUGH_M) / _NEUTRAL_LENGTH_M)
        + _PER_LINK * min(links, _ENOUGH_LINKS)
        + _PER_LOOSE_END * loose_ends
        + _PER_SHARE_BESIDE * max(share_beside - _HARMLESS_SHARE_BESIDE, 0)
    )
    return float(1 / (1 + np.exp(-log_odds)))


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
