"""Tensor voting: where the lines that we have say that a line should go on (Zhou, Sun and Fu 2019)."""

import numpy as np

from roadcore.arrays import Array
from roadcore.centerline.marching import least_time_path
from roadcore.graph import polylines
from roadcore.segmentation.evidence import Patch


def stick_votes(voters: Array, tangents: Array, receivers: Array, sigma: float, cone_deg: float = 45) -> Array:
    """Return, for each receiver, the sum of the voters' stick tensors as (xx, xy, yy).

    A vote points along the circle that is tangent to the voter and passes through the receiver, and decays with
    that arc's length and curvature.
    """
    offsets = receivers[None] - voters[:, None]
    along = np.einsum("vrk,vk->vr", offsets, tangents)
    across = np.einsum("vrk,vk->vr", offsets, polylines.left_of(tangents))
    chord = np.maximum(np.hypot(along, across), 1e-6)
    angle = np.arctan(across / np.where(along == 0, 1e-9, along))
    arc, curvature = chord / np.sinc(angle / np.pi), 2 * np.sin(angle) / chord
    c = -16 * np.log(0.1) * (sigma - 1) / np.pi**2
    # The paper's decay barely feels curvature at this scale, so a cosine falls to nothing at the edge of the cone.
    strength = np.exp(-(arc**2 + c * curvature**2) / sigma**2) * np.cos(
        np.clip(np.degrees(angle) / cone_deg, -1, 1) * np.pi / 2
    )
    direction = np.arctan2(tangents[:, 1], tangents[:, 0])[:, None] + 2 * angle
    x, y = np.cos(direction), np.sin(direction)
    return np.stack([(strength * part).sum(0) for part in (x * x, x * y, y * y)], -1)


def saliency(tensors: Array) -> tuple[Array, Array]:
    """Return stick saliency (λ1 − λ2: a line) and ball saliency (λ2: a crossing)."""
    xx, xy, yy = np.moveaxis(tensors, -1, 0)
    stick = np.hypot(xx - yy, 2 * xy)
    return stick, (xx + yy - stick) / 2


def salient_path(patch: Patch, ends: Array, tangents: Array, sigma: float) -> Array | None:
    """March between two map points through the stick saliency that they cast."""
    rows, cols = np.indices(patch.valid.shape)
    receivers = patch.to_map(np.column_stack([cols.ravel(), rows.ravel()]))
    stick = saliency(stick_votes(ends[: len(tangents)], tangents, receivers, sigma))[0].reshape(rows.shape)
    start, end = patch.to_pixel(ends)
    path = least_time_path((stick / stick.max()) ** 4 + 0.01, start, end, patch.valid)
    return None if path is None else patch.to_map(path)
