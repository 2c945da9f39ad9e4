"""From centerlines to detected streets: gaps are repaired, false roads removed, and each line gets a confidence."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.config import sections
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.gaps.repair import bridge_gaps
from roadcore.graph.matching import share_near
from roadcore.graph.network import Graph
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.polylines import as_arrays
from roadcore.graph.repaired import with_repairs
from roadcore.probability import RoadProbability, checked
from roadcore.provenance import Provenance, with_provenance
from roadcore.segmentation.across import along_lines, mean_probability
from roadcore.settings import Filters, Gaps
from roadcore.sources.values import VectorLike
from roadcore.sources.vectors import read_rows

_LONGEST_STEP_M = 1.6
_SIMPLIFY_PX = 0.2
_SIMPLIFY_GAP_M = 0.2
_ON_LINE_M, _ON_LINE_SHARE = 1.0, 0.9
"""A repair has survived the filters if this share of it lies this near a remaining line."""


def repair_gaps(
    lines: VectorLike, roads: RoadProbability, *, method: str = Gaps().method, **options: Any
) -> gpd.GeoDataFrame:
    """Join the roads that trees or shadows have broken, and remove the lines that are no roads.

    Args:
        lines: Centerlines in any CRS, which share a vertex where they meet. Only their shapes are used.
        roads: The road probability that they were traced in.
        method: `tensor_voting` (Zhou, Sun and Fu 2019), `geodesic` (Miao et al. 2019), `completion` (Luo et al. 2018),
            or `none`, which only removes false roads.
        options: The [settings](settings.md) of `gaps` and `filters`, such as `reach_m`.

    Returns:
        Lines in the CRS of `roads`, from junction to junction. `confidence` is the mean probability along each,
        `repaired_m` how much of it was a gap, and `repaired_at` where, in shares of its length, as in `0.2-0.35`.
    """
    gaps, filters = sections(options | {"method": method}, Gaps, Filters)
    parts = read_rows(lines).geometry.to_crs(checked(roads).crs).explode().force_2d()
    given = split_at_shared_points(gpd.GeoDataFrame(geometry=parts[parts.geom_type == "LineString"]))
    graph = Graph(as_arrays(shapely.segmentize(given.geometry.to_numpy(), _LONGEST_STEP_M)))
    joins = np.array(bridge_gaps(graph, roads, gaps), object)
    remove_false_roads(graph, roads, filters, has_infrared=roads.has_infrared)

    simplified, confidence = along_lines("simplify", _simplified, graph.in_standard_order(), roads).T
    streets = gpd.GeoDataFrame(geometry=simplified, crs=roads.crs)
    streets = streets.assign(source="detected", confidence=confidence.astype(float))
    streets = split_at_shared_points(streets)  # simplifying can make two lines equal, and this drops such twins
    surviving = share_near(joins, streets.geometry.to_numpy(), _ON_LINE_M) > _ON_LINE_SHARE
    streets = with_repairs(streets, shapely.simplify(joins[surviving], _SIMPLIFY_GAP_M))
    return with_provenance(streets, Provenance(roads, roads.imagery))


def _simplified(lines: Array, probability: RoadProbability) -> Array:
    """Return a row for each line: itself with fewer points, and its confidence."""
    lines = shapely.simplify(lines, _SIMPLIFY_PX * min(probability.grid.pixel_m, 1))
    return np.column_stack([lines, mean_probability(lines, probability).round(3)])
