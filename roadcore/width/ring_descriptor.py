"""Width classes from a ring and intensity descriptor, a CNN and graph cuts (Luo et al. 2018)."""

from functools import cache

import numpy as np
import torch
from maxflow.fastmin import aexpansion_grid
from torch import nn

from roadcore.arrays import Array
from roadcore.segmentation.weights import SHIPPED, load_into
from roadcore.width.strips import OFFSETS, ROWS

CLASS_WIDTHS = np.array([3.5, 5.0, 6.5, 8.0, 10.0, 12.5, 16.0, 22.0])
_SMOOTHING = 0.3
_RADII = np.hypot(*np.meshgrid(OFFSETS, np.arange(ROWS) - (ROWS - 1) / 2))
_RING = (_RADII / (ROWS / 2) * 8).astype(int)


def describe(rgb: Array) -> Array:
    """Return, for each strip, the share of each of 8 rings' pixels in each of 8 intensity bins."""
    inside = _RING < 8
    cells = _RING[inside] * 8 + (rgb[:, inside].mean(-1) // 32).astype(int) + 64 * np.arange(len(rgb))[:, None]
    counts = np.bincount(cells.ravel(), minlength=64 * len(rgb)).reshape(-1, 1, 8, 8)
    return np.asarray(counts / counts.sum(-1, keepdims=True), np.float32)


def ring_network() -> nn.Sequential:
    """Return the untrained network: three 5 by 5 convolutions and one dense layer."""
    layers: list[nn.Module] = []
    for cin, cout in ((1, 32), (32, 32), (32, 64)):
        layers += [nn.Conv2d(cin, cout, 5, padding=2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64, len(CLASS_WIDTHS)))


def width_class(widths: Array) -> Array:
    """Return the class nearest to each width."""
    return np.asarray(np.abs(np.log(widths[:, None] / CLASS_WIDTHS)).argmin(1))


@cache
def _shipped() -> nn.Module:
    net = ring_network()
    load_into(net, SHIPPED / "ring_descriptor.safetensors", "ring_descriptor")
    return net.eval()


def class_chances(rgb: Array) -> Array:
    """Return each strip's probability of each width class."""
    with torch.inference_mode():
        return np.asarray(_shipped()(torch.from_numpy(describe(rgb))).softmax(1).numpy())


def coherent_width(chances: Array) -> tuple[float, float]:
    """Label a road's strips, in order, by graph cuts. Return their median width and its relative spread."""
    costs = 1 - chances.astype(float)
    labels = aexpansion_grid(costs, _SMOOTHING * (1 - np.eye(len(CLASS_WIDTHS)))) if len(costs) > 1 else costs.argmin(1)
    width = float(np.median(CLASS_WIDTHS[labels]))
    return width, float(np.sqrt(chances.mean(0) @ np.log(CLASS_WIDTHS / width) ** 2))
