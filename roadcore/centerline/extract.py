"""The centerline stage."""

from collections.abc import Callable
from functools import partial

import numpy as np

from roadcore.arrays import Array
from roadcore.blocks import boxes_of, extent
from roadcore.centerline.clean import merge_junctions, prune_stubs
from roadcore.centerline.fast_marching import march_line
from roadcore.centerline.shaping import TIP_REACH_RADII, smoothed, with_straight_ends
from roadcore.centerline.thinning import skeleton_graph
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.parallel import map_jobs
from roadcore.segmentation.evidence import Evidence
from roadcore.settings import Centerline

_PLACERS: dict[str, Callable[[Array, Evidence, Centerline], Array]] = {
    "fast_marching": march_line,
    "thinning": lambda points, *_: points,
}
"""How each value of the setting `centerline.method` moves an edge of the skeleton."""
_SLACK_PX = 12


def extract_centerlines(evidence: Evidence, settings: Centerline) -> Graph:
    """Return the roads in the evidence as one graph in its CRS, with a point of x and y about every metre.

    The probability is thresholded and thinned, block by block. The whole skeleton is then rid of stubs, and of
    crossroads split in two, which settles what is joined to what. Last, each block shapes the edges that it owns: fast
    marching moves them to the middle of the road (Zhou, Sun and Fu 2019, section 2.2), and the bends that thinning
    makes near junctions and tips are undone. Edges run from junction to junction.

    A road 7 m wide across a mask of 60 by 40 m:

    >>> from roadcore.geo import Grid
    >>> planes = np.ones((40, 60, 3), np.uint8)
    >>> planes[17:24, :, 0] = 255
    >>> evidence = Evidence.in_memory(Grid.over((0, 0, 60, 40), "EPSG:32631", 1.0), planes)
    >>> [round(metres, -1) for metres in extract_centerlines(evidence, Centerline()).lengths.values()]
    [60.0]
    """
    jobs = _shaping_jobs(_cleaned_skeleton(evidence, settings), evidence, settings)
    shaped = map_jobs("shape", jobs)
    del jobs  # and with them the skeleton, which is larger than the result
    return Graph(Graph(line for lines in shaped for line in lines).in_standard_order())


def _cleaned_skeleton(evidence: Evidence, settings: Centerline) -> list[Array]:
    graph, at_edge = skeleton_graph(evidence, settings)
    prune_stubs(graph, settings.stub_m, at_edge)
    merge_junctions(graph)
    prune_stubs(graph, settings.stub_m, at_edge)
    return graph.in_standard_order()


def _shaping_jobs(lines: list[Array], evidence: Evidence, settings: Centerline) -> list[partial[list[Array]]]:
    """Give each block the edges that it owns, and those that meet them."""
    ends = [(node_at(points[0]), node_at(points[-1])) for points in lines]
    meeting: dict[Node, list[int]] = {}
    for index, nodes in enumerate(ends):
        for node in nodes:
            meeting.setdefault(node, []).append(index)
    boxes, jobs = boxes_of(lines), []
    for own in evidence.by_block(boxes):
        needed = sorted({other for index in own for node in ends[index] for other in meeting[node]})
        given = [lines[index] for index in needed]
        reach_m = TIP_REACH_RADII * max(points[:, 2].max() for points in given) + _SLACK_PX * evidence.grid.pixel_m
        near = evidence.near_ground(extent(boxes[needed], reach_m))
        jobs.append(partial(_shape, given, np.searchsorted(needed, own).tolist(), near, settings))
    return jobs


def _shape(lines: list[Array], own: list[int], evidence: Evidence, settings: Centerline) -> list[Array]:
    place = _PLACERS[settings.method]
    graph = Graph(smoothed(place(points, evidence, settings), evidence.grid.pixel_m) for points in lines)
    shaped = with_straight_ends(graph, own, evidence, settings.threshold)
    return [polylines.resample(points[:, :2], 1.0) for points in shaped]
