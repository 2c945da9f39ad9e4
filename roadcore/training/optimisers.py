"""Which optimiser moves which of the road network's weights, and how fast."""

from typing import Literal

import torch
from torch import nn

from roadcore.segmentation.network import RoadNet
from roadcore.training.muon import Muon

OptimiserName = Literal["adamw", "muon"]

_ENCODER_RATE_SHARES: dict[OptimiserName, float] = {"adamw": 0.5, "muon": 0.15}
"""The encoder starts from useful weights, so it is moved more slowly than the decoder."""
_WEIGHT_DECAY = 0.02
_LARGEST_GRADIENT = 2.0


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


def _mixing_filters(net: RoadNet) -> set[torch.Tensor]:
    """Return the filters of the hidden convolutions that read every channel."""
    layers = (layer for layer in net.modules() if isinstance(layer, nn.Conv2d))
    return {layer.weight for layer in layers if layer.groups == 1 and layer not in (net.head, net.direction)}
