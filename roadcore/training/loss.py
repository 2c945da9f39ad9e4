"""What the road network is trained to get right. The weights of the terms were set by hand."""

import torch
from torch import Tensor
from torch.nn import functional

_ENTROPY_WEIGHT = 2
_SURFACE_WEIGHT = 0.4
_RECALL_WEIGHT = 0.12
_SMOOTHING_PX = 200
"""Added to the ratios in the loss, so that a batch with hardly any road does not swing them."""
_FALSE_LABEL_ODDS, _MISSING_LABEL_ODDS = 0.01, 0.03
"""With noisy labels, the chance that bare ground is labelled as road, and that a road is left out."""


def road_loss(logits: Tensor, targets: Tensor, *, noisy_labels: bool = False) -> Tensor:
    """Return cross-entropy and Dice for each head, plus recall on the centerline, which keeps roads connected.

    Args:
        logits: The network's output, (n, 2, row, column).
        targets: The planes that `CropSampler.batch` gives, (n, 5, row, column).
        noisy_labels: Allow that any label may be wrong, as Mnih and Hinton 2012 do. A label that the network is sure
            is wrong then hardly pulls on it: a trail under trees, a street not yet built, or a town left unmapped.
    """
    truth, weight, emphasis = targets[:, 0:4:2], targets[:, 1:4:2], targets[:, 4]
    all_but_head = (0, 2, 3)
    chance = logits.sigmoid()
    label_logits = _logits_of_a_label(chance) if noisy_labels else logits
    entropies = functional.binary_cross_entropy_with_logits(label_logits, truth, reduction="none")
    entropy = (entropies * weight).mean(all_but_head)
    overlap = (chance * truth * weight).sum(all_but_head)
    total = ((chance + truth) * weight).sum(all_but_head)
    dice = (2 * overlap + _SMOOTHING_PX) / (total + _SMOOTHING_PX)
    per_head: Tensor = _ENTROPY_WEIGHT * entropy + 1 - dice
    line_loss, surface_loss = per_head.unbind()
    missed = (functional.softplus(-label_logits[:, 0]) * emphasis).sum() / (emphasis.sum() + _SMOOTHING_PX)
    return line_loss + _SURFACE_WEIGHT * surface_loss + _RECALL_WEIGHT * missed


def _logits_of_a_label(chance_of_road: Tensor) -> Tensor:
    """Return the log-odds that a pixel is labelled as road, rightly or wrongly."""
    return torch.logit(chance_of_road * (1 - _MISSING_LABEL_ODDS) + (1 - chance_of_road) * _FALSE_LABEL_ODDS)
