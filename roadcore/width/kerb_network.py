"""The network behind `cross_section`."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from roadcore.segmentation.exporting import Blueprint
from roadcore.segmentation.weights import load_into
from roadcore.width.strips import COLUMNS, ROWS

_GLARE = 8
"""Grey levels that are added before taking a logarithm, so that the noise in black is not read as contrast."""
_BESIDE_COLUMNS = 7


def _unit(cin: int, cout: int, rows: int, dilation: int = 1) -> nn.Sequential:
    conv = nn.Conv2d(cin, cout, (rows, 3), (1 + rows // 2, 1), (rows // 2, dilation), (1, dilation), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(cout), nn.ReLU(inplace=True))


class CrossSectionNet(nn.Module):
    """Maps strips (n, 3, rows, columns) in 0..255 to logits (n, 2, edges): the right kerb, then the left.

    Rows are pooled before the kerbs are sought, so a car, a tree or a side road covers only some of the strip.
    """

    def __init__(self) -> None:
        super().__init__()
        self.along = nn.Sequential(_unit(10, 16, 3), _unit(16, 24, 3), _unit(24, 32, 3))
        self.squeeze = _unit(64, 48, 1)
        self.across = nn.ModuleList(_unit(48, 48, 1, rate) for rate in (2, 4, 8, 16, 1))
        self.head = nn.Conv2d(48, 2, 1)

    def forward(self, strips: Tensor) -> Tensor:
        middle = COLUMNS // 2
        # Ten planes go in: the colours, their difference from the road's own, their ratio to those beside them, and
        # each column's place. The ratio is the same in shade as in the sun.
        road = strips[..., middle - 3 : middle + 3].mean(3, keepdim=True)
        contrast = strips[..., middle - 24 : middle + 24].std((1, 2, 3), keepdim=True) + 8
        place = torch.linspace(-2, 2, COLUMNS, device=strips.device).expand_as(strips[:, :1])
        light = (strips + _GLARE).log()
        beside = nn.functional.avg_pool2d(
            light, (1, _BESIDE_COLUMNS), stride=1, padding=(0, _BESIDE_COLUMNS // 2), count_include_pad=False
        )
        x = torch.cat([(strips - 120) / 64, (strips - road) / contrast, 8 * (light - beside), place], 1)
        x = self.along(x.to(self.head.weight.dtype, memory_format=torch.channels_last))
        x = self.squeeze(torch.cat([x.mean(2, keepdim=True), x.amax(2, keepdim=True)], 1))
        for layer in self.across:
            x = x + layer(x)
        logits = self.head(x)[:, :, 0].float()
        return torch.stack([logits[:, 0, :middle].flip(1), logits[:, 1, middle:]], 1)


class _KerbProbabilities(nn.Module):
    """Maps bytes, (strip, row, column, band), to the probability of each kerb at each edge."""

    def __init__(self, net: CrossSectionNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, rgb: Tensor) -> Tensor:
        probabilities: Tensor = self.net(rgb.permute(0, 3, 1, 2).float()).softmax(2)
        return probabilities


def kerb_blueprint(net: CrossSectionNet | Path) -> Blueprint:
    """Make a network, or a model file, ready to run."""
    if isinstance(net, Path):
        weights, net = net, CrossSectionNet()
        load_into(net, weights, "cross_section")
    return Blueprint(_KerbProbabilities(net), [np.zeros((2, ROWS, COLUMNS, 3), np.uint8)], free_axes=(0,))
