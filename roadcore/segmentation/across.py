"""Reads the evidence on and beside mapped lines, which may lie a few metres off their roads."""

import numpy as np

from roadcore.arrays import Array
from roadcore.graph.polylines import Stations, left_of
from roadcore.segmentation.evidence import Evidence

_LEFTWARD_M = np.array([0, -3, 3, -6, 6])


def look_across(evidence: Evidence, along: Stations) -> Array:
    """Return the evidence at stations and to both sides, as (offset, station, plane). The line itself comes first."""
    points = along.xy + _LEFTWARD_M[:, None, None] * left_of(along.tangent)
    return evidence.sample(points.reshape(-1, 2)).reshape(len(_LEFTWARD_M), -1, 3)
