"""Fits, on held-out training pictures, the limits `UNSURE` and `LOST` in roadcore/indicators/trust/doubts.py."""

import numpy as np

from benchmarks.data import TUNING_SETS, cases, detected_quality, segmented
from roadcore.segmentation.sureness import sureness
from roadcore.settings import Settings

_WRONG_SHARES = {"UNSURE": 1 / 3, "LOST": 1 / 2}
"""At each limit, this share of the roads is missed, and this share of those found is false."""
_STEP = 0.05
"""So few pictures cannot place a limit more finely than this."""


def main() -> None:
    """Print the limits: where a straight line through the pictures' sureness and Q falls to each limit's Q."""
    settings, points = Settings(), []
    for case in (case for name in TUNING_SETS for case in cases(name)):
        evidence = segmented(case.scene, settings.segmentation)
        chance = evidence.read(evidence.grid.whole).line
        points.append((sureness(chance), detected_quality(evidence, case, settings)))
    slope, intercept = np.polyfit(*np.transpose(points), deg=1)
    print(f"{len(points)} pictures: Q = {intercept:.2f} + {slope:.2f} * sureness")
    for name, wrong in _WRONG_SHARES.items():
        quality = (1 - wrong) / (1 + wrong)
        limit = (quality - intercept) / slope
        print(f"{name} = {_STEP * round(limit / _STEP):.2f}")
