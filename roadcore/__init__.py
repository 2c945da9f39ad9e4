"""Street networks, widths, map changes and CPI street indicators from imagery and OpenStreetMap.

The names in `__all__` here and in `flows` are the public Python API. Every other module may change.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from roadcore.errors import ContractError, InputError, RoadcoreError, ServiceError

if TYPE_CHECKING:
    from roadcore.centerline.stage import centerlines
    from roadcore.conflation.stage import conflate
    from roadcore.evaluation.stage import evaluate
    from roadcore.gaps.stage import repair_gaps
    from roadcore.indicators.stage import compute_indicators
    from roadcore.plotting import plot
    from roadcore.probability import RoadProbability
    from roadcore.reconstruction import reconstruct
    from roadcore.segmentation.stage import segment
    from roadcore.settings import Settings
    from roadcore.store.runs import Run, open_run
    from roadcore.training.adaptation import adapt
    from roadcore.width.stage import measure_widths

__version__ = "0.4.0"
__all__ = [  # noqa: RUF022  in the order of the work
    "segment", "RoadProbability", "centerlines", "repair_gaps", "measure_widths", "conflate", "reconstruct",
    "compute_indicators", "adapt", "plot", "evaluate", "open_run", "Run", "Settings",
    "RoadcoreError", "InputError", "ServiceError", "ContractError",
]  # fmt: skip
_LAZY = {
    "segment": "segmentation.stage",
    "RoadProbability": "probability",
    "centerlines": "centerline.stage",
    "repair_gaps": "gaps.stage",
    "measure_widths": "width.stage",
    "conflate": "conflation.stage",
    "reconstruct": "reconstruction",
    "compute_indicators": "indicators.stage",
    "adapt": "training.adaptation",
    "plot": "plotting",
    "evaluate": "evaluation.stage",
    "open_run": "store.runs",
    "Run": "store.runs",
    "Settings": "settings",
}

# Libraries read these as they are imported, and every process that we start inherits them.
os.environ.update(
    DO_NOT_TRACK="1",
    GX_ANALYTICS_ENABLED="false",
    ORT_DISABLE_TELEMETRY="1",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
)
if "onnxruntime" in sys.modules:
    sys.modules["onnxruntime"].disable_telemetry_events()


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import on first use, so that `roadcore --help` need not load the geospatial libraries."""
        if name not in _LAZY:
            raise AttributeError(f"module 'roadcore' has no attribute {name!r}")
        return getattr(import_module(f"roadcore.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
