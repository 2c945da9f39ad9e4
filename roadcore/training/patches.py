"""Trains the patch classifier of Manandhar et al. 2019."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from roadcore.segmentation.patch_network import cut_patches, patch_logits, patch_network
from roadcore.training.examples import Example

# These were set by hand.
_LEAST_KNOWN = 0.9
_LEAST_ROAD = 0.25
"""A patch is road if at least this share of it lies on the line's band."""
_PER_CLASS = 64
_RATE = 2e-3


def train_patches(examples: Sequence[Example], steps: int) -> nn.Sequential:
    """Train on equal numbers of road patches and patches with no road at all."""
    rng = np.random.default_rng(0)
    road, other = [], []
    for example in examples:
        patches = cut_patches(example.pixels[..., :3])
        shares = cut_patches(example.targets[..., :2]).mean((3, 4)) / 255
        road_share, known_share = np.moveaxis(shares, -1, 0)
        known = known_share > _LEAST_KNOWN
        road.append(patches[known & (road_share >= _LEAST_ROAD)])
        other.append(patches[known & (road_share == 0)])
    classes = [np.concatenate(other), np.concatenate(road)]
    torch.manual_seed(0)
    net = patch_network()
    optimiser = torch.optim.Adam(net.parameters(), _RATE)
    truth = torch.arange(2).repeat_interleave(_PER_CLASS)
    for _ in range(steps):
        batch = np.concatenate([patches[rng.integers(len(patches), size=_PER_CLASS)] for patches in classes])
        turned = np.rot90(batch, int(rng.integers(4)), (2, 3))
        loss = nn.functional.cross_entropy(patch_logits(net, turned), truth)
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    return net.eval()
