"""Network completion by distance, edges and superpixels crossed (Manandhar et al. 2019)."""

import cv2
import numpy as np
from skimage.segmentation import slic

from roadcore.arrays import Array
from roadcore.gaps.candidates import Candidate
from roadcore.segmentation.evidence import SHADOW, VEGETATION, Patch

_PROBABLE = 0.4
_SHARPEST_DEG = 35


def completion_score(patch: Patch, candidate: Candidate, path: Array) -> float:
    """Score a straight join so that the cheapest ranks first. 0 refuses it.

    A join must run under vegetation or shadow or over probable road, and must not turn sharply: the paper leaves
    that check open.
    """
    assert patch.rgb is not None  # noqa: S101
    explained = np.isin(patch.at(patch.cover, path), (VEGETATION, SHADOW)) | (patch.at(patch.line, path) > _PROBABLE)
    if candidate.turn_deg > _SHARPEST_DEG or explained.mean() < 0.8:
        return 0.0
    edges = cv2.dilate(cv2.Canny(patch.rgb, 120, 240), np.ones((2, 2), np.uint8))
    superpixels = slic(patch.rgb, n_segments=max(patch.valid.size // 100, 2), max_num_iter=4)
    edges_crossed = np.count_nonzero(np.diff(patch.at(edges, path).astype(int)) > 0)
    return 1 / (candidate.length_m + edges_crossed + len(np.unique(patch.at(superpixels, path))))
