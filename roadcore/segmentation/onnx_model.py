"""Runs somebody else's road model, given as an ONNX file with its pixel size and its normalisation."""

from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from scipy.special import expit, softmax

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.parallel import cores
from roadcore.segmentation.devices import on_device
from roadcore.settings import Segmentation

_MULTIPLE_PX, _LARGEST_PX = 32, 1024
"""A model that takes any size is given windows whose sides are a multiple of the first, and at most the second."""
_OVERLAP = 0.25
_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(uint8)": np.uint8}
_ROUNDING = 1e-3
_LEAST_BYTE_RANGE = 32
"""A normalisation that leaves fewer grey levels than this between black and white was not meant for bytes."""
_CLEARLY_NO_ROAD = 0.2


def _session(path: Path) -> Any:
    with on_device() as device:
        wanted = ["CUDAExecutionProvider"] * (device.startswith("cuda")) + ["CPUExecutionProvider"]
    try:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = cores()
        return onnxruntime.InferenceSession(
            path, options, providers=[name for name in wanted if name in onnxruntime.get_available_providers()]
        )
    except Exception as error:  # its errors share no root but this
        raise InputError(f"{path} could not be read as an ONNX model ({error}). Export it again.") from error


class OnnxSegmenter:
    """Turns 8-bit RGB at the model's pixel size into road probability, twice over as line and surface.

    The model takes (image, band, row, column) or (image, row, column, band), as floats or bytes. It gives a plane
    of scores, one for each class, or class numbers. A large image is taken in windows that overlap, each
    counting most in its middle.
    """

    def __init__(self, path: Path, settings: Segmentation) -> None:
        self._name, self._settings, self._session = path.name, settings, _session(path)
        inputs = self._session.get_inputs()
        shape = inputs[0].shape
        if len(inputs) > 1 or len(shape) != 4 or 3 not in (shape[1], shape[3]) or inputs[0].type not in _TYPES:
            raise InputError(
                f"{path.name} takes {', '.join(f'{given.type} of {given.shape}' for given in inputs)}. A road model "
                "must take one batch of images with three bands: red, green and blue."
            )
        self._input, self._bands_first = inputs[0], shape[1] == 3
        self._batch = shape[0] if isinstance(shape[0], int) and shape[0] > 0 else 1
        self._fixed_sides = [
            side if isinstance(side, int) else None for side in (shape[2:] if shape[1] == 3 else shape[1:3])
        ]

    def __call__(self, rgb: Array) -> Array:
        size = np.array(rgb.shape[:2])
        free = np.minimum(size + -size % _MULTIPLE_PX, _LARGEST_PX)
        height, width = (fixed or int(side) for fixed, side in zip(self._fixed_sides, free, strict=True))
        padded = np.pad(rgb, ((0, max(height - size[0], 0)), (0, max(width - size[1], 0)), (0, 0)), mode="symmetric")
        trust = np.outer(np.bartlett(height + 2)[1:-1], np.bartlett(width + 2)[1:-1])
        total, weight = np.zeros((2, *padded.shape[:2]))
        for row in _starts(padded.shape[0], height):
            for column in _starts(padded.shape[1], width):
                window = np.s_[row : row + height, column : column + width]
                total[window] += trust * self._road(padded[window])
                weight[window] += trust
        return np.repeat((total / weight)[: size[0], : size[1], None].astype(np.float32), 2, axis=2)

    def _road(self, rgb: Array) -> Array:
        image = self._normalised(rgb).astype(_TYPES[self._input.type])
        batch = np.repeat((image.transpose(2, 0, 1) if self._bands_first else image)[None], self._batch, axis=0)
        try:
            with on_device():
                output = self._session.run(None, {self._input.name: batch})[0]
        except Exception as error:  # its errors share no root but this
            raise InputError(f"{self._name} fails on an image of {batch.shape} ({error}). Export it again.") from error
        planes = self._as_planes(np.asarray(output), rgb.shape[:2])
        return self._from_class_numbers(planes[0]) if self._holds_class_numbers(planes) else self._from_scores(planes)

    def _normalised(self, rgb: Array) -> Array:
        """Apply the mean and the deviation. A model that takes bytes gets plain ones, unless these give bytes."""
        mean, std = np.array(self._settings.mean), np.array(self._settings.std)
        image = (rgb / 255 - mean) / std
        if self._input.type != "tensor(uint8)":
            return np.asarray(image)
        return np.asarray(image.round().clip(0, 255)) if (1 / std).min() > _LEAST_BYTE_RANGE else rgb

    def _as_planes(self, output: Array, size: tuple[int, ...]) -> Array:
        """Return the first image's output as (class, row, column), whichever way round the model gives it."""
        first = output if output.ndim == 2 else output[0]
        if first.ndim == 2:
            orders = [first[None]]
        else:
            classes_first, classes_last = first, np.moveaxis(first, -1, 0) if first.ndim else first
            orders = [classes_first, classes_last] if self._bands_first else [classes_last, classes_first]
        for planes in orders:
            if planes.shape[1:] == size:
                return np.asarray(planes)
        raise InputError(
            f"{self._name} gives {output.shape} for an image of {size}. Export it with an output of the image's size."
        )

    def _holds_class_numbers(self, planes: Array) -> bool:
        if len(planes) > 1:
            return False
        return planes.dtype.kind != "f" or (bool(self._settings.road_class) and not (planes % 1).any())

    def _from_class_numbers(self, classes: Array) -> Array:
        road_class = self._settings.road_class
        if road_class is None and classes.max() > 1:
            raise InputError(f"{self._name} gives class numbers. Give the road's in segmentation.road_class.")
        return np.asarray(classes == (1 if road_class is None else road_class), np.float32)

    def _from_scores(self, planes: Array) -> Array:
        settings, planes = self._settings, planes.astype(np.float32)
        is_in_range = bool(-_ROUNDING <= planes.min() <= planes.max() <= 1 + _ROUNDING)
        if settings.output == "logits":
            if is_in_range and planes.any() and planes.min() < _CLEARLY_NO_ROAD:
                raise InputError(
                    f"{self._name} gives values from 0 to 1, which as logits would make everything road. "
                    'Set segmentation.output = "probability".'
                )
            planes = expit(planes) if len(planes) == 1 else softmax(planes, axis=0)
        elif not is_in_range:
            raise InputError(
                f"{self._name} gives values outside 0 to 1. If they are logits, set segmentation.output. If they are "
                "class numbers, give the road's in segmentation.road_class."
            )
        if len(planes) > 1 and (settings.road_class is None or settings.road_class >= len(planes)):
            raise InputError(
                f"{self._name} gives {len(planes)} classes. Number the road's, from 0, in segmentation.road_class."
            )
        return np.asarray(planes[settings.road_class if len(planes) > 1 else 0].clip(0, 1))


def _starts(length: int, side: int) -> list[int]:
    """Spread windows evenly along a length."""
    count = 1 + int(np.ceil((length - side) / (side * (1 - _OVERLAP))))
    return list(np.linspace(0, length - side, count).round().astype(int).tolist())
