"""The road network as it is run: 8-bit pixels in, and probabilities out."""

from pathlib import Path

import cv2
import numpy as np
from torch import Tensor, nn

from roadcore.arrays import Array
from roadcore.segmentation.exporting import Blueprint
from roadcore.segmentation.network import RoadNet, load_network

_EXAMPLES, _SIDE_PX = 6, 192
_EIGHT_BIT = ("blocks.1", "head")
"""The stem and the first block stay in floats. In 8 bits they make twice the error of all the rest, to save no time."""


class _RoadChances(nn.Module):
    """Maps bytes, (image, row, column, band), to line and surface probability, (image, 2, row, column)."""

    def __init__(self, net: RoadNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, rgb: Tensor) -> Tensor:
        chances: Tensor = self.net(rgb.permute(0, 3, 1, 2).float()).sigmoid()
        return chances


def road_blueprint(net: RoadNet | Path) -> Blueprint:
    """Make a network or a model file ready to run, with drawn pictures to set the ranges of its activations."""
    examples = [_drawn_suburb(np.random.default_rng(seed))[None] for seed in range(_EXAMPLES)]
    module = _RoadChances(load_network(net) if isinstance(net, Path) else net)
    return Blueprint(module, examples, free_axes=(1, 2), eight_bit=_EIGHT_BIT)


def _drawn_suburb(rng: np.random.Generator) -> Array:
    """Draw trees, roofs and two grey streets, in some light. It need only excite the network as real ground does."""

    def somewhere() -> list[int]:
        return list(rng.integers(_SIDE_PX, size=2).tolist())

    picture = np.full((_SIDE_PX, _SIDE_PX, 3), rng.uniform((50, 70, 40), (150, 140, 100)), np.float32)
    for _ in range(120):
        cv2.circle(picture, somewhere(), int(rng.integers(2, 7)), rng.uniform((15, 30, 15), (70, 95, 55)).tolist(), -1)
    for _ in range(40):
        corners = cv2.boxPoints((somewhere(), rng.uniform(7, 20, 2).tolist(), rng.uniform(0, 90)))
        cv2.fillConvexPoly(picture, corners.astype(np.int32), (rng.uniform(40, 240) + rng.normal(0, 15, 3)).tolist())
    for axes in (1, -1):
        start, end = ([side, somewhere()[0]][::axes] for side in (0, _SIDE_PX))
        cv2.line(picture, start, end, [rng.uniform(110, 190)] * 3, int(rng.integers(5, 11)))
    lit = cv2.GaussianBlur(picture, (0, 0), 0.7) * rng.uniform(0.6, 1.3) + rng.normal(0, 4, (_SIDE_PX, _SIDE_PX, 1))
    return np.asarray(lit.clip(1, 255).astype(np.uint8))
