"""Tensor voting: where the lines that we have say that a line should go on (Zhou, Sun and Fu 2019, section 2.4).

A point on a line votes, at each place ahead of it, for the direction in which the smoothest continuation would pass
there. Votes are symmetric 2 by 2 tensors, held as (..., 3) arrays of xx, xy and yy, and they add up. Where they agree
the sum is long and thin, a stick, and where they cross it is round, a ball. The paper encodes a line's normal and we
its tangent, which gives the same saliencies.
"""

from typing import NamedTuple

import numpy as np

from roadcore.arrays import Array
from roadcore.centerline.fast_marching import least_time_path
from roadcore.graph import polylines
from roadcore.probability import Patch

_SLOWEST = 0.01
"""Added to the speed, so that there is a path where no vote reaches."""


class Saliency(NamedTuple):
    """What the eigenvalues λ1 ≥ λ2 of summed votes say."""

    stick: Array
    """λ1 − λ2: how strongly a line passes here."""
    ball: Array
    """λ2: how strongly lines cross here."""


def stick_tensors(directions: Array) -> Array:
    """Return the tensors, (..., 3), of lines that run in some unit directions, (..., 2)."""
    x, y = directions[..., 0], directions[..., 1]
    return np.stack([x * x, x * y, y * y], -1)


def stick_votes(voters: Array, tangents: Array, receivers: Array, sigma: float, cone_deg: float = 45) -> Array:
    """Return the sum of the votes at each receiver, as (receiver, 3).

    A vote points along the circle that is tangent to the voter and passes through the receiver, and decays with
    that arc's length and curvature (Eq. 9).

    Args:
        voters: (voter, 2) points, in metres.
        tangents: The unit direction of the line at each voter.
        receivers: (receiver, 2) points.
        sigma: The distance at which a vote straight ahead falls to 1/e.
        cone_deg: The angle from the tangent at which a vote falls to nothing.

    >>> east, ahead_and_aside = np.array([[1.0, 0]]), np.array([[30.0, 0], [0, 30]])
    >>> saliency(stick_votes(np.zeros((1, 2)), east, ahead_and_aside, sigma=30)).stick.round(2).tolist()
    [0.37, 0.0]
    """
    offsets = receivers[None] - voters[:, None]
    along = np.einsum("vrk,vk->vr", offsets, tangents)
    across = np.einsum("vrk,vk->vr", offsets, polylines.left_of(tangents))
    chord = np.maximum(np.hypot(along, across), 1e-6)
    angle = np.arctan(across / np.where(along == 0, 1e-9, along))
    arc = chord / np.sinc(angle / np.pi)
    curvature = 2 * np.sin(angle) / chord
    c = -16 * np.log(0.1) * (sigma - 1) / np.pi**2  # the usual constant: the paper's logarithm takes in too much
    decay = np.exp(-(arc**2 + c * curvature**2) / sigma**2)
    # The paper's decay barely feels curvature at this scale, so a cosine falls to nothing at the edge of the cone.
    in_cone = np.cos(np.clip(np.degrees(angle) / cone_deg, -1, 1) * np.pi / 2)
    bearing = np.arctan2(tangents[:, 1], tangents[:, 0])[:, None] + 2 * angle
    votes = stick_tensors(np.stack([np.cos(bearing), np.sin(bearing)], -1))
    return np.asarray(((decay * in_cone)[..., None] * votes).sum(0))


def saliency(tensors: Array) -> Saliency:
    """Split tensors into their stick and ball parts (Eq. 8 and 10).

    >>> crossing = stick_tensors(np.eye(2)).sum(0)
    >>> [float(part) for part in saliency(crossing)]
    [0.0, 1.0]
    """
    xx, xy, yy = np.moveaxis(tensors, -1, 0)
    stick = np.hypot(xx - yy, 2 * xy)
    return Saliency(stick=stick, ball=(xx + yy - stick) / 2)


def salient_path(patch: Patch, ends: Array, tangents: Array, sigma: float) -> Array | None:
    """March between two map points at the fourth power of the stick saliency that they cast (Eq. 11).

    `ends` is (2, 2). `tangents` has a row for each end that votes: the first only, or both.
    """
    rows, cols = np.indices(patch.valid.shape)
    receivers = patch.to_map(np.column_stack([cols.ravel(), rows.ravel()]))
    votes = stick_votes(ends[: len(tangents)], tangents, receivers, sigma)
    stick = saliency(votes).stick.reshape(rows.shape)
    start, end = patch.to_pixel(ends)
    path = least_time_path((stick / stick.max()) ** 4 + _SLOWEST, start, end, patch.valid)
    return None if path is None else patch.to_map(path)
