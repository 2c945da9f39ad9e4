"""The state of a training of the road network, which is saved so that it can be resumed."""

import copy
from pathlib import Path

import torch
from torch import Tensor

from roadcore.segmentation.network import RoadNet
from roadcore.segmentation.weights import read_weights, save_weights

_LEAST_AVERAGING = 0.001
"""The running average takes in at least this share of each step's weights, so it spans at most 1,000 steps."""


class TrainingState:
    """A network in training, the running average of its weights, its optimiser, and how far it has come."""

    def __init__(self, net: RoadNet, optimiser: torch.optim.Optimizer) -> None:
        self._net, self._optimiser = net, optimiser
        self.average = copy.deepcopy(net).eval()
        self.step, self.seconds = 0, 0.0
        pairs = zip(self.average.state_dict().values(), net.state_dict().values(), strict=True)
        self._averaged = [(mean, now) for mean, now in pairs if mean.is_floating_point()]

    def count_step(self, seconds: float) -> None:
        """Count a step that took so long, and take its weights into the average. Early steps are soon forgotten."""
        self.step += 1
        self.seconds += seconds
        for mean, now in self._averaged:
            mean.lerp_(now, max(_LEAST_AVERAGING, 9 / (self.step + 8)))

    def save_snapshot(self, folder: Path) -> None:
        """Write the average as a model that is named after the step."""
        file = folder / f"{self.step:06}.safetensors"
        save_weights(file, self.average.state_dict(), "roadnet", steps=self.step, seconds=self.seconds)

    def save(self, checkpoint: Path) -> None:
        """Write all that `resume` needs."""
        state = {f"net/{key}": value for key, value in self._net.state_dict().items()}
        state |= {f"average/{key}": value for key, value in self.average.state_dict().items()}
        for index, moments in self._optimiser.state_dict()["state"].items():
            state |= {f"{index}/{key}": value for key, value in moments.items()}
        save_weights(checkpoint, state, "checkpoint", step=self.step, seconds=self.seconds)

    def resume(self, checkpoint: Path) -> None:
        """Take on the state that a checkpoint holds."""
        arrays, header = read_weights(checkpoint, "checkpoint")
        parts: dict[str, dict[str, Tensor]] = {}
        for name, array in arrays.items():
            owner, key = name.split("/")
            parts.setdefault(owner, {})[key] = torch.from_numpy(array)
        self._net.load_state_dict(parts.pop("net"))
        self.average.load_state_dict(parts.pop("average"))
        moments_by_index = {int(index): moments for index, moments in parts.items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": moments_by_index})
        for parameter, moments in self._optimiser.state.items():
            for key in ("exp_avg", "exp_avg_sq"):  # the fused step needs them laid out like their parameter
                moments[key] = torch.empty_like(parameter).copy_(moments[key])
        self.step, self.seconds = header["step"], header["seconds"]
