"""Makes the tables in docs/accuracy.md and docs/performance.md: python -m benchmarks [NAME ...]"""

import sys
import warnings
from importlib import import_module

from benchmarks.data import DATA

NAMES = (
    "detection",
    "exposure",
    "masks",
    "widths",
    "shade",
    "cloud",
    "updates",
    "second_map",
    "adaptation",
    "indicators",
    "land",
    "open_space",
    "tracing",
    "trust",
    "sound_maps",
    "spoiling",
    "audit",
    "precision",
    "scale",
    "rerun",
    "metropolis",
    "cadastre",
    "towns",
    "regions",
    "limits",
    "libraries",
)
FITS = ("fit_gaps", "fit_confidence", "fit_model_limits")
"""These print values for the source, and are run only by name."""

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not DATA.is_dir() or not set(sys.argv[1:]) <= {*NAMES, *FITS}:
        sys.exit(f"Usage: python -m benchmarks [{' '.join(NAMES + FITS)}], with data in {DATA} or ROADCORE_TEST_DATA")
    for name in sys.argv[1:] or NAMES:
        import_module(f"benchmarks.{name}").main()
