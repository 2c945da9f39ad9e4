"""Joins along the quickest path over probability and colour, judged by the evidence on that path."""

import numpy as np

from roadcore.arrays import Array
from roadcore.centerline.marching import least_time_path
from roadcore.gaps.candidates import Candidate
from roadcore.graph import polylines
from roadcore.segmentation.evidence import SHADOW, VEGETATION, Patch

WEIGHTS = np.array([5.08, -0.39, -0.19, 1.57, 0.03, -1.07, 1.42, 0.29, 0.54, -0.38])
"""A logistic model over `describe`, fitted on training tiles by `benchmarks/fit_gaps.py`."""

_FAINTEST = 0.01
_BLIND_M = 12


def _likeness(patch: Patch, candidate: Candidate) -> Array:
    """Return how like the road at the gap's ends each pixel's colour is, from 0 to 1."""
    assert patch.rgb is not None  # noqa: S101
    back = candidate.ends[0] - np.arange(6)[:, None] * candidate.outward[0]
    road = np.median(patch.at(patch.rgb, np.vstack([back, candidate.ends[[1, 1, 1]]])), 0).astype(np.float32)
    return np.asarray(np.exp(np.abs(patch.rgb - road) @ np.full(3, -1 / 90, np.float32)))


def geodesic_path(patch: Patch, candidate: Candidate) -> Array | None:
    """Return the quickest path across a gap. Where the image says nothing, it is straight."""
    start, end = patch.to_pixel(candidate.ends)
    speed = np.minimum(patch.line, 0.7) * (0.7 + 0.3 * _likeness(patch, candidate)) + 0.02
    path = least_time_path(speed, start, end, patch.valid)
    return None if path is None else patch.to_map(path)


def is_hopeless(patch: Patch, candidate: Candidate) -> bool:
    """Tell, without marching, that any path would cross more than a few metres with no sign of a road."""
    across = polylines.unit(candidate.ends[1] - candidate.ends[0])
    rows, cols = np.nonzero(patch.line > _FAINTEST)
    along = (patch.to_map(np.column_stack([cols, rows])) - candidate.ends[0]) @ across
    seen = np.unique(np.concatenate([[0, candidate.length_m], along.clip(0, candidate.length_m)]))
    return bool(np.diff(seen).max() > _BLIND_M)


def describe(patch: Patch, candidate: Candidate, path: Array) -> Array:
    """Return the features by which a join is judged."""
    chance, cover = patch.at(patch.line, path), patch.at(patch.cover, path)
    doubt = -np.log(np.maximum(chance, 0.004))
    return np.array([
        1.0,
        np.log(len(path)),
        np.log1p(doubt.sum()),
        -doubt.mean(),
        -doubt.max(),
        candidate.turn_deg / 45,
        len(candidate.outward) - 1,
        np.isin(cover, (VEGETATION, SHADOW)).mean(),
        patch.at(_likeness(patch, candidate), path).mean(),
        np.log(min(candidate.stem_m, 150) / 50),
    ])  # fmt: skip


def support(patch: Patch, candidate: Candidate, path: Array) -> float:
    """Return the chance that a path is a road. It is 0 across open ground that shows no sign of one."""
    blind = (patch.at(patch.line, path) < _FAINTEST) & ~np.isin(patch.at(patch.cover, path), (VEGETATION, SHADOW))
    if blind.sum() > _BLIND_M / 2:
        return 0.0
    return float(1 / (1 + np.exp(-WEIGHTS @ describe(patch, candidate, path))))
