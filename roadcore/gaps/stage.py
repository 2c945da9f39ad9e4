"""From centerlines to detected streets: gaps are repaired, false roads removed, and each line gets a confidence."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.gaps.repair import repair_gaps
from roadcore.graph.matching import share_near
from roadcore.graph.network import Graph
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.repaired import with_repairs
from roadcore.segmentation.across import along_lines, mean_probability
from roadcore.segmentation.evidence import Evidence
from roadcore.settings import Filters, Gaps

_SIMPLIFY_PX = 0.2
_SIMPLIFY_GAP_M = 0.2
_ON_LINE_M, _ON_LINE_SHARE = 1.0, 0.9
"""A repair has survived the filters if this share of it lies this near a remaining line."""


class Detection(NamedTuple):
    """Detected `streets`, with `source`, `confidence` and `repaired_m`, and the repaired stretches among them."""

    streets: gpd.GeoDataFrame
    gaps: gpd.GeoDataFrame


def detected_streets(
    graph: Graph, evidence: Evidence, gaps: Gaps, filters: Filters, *, has_infrared: bool = False
) -> Detection:
    """Repair and filter, in place, the graph that `extract_centerlines` gives, and return its lines.

    A street's confidence is the mean road probability along it.
    """
    joins = np.array(repair_gaps(graph, evidence, gaps), object)
    remove_false_roads(graph, evidence, filters, has_infrared=has_infrared)

    crs = evidence.grid.crs
    simplified, confidence = along_lines("simplify", _simplified, graph.in_standard_order(), evidence).T
    streets = gpd.GeoDataFrame(geometry=simplified, crs=crs).assign(
        source="detected", confidence=confidence.astype(float)
    )
    streets = split_at_shared_points(streets)  # simplifying can make two lines equal, and this drops such twins
    surviving = share_near(joins, streets.geometry.to_numpy(), _ON_LINE_M) > _ON_LINE_SHARE
    joins = shapely.simplify(joins[surviving], _SIMPLIFY_GAP_M)
    return Detection(with_repairs(streets, joins), gpd.GeoDataFrame(geometry=joins, crs=crs))


def _simplified(lines: Array, evidence: Evidence) -> Array:
    """Return a row for each line: itself with fewer points, and its confidence."""
    lines = shapely.simplify(lines, _SIMPLIFY_PX * min(evidence.grid.pixel_m, 1))
    return np.column_stack([lines, mean_probability(lines, evidence).round(3)])
