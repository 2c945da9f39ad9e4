"""The cloud network: a tiny U-Net that tells from colour and detail, at 4 m, whether the ground can be seen."""

from pathlib import Path

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from roadcore.segmentation.cloud import FEATURES
from roadcore.segmentation.exporting import Blueprint
from roadcore.segmentation.network import conv_unit
from roadcore.segmentation.weights import load_into


class CloudNet(nn.Module):
    """Maps `cell_features`, (image, feature, row, column), to two logits for every 8 m.

    The first says that the ground is hidden. The second is the cloud's opacity, which only training reads. The network
    sees about 250 m each way, since a patch of cloud and one of snow or sand differ mostly in how they end.

    >>> import torch
    >>> CloudNet().eval()(torch.zeros(1, 7, 16, 24)).shape
    torch.Size([1, 2, 8, 12])
    """

    def __init__(self) -> None:
        super().__init__()
        self.at_8_m = nn.Sequential(conv_unit(FEATURES, 16, stride=2), conv_unit(16, 16))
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


class _Hidden(nn.Module):
    """Maps (image, row, column, feature) to the chance that the ground is hidden. Of no data it says nothing."""

    def __init__(self, net: CloudNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, cells: Tensor) -> Tensor:
        features = cells.permute(0, 3, 1, 2)
        is_valid = functional.avg_pool2d(features[:, -1:], 2)[:, 0] > 0
        probability: Tensor = self.net(features)[:, 0].sigmoid() * is_valid.float()
        return probability


def cloud_blueprint(weights: Path) -> Blueprint:
    """Load a cloud model."""
    net = CloudNet()
    load_into(net, weights, "cloud")
    return Blueprint(_Hidden(net), [np.zeros((1, 16, 16, FEATURES), np.float32)], free_axes=(1, 2))
