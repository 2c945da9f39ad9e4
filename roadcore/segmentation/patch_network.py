"""A classifier of 8 by 8 pixel patches, learnt from a scene's own OSM (Manandhar et al. 2019).

The paper's five poolings do not fit 8 by 8 pixels, so there is one, as its 1024 inputs imply. Its constant
initial weights and rate of 0.1 do not train, so the usual ones are used.
"""

import cv2
import numpy as np
import torch
from torch import nn

from roadcore.arrays import Array

_SIDE, _STEP = 8, 4


def patch_network() -> nn.Sequential:
    """Return the untrained network."""
    layers: list[nn.Module] = []
    for cin, cout, kernel in ((3, 8, 5), (8, 8, 3), (8, 16, 3), (16, 32, 3), (32, 64, 3)):
        layers += [nn.Conv2d(cin, cout, kernel, padding="same"), nn.ReLU()]
    return nn.Sequential(*layers, nn.MaxPool2d(2), nn.Flatten(), nn.Linear(1024, 64), nn.ReLU(), nn.Linear(64, 2))


def cut_patches(image: Array) -> Array:
    """Return a view of the image as overlapping patches: (row, column, band, 8, 8)."""
    return np.lib.stride_tricks.sliding_window_view(image, (_SIDE, _SIDE), (0, 1))[::_STEP, ::_STEP]


def patch_logits(net: nn.Module, patches: Array) -> torch.Tensor:
    """Return the logits of "no road" and "road" for each of some patches."""
    result: torch.Tensor = net((torch.from_numpy(np.ascontiguousarray(patches)).float() - 110) / 50)
    return result


def segment_by_patches(net: nn.Module, rgb: Array) -> Array:
    """Return road probability as both line and surface: (row, column, 2)."""
    height, width = rgb.shape[:2]
    patches = cut_patches(np.pad(rgb, ((2, 2 + -height % _STEP), (2, 2 + -width % _STEP), (0, 0)), mode="edge"))
    with torch.inference_mode():
        # Training saw as much road as not; real ground has far less, so the odds are lowered.
        chance = np.stack([(patch_logits(net, row).diff(dim=1)[:, 0] - 1.2).sigmoid().numpy() for row in patches])
    full = cv2.GaussianBlur(cv2.resize(chance, None, fx=_STEP, fy=_STEP), (0, 0), 1.5)[:height, :width]
    return np.repeat(full[..., None], 2, 2)
