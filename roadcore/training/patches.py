"""Trains the patch classifier of Manandhar et al. 2019 on a scene's own map."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from roadcore.segmentation.patch_network import cut_patches, patch_logits, patch_network
from roadcore.training.examples import Example


def train_patches(examples: Sequence[Example], steps: int) -> nn.Sequential:
    """Train on equal numbers of road patches and patches with no road at all."""
    rng = np.random.default_rng(0)
    road, other = [], []
    for example in examples:
        patches, targets = (
            cut_patches(example.pixels[..., :3]),
            cut_patches(example.targets[..., :2]).mean((3, 4)) / 255,
        )
        known = targets[..., 1] > 0.9
        road.append(patches[known & (targets[..., 0] >= 0.25)])
        other.append(patches[known & (targets[..., 0] == 0)])
    classes = [np.concatenate(other), np.concatenate(road)]
    torch.manual_seed(0)
    net = patch_network()
    optimiser = torch.optim.Adam(net.parameters(), 2e-3)
    truth = torch.arange(2).repeat_interleave(64)
    for _ in range(steps):
        batch = np.concatenate([patches[rng.integers(len(patches), size=64)] for patches in classes])
        loss = nn.functional.cross_entropy(patch_logits(net, np.rot90(batch, int(rng.integers(4)), (2, 3))), truth)
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    return net.eval()
