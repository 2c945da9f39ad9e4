"""Makes a torch network ready to run: as it is, or as ONNX with 8-bit weights."""

import copy
import io
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from roadcore.arrays import Array
from roadcore.segmentation.devices import on_device
from roadcore.segmentation.runtime import Forward, onnx_session

_INPUT, _OPSET = "input", 17
_MOST_ERROR = 0.15
"""The most by which 8 bits may move the outputs on the examples, as a share of their sum."""


@dataclass(frozen=True)
class Blueprint:
    """A network that takes one array and gives one, with some examples of its input.

    Attributes:
        module: The network, with all that is done to its input and its output.
        examples: Batches that show how large its activations get.
        free_axes: The axes of the input whose lengths vary.
        eight_bit: The layers from the first of these submodules to just before the second may run in 8 bits.
    """

    module: nn.Module
    examples: Sequence[Array]
    free_axes: tuple[int, ...]
    eight_bit: tuple[str, str] | None = None


def fused(net: nn.Module) -> nn.Module:
    """Return a copy for inference, with each batch norm folded into its convolution."""
    net = copy.deepcopy(net).eval()
    for unit in list(net.modules()):
        if isinstance(unit, nn.Sequential) and len(unit) > 1 and isinstance(unit[1], nn.BatchNorm2d):
            unit[0], unit[1] = fuse_conv_bn_eval(unit[0], unit[1]), nn.Identity()  # type: ignore[type-var]
    return net


def in_torch(blueprint: Blueprint, device: str = "cpu", precision: str = "float32") -> Forward:
    """Return a function that runs the network in torch."""
    numbers = torch.bfloat16 if precision == "bfloat16" else torch.float32
    with on_device(device):
        net = fused(blueprint.module).to(device, numbers, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(batch: Array) -> Array:
        with on_device(device), torch.inference_mode():
            return np.asarray(net(torch.tensor(batch, device=device)).cpu().numpy())

    return forward


def to_onnx(blueprint: Blueprint, *, may_quantise: bool) -> bytes:
    """Export a network. It keeps its floats if 8 bits would move its outputs far."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The newer exporter needs another library, and takes ten times as long.
        torch.onnx.export(
            fused(blueprint.module),
            (torch.from_numpy(blueprint.examples[0]),),
            file,  # type: ignore[arg-type]
            dynamo=False,
            input_names=[_INPUT],
            dynamic_axes={_INPUT: list(blueprint.free_axes)},
            opset_version=_OPSET,
        )
        exact = file.getvalue()
        if not (may_quantise and blueprint.eight_bit):
            return exact
        brief = _quantised(exact, blueprint.examples, *blueprint.eight_bit)
    truth, found = (_outputs(model, blueprint.examples) for model in (exact, brief))
    return brief if np.abs(found - truth).sum() <= _MOST_ERROR * truth.sum() else exact


def _outputs(model: bytes, examples: Sequence[Array]) -> Array:
    session = onnx_session(model, threads=1)
    return np.array([session.run(None, {_INPUT: example})[0] for example in examples])


def _quantised(model: bytes, examples: Sequence[Array], first: str, after_last: str) -> bytes:
    """Quantise statically, so that a pixel's result does not depend on the rest of its tile.

    The weights use only 7 of their 8 bits, or sums would overflow on a processor with no VNNI instructions.
    """
    import onnx
    from onnxruntime import quantization

    batches = ({_INPUT: example} for example in examples)

    class Examples(quantization.CalibrationDataReader):  # type: ignore[misc]
        def get_next(self) -> dict[str, Array] | None:
            return next(batches, None)

    with tempfile.TemporaryDirectory() as scratch:
        exact, prepared, brief = (Path(scratch) / f"{name}.onnx" for name in ("exact", "prepared", "brief"))
        exact.write_bytes(model)
        quantization.quant_pre_process(exact, prepared, skip_symbolic_shape=True)
        names = [node.name for node in onnx.load_from_string(model).graph.node]
        start, stop = (next(i for i, name in enumerate(names) if f"/{own}/" in name) for own in (first, after_last))
        quantization.quantize_static(
            prepared,
            brief,
            Examples(),
            nodes_to_quantize=names[start:stop],
            per_channel=True,
            reduce_range=True,
            activation_type=quantization.QuantType.QUInt8,
        )
        return brief.read_bytes()
