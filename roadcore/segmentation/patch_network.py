"""A classifier of 8 by 8 pixel patches, learnt from a scene's own OSM (Manandhar et al. 2019, section 3.2.1).

The paper's five poolings do not fit 8 by 8 pixels, so there is one, as its 1024 inputs imply. Its constant
initial weights and rate of 0.1 do not train, so the usual ones are used.
"""

import cv2
import numpy as np
import torch
from torch import nn

from roadcore.arrays import Array

_SIDE, _STEP = 8, 4
_MARGIN = (_SIDE - _STEP) // 2
"""A patch speaks for the 4 by 4 pixels in its middle, and sees this many more on each side."""
_GREY_MEAN, _GREY_SPREAD = 110, 50
_PRIOR_LOG_ODDS = -1.2
"""Training sees as much road as not, and real ground has far less, so the odds are lowered. Set by hand."""


def patch_network() -> nn.Sequential:
    """Return the untrained network."""
    layers: list[nn.Module] = []
    for cin, cout, kernel in ((3, 8, 5), (8, 8, 3), (8, 16, 3), (16, 32, 3), (32, 64, 3)):
        layers += [nn.Conv2d(cin, cout, kernel, padding="same"), nn.ReLU()]
    return nn.Sequential(*layers, nn.MaxPool2d(2), nn.Flatten(), nn.Linear(1024, 64), nn.ReLU(), nn.Linear(64, 2))


def cut_patches(image: Array) -> Array:
    """Return a view of the image as overlapping patches: (row, column, band, 8, 8).

    >>> cut_patches(np.zeros((16, 20, 3))).shape
    (3, 4, 3, 8, 8)
    """
    return np.lib.stride_tricks.sliding_window_view(image, (_SIDE, _SIDE), (0, 1))[::_STEP, ::_STEP]


def patch_logits(net: nn.Module, patches: Array) -> torch.Tensor:
    """Return the logits of "no road" and "road" for each of some patches."""
    pixels = torch.from_numpy(np.ascontiguousarray(patches)).float()
    result: torch.Tensor = net((pixels - _GREY_MEAN) / _GREY_SPREAD)
    return result


def _road_probabilities(net: nn.Module, patches: Array) -> Array:
    with torch.inference_mode():
        no_road, road = patch_logits(net, patches).T
        return np.asarray((road - no_road + _PRIOR_LOG_ODDS).sigmoid().numpy())


def segment_by_patches(net: nn.Module, rgb: Array) -> Array:
    """Return the road probability of (row, column, 3) RGB at 1 m, as both line and surface: (row, column, 2)."""
    height, width = rgb.shape[:2]
    padding = ((_MARGIN, _MARGIN + -height % _STEP), (_MARGIN, _MARGIN + -width % _STEP), (0, 0))
    patches = cut_patches(np.pad(rgb, padding, mode="edge"))
    coarse = np.stack([_road_probabilities(net, row) for row in patches])
    probability = cv2.GaussianBlur(cv2.resize(coarse, None, fx=_STEP, fy=_STEP), (0, 0), 1.5)
    return np.repeat(probability[:height, :width, None], 2, 2)
