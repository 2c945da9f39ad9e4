"""Runs the road network on an image."""

import copy
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from roadcore.arrays import Array
from roadcore.segmentation.network import STRIDE, RoadNet
from roadcore.segmentation.weights import load_into

# (transpose, flip rows, flip columns), ordered so that the first 2 and the first 4 differ the most
_VIEWS = ((0, 0, 0), (1, 1, 1), (0, 1, 1), (1, 0, 0), (0, 0, 1), (1, 1, 0), (0, 1, 0), (1, 0, 1))


def best_device() -> torch.device:
    """Return a GPU if there is one, else the CPU."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def load_network(path: Path) -> RoadNet:
    """Read a road network from a model file."""
    net = RoadNet()
    load_into(net, path, "roadnet")
    return net


def fused(net: nn.Module) -> nn.Module:
    """Return a copy for inference, with each batch norm folded into its convolution."""
    net = copy.deepcopy(net).eval()
    for unit in list(net.modules()):
        if isinstance(unit, nn.Sequential) and len(unit) > 1 and isinstance(unit[1], nn.BatchNorm2d):
            unit[0], unit[1] = fuse_conv_bn_eval(unit[0], unit[1]), nn.Identity()  # type: ignore[type-var]
    return net.to(best_device(), memory_format=torch.channels_last)  # type: ignore[call-overload,no-any-return]


class NetworkSegmenter:
    """Turns RGB at 1 m into line and surface probability, (row, column, 2)."""

    def __init__(self, net: RoadNet, passes: int = 1) -> None:
        self._net, self._views = fused(net), _VIEWS[:passes]

    def __call__(self, rgb: Array) -> Array:
        height, width = rgb.shape[:2]
        padded = np.pad(rgb, ((0, -height % STRIDE), (0, -width % STRIDE), (0, 0)), mode="symmetric")
        image = torch.from_numpy(padded).to(best_device()).permute(2, 0, 1)[None]
        total = torch.zeros(())
        with torch.inference_mode():
            for transpose, *flips in self._views:
                axes = [axis for axis, flip in zip((2, 3), flips, strict=True) if flip]
                view = (image.transpose(2, 3) if transpose else image).flip(axes)
                chance = self._net(view.contiguous(memory_format=torch.channels_last).float()).sigmoid().flip(axes)
                total = total + (chance.transpose(2, 3) if transpose else chance).cpu()
        return (total[0, :, :height, :width] / len(self._views)).permute(1, 2, 0).numpy()
