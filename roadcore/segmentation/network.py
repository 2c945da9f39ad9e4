"""The road network: a small U-Net on the first eleven blocks of EfficientNet-Lite0."""

from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from roadcore.arrays import Array
from roadcore.segmentation.exporting import Blueprint
from roadcore.segmentation.weights import load_into, read_weights

# (channels in, channels out, kernel, stride, expansion)
_BLOCKS = (
    (32, 16, 3, 1, 1),
    (16, 24, 3, 2, 6),
    (24, 24, 3, 1, 6),
    (24, 40, 5, 2, 6),
    (40, 40, 5, 1, 6),
    (40, 80, 3, 2, 6),
    (80, 80, 3, 1, 6),
    (80, 80, 3, 1, 6),
    (80, 112, 5, 1, 6),
    (112, 112, 5, 1, 6),
    (112, 112, 5, 1, 6),
)
FINE_BLOCKS = 2
"""The first blocks work at the finest scales: they cost the most to train and gain the least."""
_CELL_PX = 16
_WINDOW_CELLS = 7
"""Tones are levelled over 112 m: wider than any road, and within the margin that a tile is read with."""
_LEAST_SPREAD = 4.0
"""In grey levels. It keeps the noise of still water or bare sand from being stretched into texture."""
_PHOTO_SPREAD = 0.45
"""The spread of the photographs that the encoder first learnt from, on its scale of -1 to 1."""
_FARTHEST = 1.6
"""A white roof in a dark forest is softly held within this."""
_EXAMPLES, _SIDE_PX = 6, 192
_EIGHT_BIT = ("blocks.1", "head")
"""The stem and the first block stay in floats. In 8 bits they make twice the error of all the rest, to save no time."""


class _ConvUnit(nn.Sequential):
    """A convolution, a batch norm and an activation. A fixed norm is folded into the filters, which trains faster."""

    def forward(self, x: Tensor) -> Tensor:
        convolution, norm, activate = self
        if isinstance(convolution, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d) and not norm.training:
            x = _convolved_and_normalised(x, convolution, norm)
        else:
            x = norm(convolution(x))
        y: Tensor = activate(x)
        return y


class _InvertedResidual(nn.Module):
    """An inverted residual block: widen, filter each channel alone, and narrow again."""

    def __init__(self, cin: int, cout: int, kernel: int, stride: int, expansion: int) -> None:
        super().__init__()
        mid = cin * expansion
        self.expand = conv_unit(cin, mid, 1) if expansion > 1 else nn.Identity()
        self.depthwise = conv_unit(mid, mid, kernel, stride=stride, groups=mid)
        self.project = conv_unit(mid, cout, 1, linear=True)
        self.residual = stride == 1 and cin == cout
        self._is_slow_in_bfloat16 = stride > 1 or kernel > 3

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.project(self._filtered(self.expand(x)))
        return x + y if self.residual else y

    def _filtered(self, x: Tensor) -> Tensor:
        """Filter each channel alone.

        On a processor, torch has no quick bfloat16 code for the gradients of wide or strided filters. Training them in
        float32 halves the time of a whole step.
        """
        if self._is_slow_in_bfloat16 and torch.is_autocast_enabled("cpu"):
            convolve, normalise, activate = self.depthwise
            with torch.autocast("cpu", enabled=False):
                x = convolve(x.float()).to(x.dtype)
            y: Tensor = activate(normalise(x))
        else:
            y = self.depthwise(x)
        return y


class _Up(nn.Module):
    """Doubles the resolution, and adds the encoder's features at that scale."""

    def __init__(self, cin: int, skip: int, cout: int, depth: int) -> None:
        super().__init__()
        self.coarse = nn.Conv2d(cin, cout, 1)
        self.skip = nn.Conv2d(skip, cout, 1, bias=False)
        self.mix = nn.Sequential(*(conv_unit(cout, cout) for _ in range(depth)))

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        y: Tensor = self.mix(torch.relu(functional.interpolate(self.coarse(x), scale_factor=2.0) + self.skip(skip)))
        return y


class RoadNet(nn.Module):
    """Maps RGB in 0..255 at 1 m to two logits per pixel: a 7 m band on the centerline, and road surface.

    The heads are apart because line labels say where a road is and nothing about its width. Both sides of
    the input are multiples of 16.

    A network that `levels_exposure` first evens out the image's tones. Version 0.2.0 trained such networks, and their
    files hold a third head, `direction`, which nothing reads.

    >>> RoadNet().eval()(torch.zeros(1, 3, 32, 48)).shape
    torch.Size([1, 2, 32, 48])
    """

    def __init__(self, *, levels_exposure: bool = False) -> None:
        super().__init__()
        self.levels_exposure = levels_exposure
        self.direction = nn.Conv2d(32, 2, 1) if levels_exposure else None
        self.stem = conv_unit(3, 32, stride=2)
        self.blocks = nn.ModuleList(_InvertedResidual(*spec) for spec in _BLOCKS)
        self.squeeze = conv_unit(112, 80, 1)
        self.context = nn.ModuleList(conv_unit(80, 80, dilation=rate) for rate in (1, 2, 4))
        self.up8 = _Up(80, 40, 48, 2)
        self.up4 = _Up(48, 24, 32, 2)
        self.up2 = _Up(32, 16, 16, 1)
        self.head = nn.Conv2d(16, 2, 1)
        nn.init.constant_(self.head.get_parameter("bias"), -2.5)  # it starts by taking 8% of pixels for road

    def freeze(self, blocks: int) -> None:
        """Hold the stem and the first `blocks` blocks fixed. Call it after `train()`."""
        for module in (self.stem, *self.blocks[:blocks]):
            module.eval().requires_grad_(False)

    def forward(self, image: Tensor) -> Tensor:
        evened = levelled(image) if self.levels_exposure else (image - 127.0) / 128.0
        x = self.stem(evened.to(self.head.weight.dtype))
        skips = []
        for block in self.blocks:
            x = block(x)
            skips.append(x)
        x = self.squeeze(x)
        for layer in self.context:
            x = x + layer(x)
        # Each step up takes the output of the encoder's last block at that scale.
        x = self.up8(x, skips[4])
        x = self.up4(x, skips[2])
        x = self.up2(x, skips[0])
        return functional.interpolate(self.head(x).float(), scale_factor=2.0, mode="bilinear")


class _RoadProbabilities(nn.Module):
    """Maps bytes, (image, row, column, band), to line and surface probability, (image, 2, row, column)."""

    def __init__(self, net: RoadNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, rgb: Tensor) -> Tensor:
        probabilities: Tensor = self.net(rgb.permute(0, 3, 1, 2).float()).sigmoid()
        return probabilities


def _convolved_and_normalised(x: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    gain = norm.weight * torch.rsqrt(norm.get_buffer("running_var") + norm.eps)
    filters = conv.weight * gain[:, None, None, None]
    bias = norm.bias - norm.get_buffer("running_mean") * gain
    return functional.conv2d(x, filters, bias, conv.stride, conv.padding, conv.dilation, conv.groups)


def conv_unit(
    cin: int, cout: int, kernel: int = 3, *, stride: int = 1, groups: int = 1, dilation: int = 1, linear: bool = False
) -> nn.Sequential:
    """Return a convolution, a batch norm and, unless `linear`, a ReLU6."""
    conv = nn.Conv2d(cin, cout, kernel, stride, dilation * (kernel // 2), dilation, groups, bias=False)
    return _ConvUnit(conv, nn.BatchNorm2d(cout, eps=1e-3), nn.Identity() if linear else nn.ReLU6(inplace=True))


def load_network(path: Path, *, blind: bool = False) -> RoadNet:
    """Read a road network from a model file. `blind` asks for the twin that has learnt no audit's plots."""
    arrays, _ = read_weights(path, "roadnet")
    net = RoadNet(levels_exposure="direction.weight" in arrays)
    load_into(net, path, "roadnet", blind=blind)
    return net


def levelled(image: Tensor) -> Tensor:
    """Take each band's local mean away from RGB in 0..255, (image, band, row, column), and divide by the local spread.

    Darkening, haze and a colour cast each multiply a band and add to it, which this undoes. The bands share one spread,
    so that hues keep their balance. Black pixels are missing data: they count for nothing, and come out as 0.

    >>> ground = 20 + 200 * torch.rand(1, 3, 32, 32)
    >>> bool((levelled(ground) - levelled(0.5 * ground + 90)).abs().max() < 0.02)
    True
    """
    with torch.autocast(image.device.type, enabled=False):
        valid = (image.amax(1, keepdim=True) > 0).to(image.dtype)
        share = _local_mean(valid).clamp_min(1e-6)
        mean = _local_mean(image) / share
        variance = (_local_mean(image.square()) / share - mean.square()).mean(1, keepdim=True).clamp_min(0)
        gain = _PHOTO_SPREAD / _FARTHEST / (variance + _LEAST_SPREAD**2).sqrt()
        mean, gain = (functional.interpolate(coarse, image.shape[2:], mode="bilinear") for coarse in (mean, gain))
        return _FARTHEST * ((image - mean) * (gain * valid)).tanh()


def _local_mean(planes: Tensor) -> Tensor:
    """Return the mean over the window around each cell. Beyond the image's edge there are zeros."""
    cells = functional.avg_pool2d(planes, _CELL_PX)
    reach = _WINDOW_CELLS // 2
    return functional.avg_pool2d(functional.pad(cells, (reach,) * 4), _WINDOW_CELLS, stride=1)


def road_blueprint(net: RoadNet | Path) -> Blueprint:
    """Make a network or a model file ready to run, with drawn pictures to set the ranges of its activations."""
    examples = [_drawn_suburb(np.random.default_rng(seed))[None] for seed in range(_EXAMPLES)]
    module = _RoadProbabilities(load_network(net) if isinstance(net, Path) else net)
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
