"""The centerline stage."""

import numpy as np

from roadcore.centerline.clean import finish_dead_ends, merge_junctions, prune_stubs, smooth_edges, straighten_junctions
from roadcore.centerline.fast_marching import march_line
from roadcore.centerline.thinning import skeleton_graph
from roadcore.graph import polylines
from roadcore.graph.network import Graph
from roadcore.segmentation.evidence import Evidence
from roadcore.settings import Centerline


def extract_centerlines(evidence: Evidence, settings: Centerline) -> Graph:
    """Return the roads in the evidence as one graph of x and y, with a point about every metre."""
    pixel_m = evidence.grid.pixel_m
    graph = skeleton_graph(evidence, settings)
    prune_stubs(graph, settings.stub_m, evidence)
    if settings.method == "fast_marching":
        edges = list(graph.edges)
        for group in evidence.groups(np.array([graph.edges[edge][0, :2] for edge in edges]).reshape(-1, 2)):
            for index in group:
                graph.add(march_line(graph.edges[edges[index]], evidence, settings), edges[index])
    merge_junctions(graph)
    prune_stubs(graph, settings.stub_m, evidence)
    smooth_edges(graph, pixel_m)
    straighten_junctions(graph)
    finish_dead_ends(graph, evidence, settings.threshold)
    return Graph(polylines.resample(points[:, :2], 1.0) for points in graph.edges.values())
