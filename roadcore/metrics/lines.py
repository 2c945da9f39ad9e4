"""Completeness, correctness and quality by length, and reference lines from a label."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask
from roadcore.geo import Grid
from roadcore.graph.matching import share_near
from roadcore.graph.network import Graph

_STUB_PX = 8


def matched_share(lines: Array, others: Array, within_m: float) -> float:
    """Return the share of the lines' length that lies near the others. No lines at all are all matched."""
    lengths = shapely.length(lines)
    return float(np.average(share_near(lines, others, within_m), weights=lengths)) if lengths.sum() else 1.0


def quality(completeness: float, correctness: float) -> float:
    """Return Q: matched length as a share of all the length that either side has."""
    both = completeness * correctness
    return both / (completeness + correctness - both) if both else 0.0


def line_scores(found: Array, reference: Array, within_m: float = 4.0) -> dict[str, float]:
    """Score shapely lines in metres against a reference, by length.

    `completeness` is the share of the reference that has a found line within `within_m`, and `correctness` the share
    of what was found that has a reference line as near. `quality` is matched length over matched, missed and false
    length together (Manandhar et al. 2019, Eq. 2 to 4).

    >>> reference = shapely.linestrings([[(0, 0), (100, 0)], [(0, 50), (100, 50)]])
    >>> line_scores(reference[:1], reference)
    {'completeness': 0.5, 'correctness': 1.0, 'quality': 0.5}
    """
    complete, correct = matched_share(reference, found, within_m), matched_share(found, reference, within_m)
    return {
        "completeness": complete,
        "correctness": correct,
        "quality": quality(complete, correct),
    }


def label_lines(label: Mask, grid: Grid) -> Array:
    """Return a label's skeleton, less dead ends under 8 pixels. Pixel stairs, which add length, are removed."""
    from roadcore.centerline.chains import trace_skeleton  # every report clips lines, and need not load Numba

    graph = Graph(grid.to_map(line - 1) for line in trace_skeleton(np.pad(skeletonize(label), 1)))
    graph.dissolve()
    for edge in graph.dangling_edges():
        if graph.lengths[edge] < _STUB_PX * grid.pixel_m:
            graph.remove(edge)
    graph.dissolve()
    return np.asarray(shapely.simplify(graph.lines(), grid.pixel_m))


def clip_lines(lines: Array, area: BaseGeometry) -> Array:
    """Return the parts of lines inside an area. Lines wholly inside are left as they are."""
    lines = np.array(lines, object)
    shapely.prepare(area)
    lines = lines[shapely.intersects(area, lines)]
    crossing = ~shapely.contains(area, lines)
    parts = shapely.get_parts(shapely.intersection(lines[crossing], area))
    return np.concatenate([lines[~crossing], parts[shapely.length(parts) > 0]])
