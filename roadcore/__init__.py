"""Street networks, widths, map changes and CPI street indicators from imagery and OpenStreetMap.

The names in `__all__` here and in `flows` are the public Python API. Every other module may change.
"""

import os
import sys
import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from roadcore.errors import ContractError, InputError, RoadcoreError, ServiceError
from roadcore.shadowing import why_shadowed

if TYPE_CHECKING:
    from roadcore.metrics.evaluate import evaluate
    from roadcore.settings import Settings
    from roadcore.store.runs import Run, open_run

__version__ = "0.3.0"
__all__ = ["ContractError", "InputError", "RoadcoreError", "Run", "ServiceError", "Settings", "evaluate", "open_run"]
_LAZY = {"Run": "store.runs", "open_run": "store.runs", "Settings": "settings", "evaluate": "metrics.evaluate"}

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

if _reason := why_shadowed("flows"):  # `import flows` would never reach any code of ours
    warnings.warn(_reason, RuntimeWarning, stacklevel=2)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `roadcore --help` need not load the geospatial libraries."""
    if name not in _LAZY:
        raise AttributeError(f"module 'roadcore' has no attribute {name!r}")
    return getattr(import_module(f"roadcore.{_LAZY[name]}"), name)
