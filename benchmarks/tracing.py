"""Tracing from seeds at the reference roads' ends and junctions, and at most every 150 m between."""

import time

import numpy as np
import shapely

from benchmarks.data import Case, cases, print_table
from roadcore.arrays import Array
from roadcore.evaluation.scores import line_scores
from roadcore.graph import polylines
from roadcore.tracing import trace_road


def seeds_of(case: Case) -> list[Array]:
    """Return each reference road's seeds. A loop has at least three steps."""
    steps = [min(150, line.length / 3 + 0.1) if line.is_closed else 150 for line in case.reference]
    seeds = [
        polylines.resample(shapely.get_coordinates(line), step)
        for line, step in zip(case.reference, steps, strict=True)
    ]
    return [points for points in seeds if np.hypot(*np.diff(points, axis=0).T).max() > 0.5]


def main() -> None:
    """Print the table."""
    traced, straight, seconds, pairs = [], [], 0.0, 0
    for case in cases("massachusetts"):
        seeds, began = seeds_of(case), time.monotonic()
        lines = np.array([trace_road(case.scene, points) for points in seeds])
        seconds, pairs = seconds + time.monotonic() - began, pairs + sum(len(points) - 1 for points in seeds)
        traced.append(line_scores(lines, case.reference)["quality"])
        straight.append(
            line_scores(np.array([shapely.LineString(points) for points in seeds]), case.reference)["quality"]
        )
    rows = {
        "Traced, no model": {"Q": float(np.mean(traced)), "Seconds a pair": seconds / pairs},
        "Straight lines": {"Q": float(np.mean(straight))},
    }
    print_table("Tracing", rows)
