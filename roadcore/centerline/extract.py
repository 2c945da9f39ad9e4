"""The centerline stage."""

from collections.abc import Callable

from roadcore.centerline.clean import finish_dead_ends, merge_junctions, prune_stubs, smooth_edges, straighten_junctions
from roadcore.centerline.fast_marching import march_edges
from roadcore.centerline.thinning import skeleton_graph
from roadcore.graph import polylines
from roadcore.graph.network import Graph
from roadcore.segmentation.evidence import Evidence
from roadcore.settings import Centerline

_PLACERS: dict[str, Callable[[Graph, Evidence, Centerline], None]] = {
    "fast_marching": march_edges,
    "thinning": lambda *_: None,
}
"""How each value of the setting `centerline.method` moves the skeleton's edges, in place."""


def extract_centerlines(evidence: Evidence, settings: Centerline) -> Graph:
    """Return the roads in the evidence as one graph in its CRS, with a point of x and y about every metre.

    The probability is thresholded and thinned, which says what is joined to what. Fast marching then moves each
    stretch to the middle of its road (Zhou, Sun and Fu 2019, section 2.2). The rest undoes what thinning makes up:
    stubs, crossroads split in two, and bends near junctions and tips. Edges run from junction to junction.

    A road 7 m wide across a mask of 60 by 40 m:

    >>> import numpy as np
    >>> from roadcore.geo import Grid
    >>> planes = np.ones((40, 60, 3), np.uint8)
    >>> planes[17:24, :, 0] = 255
    >>> evidence = Evidence.in_memory(Grid.over((0, 0, 60, 40), "EPSG:32631", 1.0), planes)
    >>> [round(metres, -1) for metres in extract_centerlines(evidence, Centerline()).lengths.values()]
    [60.0]
    """
    graph = skeleton_graph(evidence, settings)
    prune_stubs(graph, settings.stub_m, evidence)
    _PLACERS[settings.method](graph, evidence, settings)
    merge_junctions(graph)
    prune_stubs(graph, settings.stub_m, evidence)
    smooth_edges(graph, evidence.grid.pixel_m)
    straighten_junctions(graph)
    finish_dead_ends(graph, evidence, settings.threshold)
    return Graph(polylines.resample(points[:, :2], 1.0) for points in graph.edges.values())
