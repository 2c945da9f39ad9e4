"""A small network that finds both kerbs in a straightened strip of road."""

from functools import cache

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor, nn

from roadcore.arrays import Array
from roadcore.segmentation.predict import best_device, fused
from roadcore.segmentation.weights import SHIPPED, load_into
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS

EDGES = OFFSETS[COLUMNS // 2 :]
"""The distances from the line at which a kerb may be found."""
WIDTHS = (np.arange(COLUMNS - 1) + 1) * ACROSS_M


def _unit(cin: int, cout: int, rows: int, dilation: int = 1) -> nn.Sequential:
    conv = nn.Conv2d(cin, cout, (rows, 3), (1 + rows // 2, 1), (rows // 2, dilation), (1, dilation), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(cout), nn.ReLU(inplace=True))


class CrossSectionNet(nn.Module):
    """Maps strips (n, 3, rows, columns) in 0..255 to logits (n, 2, edges): the right kerb, then the left.

    Rows are pooled before the kerbs are sought, so a car, a tree or a side road covers only some of the evidence.
    """

    def __init__(self) -> None:
        super().__init__()
        self.along = nn.Sequential(_unit(7, 16, 3), _unit(16, 24, 3), _unit(24, 32, 3))
        self.squeeze = _unit(64, 48, 1)
        self.across = nn.ModuleList(_unit(48, 48, 1, rate) for rate in (2, 4, 8, 16, 1))
        self.head = nn.Conv2d(48, 2, 1)

    def forward(self, strips: Tensor) -> Tensor:
        middle = COLUMNS // 2
        road = strips[..., middle - 3 : middle + 3].mean(3, keepdim=True)
        contrast = strips[..., middle - 24 : middle + 24].std((1, 2, 3), keepdim=True) + 8
        place = torch.linspace(-2, 2, COLUMNS, device=strips.device).expand_as(strips[:, :1])
        x = torch.cat([(strips - 120) / 64, (strips - road) / contrast, place], 1)
        x = self.along(x.contiguous(memory_format=torch.channels_last))
        x = self.squeeze(torch.cat([x.mean(2, keepdim=True), x.amax(2, keepdim=True)], 1))
        for layer in self.across:
            x = x + layer(x)
        logits = self.head(x)[:, :, 0]
        return torch.stack([logits[:, 0, :middle].flip(1), logits[:, 1, middle:]], 1)


@cache
def _shipped() -> nn.Module:
    net = CrossSectionNet()
    load_into(net, SHIPPED / "cross_section.safetensors", "cross_section")
    return fused(net)


def kerb_chances(rgb: Array, net: nn.Module | None = None) -> Array:
    """Return each strip's probability of its right and left kerb at each of `EDGES`."""
    with torch.inference_mode():
        strips = torch.from_numpy(rgb).to(best_device()).permute(0, 3, 1, 2).float()
        return np.asarray((net or _shipped())(strips).softmax(2).cpu().numpy())


def quantiles(chances: Array, values: Array, shares: tuple[float, ...]) -> Array:
    """Return quantiles of a distribution over evenly spaced values."""
    return np.interp(shares, chances.cumsum() / chances.sum(), values + ACROSS_M / 2)


def pooled_width(chances: Array) -> tuple[float, float]:
    """Return the median of a road's strips' widths, where sure strips count more, and its relative spread."""
    widths = fftconvolve(chances[:, 0], chances[:, 1], axes=1).clip(0)
    mean = widths @ np.log(WIDTHS)
    variance = widths @ np.log(WIDTHS) ** 2 - mean**2
    low, middle, high = quantiles((1 / (variance + 0.02)) @ widths, WIDTHS, (0.16, 0.5, 0.84))
    return float(middle), float(np.log(high / low) / 2)
