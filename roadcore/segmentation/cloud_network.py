"""The cloud network: a tiny U-Net that tells from colour and detail, at 4 m, whether the ground can be seen."""

from functools import cache

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from roadcore.arrays import Array, Mask
from roadcore.segmentation.network import conv_unit
from roadcore.segmentation.weights import CLOUD_MODEL, load_into

_CELL_PX = 4
"""The network reads a summary of each square of this many metres, which is what makes it cheap."""
_STRIDE_PX = 32
"""The sides of an image must be multiples of this."""
_FEATURES = 7
_LEAST_DETAIL = 0.3
"""In grey levels. Less than this is rounding, and means no more than none at all."""


def cell_features(rgb: Array, valid: Mask) -> Array:
    """Summarise 8-bit RGB at 1 m as (row, column, feature), with a row and a column for every 4 m.

    The features are the three mean colours, the detail at about 2 m and at about 6 m, the strongest edge, and the share
    of valid pixels. Detail is on a logarithmic scale, as cloud weakens it by a factor.
    """
    size = (rgb.shape[1] // _CELL_PX, rgb.shape[0] // _CELL_PX)

    def by_cell(pixels: Array) -> Array:
        return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)

    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    smooth = cv2.GaussianBlur(grey, (3, 3), 0)
    fine = cv2.absdiff(grey, smooth)
    coarse = cv2.absdiff(smooth, cv2.blur(smooth, (5, 5)))
    strongest = cv2.dilate(coarse, np.ones((_CELL_PX, _CELL_PX), np.uint8))[2::_CELL_PX, 2::_CELL_PX]
    details = np.log(np.dstack([by_cell(fine), by_cell(coarse), strongest]) + np.float32(_LEAST_DETAIL))
    colours = (by_cell(rgb) - np.float32(128)) / 64
    return np.dstack([colours, details, by_cell(valid.astype(np.float32))])


class CloudNet(nn.Module):
    """Maps `cell_features`, (image, feature, row, column), to two logits for every 8 m.

    The first says that the ground is hidden. The second is the cloud's opacity, which only training reads. The network
    sees about 250 m each way, since a patch of cloud and one of snow or sand differ mostly in how they end.

    >>> CloudNet().eval()(torch.zeros(1, 7, 16, 24)).shape
    torch.Size([1, 2, 8, 12])
    """

    def __init__(self) -> None:
        super().__init__()
        self.at_8_m = nn.Sequential(conv_unit(_FEATURES, 16, stride=2), conv_unit(16, 16))
        self.at_16_m = nn.Sequential(conv_unit(16, 32, stride=2), conv_unit(32, 32))
        self.at_32_m = conv_unit(32, 48, stride=2)
        self.context = nn.ModuleList(conv_unit(48, 48, dilation=rate) for rate in (1, 2, 4))
        self.from_32_m, self.back_at_16_m = nn.Conv2d(48, 32, 1), conv_unit(32, 32)
        self.from_16_m, self.back_at_8_m = nn.Conv2d(32, 16, 1), conv_unit(16, 16)
        self.head = nn.Conv2d(16, 2, 1)

    def forward(self, features: Tensor) -> Tensor:
        fine = self.at_8_m(features)
        middle = self.at_16_m(fine)
        coarse = self.at_32_m(middle)
        for layer in self.context:
            coarse = coarse + layer(coarse)
        middle = self.back_at_16_m(middle + _doubled(self.from_32_m(coarse)))
        fine = self.back_at_8_m(fine + _doubled(self.from_16_m(middle)))
        logits: Tensor = self.head(fine)
        return logits


def _doubled(planes: Tensor) -> Tensor:
    return functional.interpolate(planes, scale_factor=2.0, mode="bilinear")


@cache
def _shipped() -> CloudNet:
    net = CloudNet()
    load_into(net, CLOUD_MODEL, "cloud")
    return net.eval()


def hidden_chance(rgb: Array, valid: Mask) -> Array:
    """Return the shipped network's chance that the ground is hidden, for every 8 m from an image's top left corner.

    It always runs on the processor and in full precision, so that the covered ground is the same on every machine.
    """
    padding = (0, -rgb.shape[0] % _STRIDE_PX, 0, -rgb.shape[1] % _STRIDE_PX)
    padded = (cv2.copyMakeBorder(plane, *padding, cv2.BORDER_REFLECT) for plane in (rgb, valid.view(np.uint8)))
    with torch.inference_mode():
        features = torch.from_numpy(cell_features(*padded)).permute(2, 0, 1)[None]
        is_valid = functional.avg_pool2d(features[:, -1:], 2)[0, 0] > 0  # it never learnt what to say of no data
        return np.asarray((_shipped()(features)[0, 0].sigmoid() * is_valid).numpy())
