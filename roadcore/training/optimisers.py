"""Which optimiser moves which of the road network's weights, and how fast.

Muon (Jordan et al. 2024) serves for the filters of convolutions. `torch.optim.Muon` takes only matrices, and computes
in bfloat16. A processor that lacks bfloat16 would spend longer on that than on the rest of a step.
"""

from collections.abc import Iterable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from roadcore.segmentation.network import RoadNet

OptimiserName = Literal["adamw", "muon"]
_ENCODER_RATE_SHARES: dict[OptimiserName, float] = {"adamw": 0.5, "muon": 0.15}
"""The encoder starts from useful weights, so it is moved more slowly than the decoder."""
_WEIGHT_DECAY = 0.02
_LARGEST_GRADIENT = 2.0
_MOMENTUM = 0.95
_NEWTON_SCHULZ_STEPS = 5
_QUINTIC = (3.4445, -4.775, 2.0315)
"""Jordan's odd polynomial, which takes any singular value from 0.003 to 1 near to 1 in five steps."""
_ADAM_RMS = 0.2
"""The usual size of an AdamW update. Ours is scaled to it, so that the two can share a rate (Liu et al. 2025)."""


class Optimisers:
    """AdamW for all the weights that are not frozen or, with `muon`, for those that do not mix channels.

    A checkpoint holds only the state of `adamw`. Muon's momentum builds up again in some twenty steps.
    """

    def __init__(self, net: RoadNet, name: OptimiserName) -> None:
        encoder = [p for p in net.blocks.parameters() if p.requires_grad]
        decoder = [p for key, p in net.named_parameters() if not key.startswith(("stem", "blocks"))]
        for_muon = _mixing_filters(net) if name == "muon" else set()
        self._net, self._rate_shares = net, (_ENCODER_RATE_SHARES[name], 1.0)
        self.adamw = torch.optim.AdamW(
            [{"params": [p for p in part if p not in for_muon]} for part in (encoder, decoder)],
            weight_decay=_WEIGHT_DECAY,
            fused=True,
        )
        self._muon = Muon(
            [{"params": [p for p in part if p in for_muon]} for part in (encoder, decoder)], _WEIGHT_DECAY
        )

    def descend(self, rate: float) -> None:
        """Take one step down the network's gradients. `rate` is the decoder's."""
        nn.utils.clip_grad_norm_(self._net.parameters(), _LARGEST_GRADIENT)
        for optimiser in (self.adamw, self._muon):
            for group, share in zip(optimiser.param_groups, self._rate_shares, strict=True):
                group["lr"] = share * rate
            optimiser.step()


class Muon(torch.optim.Optimizer):
    """Steps along the orthogonalised momentum, so that a layer learns its faint directions as fast as its strong ones.

    Each parameter is taken as a matrix, with a row for each output channel.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], weight_decay: float) -> None:
        super().__init__(groups, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Move every parameter once, with Nesterov's momentum and decoupled weight decay."""
        for group in self.param_groups:
            for parameter in group["params"]:
                momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
                momentum.lerp_(parameter.grad, 1 - _MOMENTUM)
                direction = orthogonalised(parameter.grad.lerp(momentum, _MOMENTUM).flatten(1))
                size = _ADAM_RMS * max(direction.shape) ** 0.5
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"] * size)


def _mixing_filters(net: RoadNet) -> set[torch.Tensor]:
    """Return the filters of the hidden convolutions that read every channel."""
    layers = (layer for layer in net.modules() if isinstance(layer, nn.Conv2d))
    return {layer.weight for layer in layers if layer.groups == 1 and layer not in (net.head, net.direction)}


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return a matrix with the same singular vectors, and singular values of about 1.

    >>> values = orthogonalised(torch.diag(torch.tensor([20.0, -3.0, 0.5]))).diagonal()
    >>> values.round().tolist()
    [1.0, -1.0, 1.0]
    """
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    result: Tensor = matrix / matrix.norm().clamp(min=torch.finfo(matrix.dtype).eps)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = result @ result.T
        result = linear * result + (cubic * gram + quintic * gram @ gram) @ result
    return result
