"""A small network that finds both kerbs in a straightened strip of road.

It is our own, and the default. It gives each kerb's place as a distribution, so a strip that is hidden by trees can
say that it does not know. `roadcore.training.widths` trains it.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from roadcore.arrays import Array
from roadcore.segmentation.runtime import ModelFile, forward_pass
from roadcore.segmentation.weights import SHIPPED
from roadcore.width.estimates import RoadWidth
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS

if TYPE_CHECKING:
    from roadcore.segmentation.exporting import Blueprint

EDGES = OFFSETS[COLUMNS // 2 :]
"""The distances from the line at which a kerb may be found."""
WIDTHS = (np.arange(COLUMNS - 1) + 1) * ACROSS_M
"""The widths that two of `EDGES` can add up to."""
_BATCH = 32
"""So many strips stay in the processor's cache."""
_LEAST_PROBABILITY = 1e-3
"""No one strip, as under a tree, can rule a place out."""
_LEAST_VARIANCE = 0.02
"""Added to the variance of each strip's log width, so that no one strip outweighs the rest. Set by hand."""
_UNEVEN_M, _UNEVEN_SHARE = 2.0, 0.2
"""The two kerbs' distances from the line seldom differ by more than this, plus this share of the width. Chosen on
training pictures, with their lines both in place and 1.5 m off."""
_WIDTH_OF_PAIR = np.add.outer(np.arange(len(EDGES)), np.arange(len(EDGES)))
"""For each pair of a right and a left kerb among `EDGES`, the index of their width in `WIDTHS`."""
_UNEVENNESS = np.subtract.outer(EDGES, EDGES) / (_UNEVEN_M + _UNEVEN_SHARE * WIDTHS[_WIDTH_OF_PAIR])
_PAIR_ODDS = (1 + _UNEVENNESS**2) ** -1.5
"""Student's t with two degrees of freedom. Its long tails let two plain kerbs stand, however far off the line is."""


def _build(weights: Path) -> "Blueprint":
    from roadcore.width.kerb_network import kerb_blueprint

    return kerb_blueprint(weights)


def kerb_probabilities(rgb: Array, precision: str = "auto") -> Array:
    """Return the probability of each kerb at each of `EDGES`, as (strip, 2, edge): the right kerb, then the left.

    `rgb` is (strip, row, column, 3) from 0 to 255.
    """
    forward = forward_pass(ModelFile(SHIPPED / "cross_section.safetensors", _build), precision)
    strips = np.ascontiguousarray(rgb, np.uint8)
    return np.concatenate([forward(strips[first : first + _BATCH]) for first in range(0, len(strips), _BATCH)])


def quantiles(probabilities: Array, values: Array, shares: tuple[float, ...]) -> Array:
    """Return quantiles of a distribution over evenly spaced values."""
    return np.interp(shares, probabilities.cumsum() / probabilities.sum(), values + ACROSS_M / 2)


def middle_offsets(probabilities: Array) -> Array:
    """Return how far left of the line the middle between the kerbs lies in each strip, from `kerb_probabilities`."""
    right_m, left_m = (probabilities @ EDGES).T
    return np.asarray((left_m - right_m) / 2)


def _width_odds(right: Array, left: Array) -> Array:
    """Return the odds of each of `WIDTHS`, from those of each kerb at each of `EDGES`.

    The line runs near the road's middle. So where one kerb is lost in shade, the other tells roughly where it is.
    """
    pairs = np.outer(right, left) * _PAIR_ODDS
    return np.bincount(_WIDTH_OF_PAIR.ravel(), pairs.ravel())


def pooled_width(probabilities: Array) -> RoadWidth:
    """Pool the `kerb_probabilities` of a road's strips: each kerb is where it is likeliest along the whole street.

    The strips' chances are multiplied, so a kerb that shows all along beats a marking that shows here and there, and
    each side may be clear in different strips. The spread is that of the strips' own widths around the result, in
    which sure strips count for more.

    >>> sure = np.array([EDGES == 3.25, EDGES == 4.75], float)
    >>> vague = np.full(sure.shape, 1 / len(EDGES))
    >>> round(pooled_width(np.array([sure, vague, vague])).width_m)
    8
    """
    # Strips of one road share their errors, so together they weigh only as much as the fourth root of their number.
    log_odds = np.log(probabilities + _LEAST_PROBABILITY).mean(0) * len(probabilities) ** 0.25
    odds = np.exp(log_odds)
    right, left = odds - 0.999 * odds.min(1, keepdims=True)  # what every place has is no sign of a kerb
    (width_m,) = quantiles(_width_odds(right, left), WIDTHS, (0.5,))

    widths = np.array([np.convolve(*kerbs) for kerbs in probabilities])  # the distribution of their sum, over WIDTHS
    mean = widths @ np.log(WIDTHS)
    variance = widths @ np.log(WIDTHS) ** 2 - mean**2
    low, high = quantiles((1 / (variance + _LEAST_VARIANCE)) @ widths, WIDTHS, (0.16, 0.84))  # a deviation each way
    return RoadWidth(float(width_m), float(np.log(max(high, width_m) / min(low, width_m)) / 2))
