"""Estimates a total from the count of all the ground and the truth on some plots.

The estimate is the truth on the checked plots, plus the count on the rest, plus the error that the plots predict for
the rest. It is a regression estimator, weighted by each plot's chance of being drawn, so it needs no model of the
errors to be right on average. A good count only makes it more precise.

Cells with far less street than expected are estimated apart, as their errors are rare and large.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from roadcore.arrays import Array, Mask

FEWEST_PLOTS = 5
_CONFIDENCE = 0.95
_SLOPE_RESTRAINT = 5
"""The slope of the error on the count is held towards 0 as if by this many plots, so that a few cannot swing it."""
_UNSEEN_ERROR = 0.35
"""The interval allows for one more plot that is wrong by this share of a usual one's amount.

Without it, a sample that happens to show no error would claim that there is none anywhere.
"""
_LEAST_SHORTFALL = 0.25
"""A cell is sparse if it seems to lack more than this share of its own amount, and of a usual cell's."""
_MOST_SHORTENING = 0.5
"""In standard deviations. Where some cells seem to lack street, the errors are known to be skewed upward, so the lower
side is shortened as the upper is lengthened. The skew of a few plots is too rough to be followed further than this."""
_OTHER_KIND = 1.0
"""The interval allows for one more sparse plot whose error is off by this share of what it seems to lack."""
_SETTLEMENT, _MISSED_DRAWS = 2.0, 2.5
"""A hidden settlement is taken to add this many usual cells' amount. Cells that would on average give this many plots
give none in one draw of twelve, so the interval reaches as far as if there were that many."""


class _Cells(NamedTuple):
    """For each cell: its count, what it seems to lack, its weight, its chance and, if it is a plot, its error."""

    counted: Array
    lacking: Array
    weights: Array
    probabilities: Array
    errors: Array
    is_plot: Mask

    def where(self, chosen: Mask) -> "_Cells":
        return _Cells(*(values[chosen] for values in self))


class _Part(NamedTuple):
    """The error of the count in some of the cells, with its variance, its third moment and its degrees of freedom."""

    error: float
    variance: float
    third_moment: float
    freedom: float


class Interval(NamedTuple):
    """An estimate, and the ends of its 95% interval."""

    estimate: float
    low: float
    high: float


def inclusion_probabilities(weights: Array, plots: int) -> Array:
    """Return each cell's chance of being among so many plots: in step with its weight, but never above 1.

    >>> inclusion_probabilities(np.array([6.0, 1, 1, 2]), 2).tolist()
    [1.0, 0.25, 0.25, 0.5]
    """
    is_sure = np.zeros(len(weights), bool)
    while not is_sure.all():
        probabilities = np.where(is_sure, 1, weights * (plots - is_sure.sum()) / weights[~is_sure].sum())
        if probabilities.max() <= 1:
            return probabilities
        is_sure |= probabilities >= 1
    return np.ones(len(weights))


def estimate_total(
    counted: Array,
    weights: Array,
    plots: Array,
    found: Array,
    lacking: Array,
    *,
    may_hide_settlements: bool = True,
) -> Interval | None:
    """Estimate the true total of an amount, or return None if the plots are too few.

    Args:
        counted: The amount that the run has in each cell of the ground.
        weights: Each cell's weight in the draw.
        plots: The positions of the cells that were checked.
        found: The true amount in each of those.
        lacking: What each cell seemed to lack before any was checked.
        may_hide_settlements: Whether a cell that looks ordinary might hold a settlement that no source shows.
    """
    is_plot = np.isin(np.arange(len(counted)), plots)
    if is_plot.all():
        return Interval(*[float(found.sum())] * 3)
    if len(plots) < FEWEST_PLOTS:
        return None
    errors = np.zeros(len(counted))
    errors[plots] = found - counted[plots]
    usual = max(np.maximum(found, counted[plots]).mean(), counted.mean())
    probabilities = inclusion_probabilities(weights, len(plots))
    is_sparse = lacking > _LEAST_SHORTFALL * np.maximum(counted, usual)
    if (is_plot & ~is_sparse).sum() < FEWEST_PLOTS:  # too few for a part of their own
        is_sparse[:] = False

    cells = _Cells(counted, lacking, weights, probabilities, errors, is_plot)
    parts = [_of_ordinary_cells(cells.where(~is_sparse), usual), _of_sparse_cells(cells.where(is_sparse))]
    estimate = counted.sum() + sum(part.error for part in parts)
    deviation = np.sqrt(sum(part.variance for part in parts))
    quantile = stdtrit(max(sum(part.freedom for part in parts), 1), (1 + _CONFIDENCE) / 2)
    # Errors are skewed, as a few plots hold most of them. The first term of the Edgeworth series lengthens that side.
    skewness = sum(part.third_moment for part in parts) / max(deviation**3, 1e-30)
    lean = skewness * (2 * ndtri((1 + _CONFIDENCE) / 2) ** 2 + 1) / 6
    below = (quantile - min(lean, _MOST_SHORTENING if is_sparse.any() else 0)) * deviation
    above = (quantile + max(lean, 0)) * deviation
    if may_hide_settlements:
        unchecked_for_each = (~is_plot & ~is_sparse).sum() / (is_plot & ~is_sparse).sum()
        above = np.hypot(above, _MISSED_DRAWS * _SETTLEMENT * usual * unchecked_for_each)
    return Interval(*(float(max(value, found.sum())) for value in (estimate, estimate - below, estimate + above)))


def _of_ordinary_cells(cells: _Cells, usual: float) -> _Part:
    """Regress the plots' errors on their weights and counts, and judge the fit by leaving out each plot in turn."""
    counted, _, weights, probabilities, errors, is_plot = cells
    predictors, own_errors = _predictors(counted, weights), errors[is_plot]
    others_stood_for = np.maximum(1 / probabilities[is_plot] - 1, 1e-3)
    fit = _fit(predictors[is_plot], others_stood_for / weights[is_plot])
    reach = predictors[~is_plot].sum(0) @ fit  # how many times over each plot's error is added for the rest

    leverage = np.einsum("ij,ji->i", predictors[is_plot], fit).clip(max=0.9)
    left_out_errors = (own_errors - predictors[is_plot] @ fit @ own_errors) / (1 - leverage)
    spread = np.maximum(reach * (reach + 1), 0)
    return _Part(
        error=own_errors.sum() + reach @ own_errors,
        variance=spread @ left_out_errors**2 + spread.mean() * (_UNSEEN_ERROR * usual) ** 2,
        third_moment=(spread * (2 * reach + 1)) @ left_out_errors**3,
        freedom=is_plot.sum() - leverage.sum(),
    )


def _of_sparse_cells(cells: _Cells) -> _Part:
    """Take the plots' errors as a multiple of what they seem to lack, and apply that to the rest.

    Each such cell is empty in truth or holds a settlement, and a few plots may all be of one kind. So the spread of
    the multiple is never taken for less than if one more plot had been of the other.
    """
    _, lacking, _, probabilities, errors, is_plot = cells
    if is_plot.all():
        return _Part(errors.sum(), 0, 0, 0)
    rest, multiples = lacking[~is_plot].sum(), errors[is_plot] / lacking[is_plot]
    say = lacking[is_plot] * np.maximum(1 / probabilities[is_plot] - 1, 1e-3)
    say = say / max(say.sum(), 1e-30)
    multiple = say @ multiples
    plots = 1 / (say**2).sum() if is_plot.any() else 0  # as many as would tell as much, were their chances equal
    off = multiples - multiple
    spread = (plots * say @ off**2 + _OTHER_KIND**2) / max(plots, 1)
    variance = spread * (rest**2 / max(plots, 1) + (lacking[~is_plot] ** 2).sum())
    return _Part(errors.sum() + multiple * rest, variance, rest**3 * (say**3) @ off**3, max(plots - 1, 0))


def _predictors(counted: Array, weights: Array) -> Array:
    """Return (cell, 2): the weight, and how far the count stands above or below what is usual for that weight."""
    excess = counted / weights - counted.sum() / weights.sum()
    scale = np.sqrt(np.average(excess**2, weights=weights))
    return np.column_stack([weights, weights * excess / max(scale, 1e-12)])


def _fit(predictors: Array, importance: Array) -> Array:
    """Return the (2, plot) matrix that turns the plots' errors into the coefficients of the predictors."""
    weighted = predictors.T * importance
    normal = weighted @ predictors
    normal[1, 1] += _SLOPE_RESTRAINT * normal[0, 0] / len(predictors)
    return np.asarray(np.linalg.solve(normal, weighted))


def plots_needed(interval: Interval, plots: int, cells: int, precision: float) -> int:
    """Return about how many more plots would bring the longer side of the interval down to a share of the estimate.

    >>> plots_needed(Interval(10, 8, 12), plots=20, cells=10_000, precision=0.1)
    60
    """
    excess = (
        max(interval.high - interval.estimate, interval.estimate - interval.low)
        / max(precision * interval.estimate, 1e-12)
    ) ** 2
    if excess <= 1:
        return 0
    return int(np.ceil(1 / ((1 / plots - 1 / cells) / excess + 1 / cells))) - plots
