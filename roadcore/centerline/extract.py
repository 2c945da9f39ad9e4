"""The centerline stage."""

from collections.abc import Callable
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np

from roadcore.arrays import Array
from roadcore.blocks import boxes_of, extent
from roadcore.centerline.clean import merge_junctions, prune_stubs
from roadcore.centerline.fast_marching import march_line
from roadcore.centerline.shaping import TIP_REACH_RADII, smoothed, with_straight_ends
from roadcore.centerline.thinning import skeleton_graph
from roadcore.config import sections
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.parallel import map_jobs
from roadcore.probability import RoadProbability, checked
from roadcore.provenance import Provenance, with_provenance
from roadcore.settings import Centerline

_PLACERS: dict[str, Callable[[Array, RoadProbability, Centerline], Array]] = {
    "fast_marching": march_line,
    "thinning": lambda points, *_: points,
}
"""How each value of the setting `centerline.method` moves an edge of the skeleton."""
_SLACK_PX = 12


def centerlines(roads: RoadProbability, *, method: str = "fast_marching", **options: Any) -> gpd.GeoDataFrame:
    """Trace the middle of each road, as lines that run from junction to junction and share their ends exactly.

    Args:
        roads: The road probability.
        method: `fast_marching` (Zhou, Sun and Fu 2019) follows the ridge of the road. `thinning` keeps the skeleton.
        options: The [settings](settings.md) of `centerline`, such as `threshold`.

    Returns:
        Lines in the CRS of `roads`, with a point about every metre, and `source`, which is `detected`.

    >>> from affine import Affine
    >>> mask = np.zeros((40, 60), bool)
    >>> mask[17:24] = True
    >>> roads = RoadProbability(mask, transform=Affine(1, 0, 500_000, 0, -1, 40), crs="EPSG:32631")
    >>> centerlines(roads).length.round(-1).tolist()
    [60.0]
    """
    (settings,) = sections(options | {"method": method}, Centerline)
    lines = gpd.GeoDataFrame(geometry=extract_centerlines(checked(roads), settings).lines(), crs=roads.crs)
    return with_provenance(lines.assign(source="detected"), Provenance(roads, roads.imagery))


def extract_centerlines(probability: RoadProbability, settings: Centerline) -> Graph:
    """Return the roads in the probability as one graph in its CRS, with a point of x and y about every metre.

    The probability is thresholded and thinned, block by block. The whole skeleton is then rid of stubs, and of
    crossroads split in two, which settles what is joined to what. Last, each block shapes the edges that it owns: fast
    marching moves them to the middle of the road (Zhou, Sun and Fu 2019, section 2.2), and the bends that thinning
    makes near junctions and tips are undone. Edges run from junction to junction.
    """
    jobs = _shaping_jobs(_cleaned_skeleton(probability, settings), probability, settings)
    shaped = map_jobs("shape", jobs)
    del jobs  # and with them the skeleton, which is larger than the result
    return Graph(Graph(line for lines in shaped for line in lines).in_standard_order())


def _cleaned_skeleton(probability: RoadProbability, settings: Centerline) -> list[Array]:
    graph, at_edge = skeleton_graph(probability, settings)
    prune_stubs(graph, settings.stub_m, at_edge)
    merge_junctions(graph)
    prune_stubs(graph, settings.stub_m, at_edge)
    return graph.in_standard_order()


def _shaping_jobs(lines: list[Array], probability: RoadProbability, settings: Centerline) -> list[partial[list[Array]]]:
    """Give each block the edges that it owns, and those that meet them."""
    ends = [(node_at(points[0]), node_at(points[-1])) for points in lines]
    meeting: dict[Node, list[int]] = {}
    for index, nodes in enumerate(ends):
        for node in nodes:
            meeting.setdefault(node, []).append(index)
    boxes, jobs = boxes_of(lines), []
    for own in probability.by_block(boxes):
        needed = sorted({other for index in own for node in ends[index] for other in meeting[node]})
        given = [lines[index] for index in needed]
        reach_m = TIP_REACH_RADII * max(points[:, 2].max() for points in given) + _SLACK_PX * probability.grid.pixel_m
        near = probability.near_ground(extent(boxes[needed], reach_m))
        jobs.append(partial(_shape, given, np.searchsorted(needed, own).tolist(), near, settings))
    return jobs


def _shape(lines: list[Array], own: list[int], probability: RoadProbability, settings: Centerline) -> list[Array]:
    place = _PLACERS[settings.method]
    graph = Graph(smoothed(place(points, probability, settings), probability.grid.pixel_m) for points in lines)
    shaped = with_straight_ends(graph, own, probability, settings.threshold)
    return [polylines.resample(points[:, :2], 1.0) for points in shaped]
