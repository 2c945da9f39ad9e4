"""What 8-bit weights cost in quality, and save in time."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.data import cases, print_table
from benchmarks.detection import score_set
from roadcore.segmentation.devices import use_threads
from roadcore.segmentation.exporting import in_torch
from roadcore.segmentation.inference import NetworkSegmenter
from roadcore.segmentation.network import road_blueprint
from roadcore.segmentation.weights import SHIPPED_MODEL
from roadcore.settings import Segmentation, Settings

_SETS = {
    "Q, held-out training tiles": "tuning",
    "Q, Massachusetts": "massachusetts",
    "Q, Dubai city": "dubai_city",
    "Q, harbour": "dubai",
}
_TILE_WITH_MARGIN_PX = 1152


def _core_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    """Print the table."""
    use_threads(1)
    tile, timing = np.full((_TILE_WITH_MARGIN_PX,) * 2 + (3,), 90, np.uint8), "Core-seconds a tile"
    rows = {"PyTorch": {timing: _core_seconds(partial(in_torch(road_blueprint(SHIPPED_MODEL)), tile[None]))}}
    for name, precision in (("ONNX Runtime", "float32"), ("ONNX Runtime, 8 bits (default)", "auto")):
        settings = Settings(segmentation=Segmentation(precision=precision))
        rows[name] = {timing: _core_seconds(partial(NetworkSegmenter(SHIPPED_MODEL, precision=precision), tile))}
        rows[name] |= {title: score_set(list(cases(own)), settings)["Q"] for title, own in _SETS.items()}
    print_table("The road network", rows)
