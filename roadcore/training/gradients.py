"""Works out the gradient of one step of training, from one batch or from several side by side."""

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor

from roadcore.segmentation.network import RoadNet
from roadcore.training.augment import CropSampler

BatchLoss = Callable[[RoadNet, CropSampler], Tensor]
"""Draws a batch from the sampler, and returns the network's loss on it."""


@contextmanager
def backpropagation(net: RoadNet, sampler: CropSampler, batches: int) -> Iterator[Callable[[BatchLoss], float]]:
    """Yield a function that sets the gradients of `net` to their mean over so many batches, and returns the mean loss.

    Each batch has a thread of its own. On two cores, two batches side by side take two thirds of the time that they
    take in turn, since the layers are too small to share out well and the crops are drawn by one thread. The result
    does not depend on which thread is the quicker: each has its own random numbers, and only the first batch moves the
    statistics of the batch norms.
    """
    weights = [parameter for parameter in net.parameters() if parameter.requires_grad]
    twins = [copy.deepcopy(net, {id(shared): shared for shared in net.parameters()}) for _ in range(batches - 1)]

    def backpropagate(batch_loss: BatchLoss) -> float:
        def one_batch(own_net: RoadNet, own_sampler: CropSampler) -> tuple[float, tuple[Tensor, ...]]:
            loss = batch_loss(own_net, own_sampler) / batches
            return loss.item(), torch.autograd.grad(loss, weights, allow_unused=True)

        for twin in twins:
            _copy_norms(net, twin)
        others = [pool.submit(one_batch, twin, sampler.forked()) for twin in twins]
        losses, gradients = zip(one_batch(net, sampler), *(other.result() for other in others), strict=True)
        for weight, parts in zip(weights, zip(*gradients, strict=True), strict=True):
            weight.grad = None if parts[0] is None else _total(parts, weight)
        return float(sum(losses))

    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads // batches, 1))
    try:
        with ThreadPoolExecutor(batches) as pool:
            yield backpropagate
    finally:
        torch.set_num_threads(threads)


def _total(parts: tuple[Tensor, ...], weight: Tensor) -> Tensor:
    """Add gradients up, laid out in memory as their weight is, which the fused step of AdamW needs."""
    total = torch.zeros_like(weight)
    for part in parts:
        total += part
    return total


def _copy_norms(net: RoadNet, twin: RoadNet) -> None:
    """Give a twin the network's statistics, and fix the same batch norms."""
    for own, theirs in zip(net.modules(), twin.modules(), strict=True):
        theirs.training = own.training
    for statistic, copied in zip(net.buffers(), twin.buffers(), strict=True):
        copied.copy_(statistic)
