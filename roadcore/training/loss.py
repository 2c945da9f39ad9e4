"""What the road network is trained to get right. The weights of the terms were set by hand."""

from torch import Tensor
from torch.nn import functional

_ENTROPY_WEIGHT = 2
_SURFACE_WEIGHT = 0.4
_RECALL_WEIGHT = 0.12
_SMOOTHING_PX = 200
"""Added to the ratios in the loss, so that a batch with hardly any road does not swing them."""


def road_loss(logits: Tensor, targets: Tensor) -> Tensor:
    """Return cross-entropy and Dice for each head, plus recall on the centerline, which keeps roads connected.

    `logits` is (n, 2, row, column). `targets` is (n, 5, row, column), with the planes that `CropSampler.batch` gives.
    """
    truth, weight, emphasis = targets[:, 0:4:2], targets[:, 1:4:2], targets[:, 4]
    all_but_head = (0, 2, 3)
    entropies = functional.binary_cross_entropy_with_logits(logits, truth, reduction="none")
    entropy = (entropies * weight).mean(all_but_head)
    chance = logits.sigmoid()
    overlap = (chance * truth * weight).sum(all_but_head)
    total = ((chance + truth) * weight).sum(all_but_head)
    dice = (2 * overlap + _SMOOTHING_PX) / (total + _SMOOTHING_PX)
    per_head: Tensor = _ENTROPY_WEIGHT * entropy + 1 - dice
    line_loss, surface_loss = per_head.unbind()
    missed = (functional.softplus(-logits[:, 0]) * emphasis).sum() / (emphasis.sum() + _SMOOTHING_PX)
    return line_loss + _SURFACE_WEIGHT * surface_loss + _RECALL_WEIGHT * missed
