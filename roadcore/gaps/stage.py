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
from roadcore.graph.polylines import stations
from roadcore.segmentation.evidence import LINE, Evidence
from roadcore.settings import Filters, Gaps

_SIMPLIFY_PX = 0.2
_SIMPLIFY_GAP_M = 0.2
_ON_LINE_M, _ON_LINE_SHARE = 1.0, 0.9
"""A repair has survived the filters if this share of it lies this near a remaining line."""
_GAP_OWNER_M = 1.5
_SAMPLE_STEP_M = 2.0


class Detection(NamedTuple):
    """Detected `streets`, with `source`, `confidence` and `repaired_m`, and the repaired stretches among them."""

    streets: gpd.GeoDataFrame
    gaps: gpd.GeoDataFrame


def detected_streets(
    centerlines: Array, evidence: Evidence, gaps: Gaps, filters: Filters, *, has_infrared: bool = False
) -> Detection:
    """Repair and filter lines in the evidence's CRS. A street's confidence is the mean road probability along it."""
    graph = Graph.of(centerlines)
    joins = np.array(repair_gaps(graph, evidence, gaps), object)
    remove_false_roads(graph, evidence, filters, has_infrared=has_infrared)

    simplified = shapely.simplify(graph.lines(), _SIMPLIFY_PX * min(evidence.grid.pixel_m, 1))
    # Simplifying can make two lines equal, and splitting drops such twins.
    lines = split_at_shared_points(gpd.GeoDataFrame(geometry=simplified)).geometry.to_numpy()
    surviving = share_near(joins, lines, _ON_LINE_M) > _ON_LINE_SHARE
    joins = shapely.simplify(joins[surviving], _SIMPLIFY_GAP_M)

    along = stations(lines, _SAMPLE_STEP_M)
    confidence = along.mean(evidence.sample(along.xy)[:, LINE] / 255).round(3)
    crs = evidence.grid.crs
    streets = gpd.GeoDataFrame(geometry=lines, crs=crs).assign(source="detected", confidence=confidence)
    return Detection(with_repairs(streets, joins), gpd.GeoDataFrame(geometry=joins, crs=crs))


def with_repairs(streets: gpd.GeoDataFrame, gaps: Array) -> gpd.GeoDataFrame:
    """Add `repaired_m`: how much of each detected line is a repaired gap."""
    lines = streets.geometry.to_numpy()
    metres = np.zeros(len(streets))
    if len(gaps) and len(streets):
        middles = shapely.line_interpolate_point(gaps, 0.5, normalized=True)
        gap, line = shapely.STRtree(lines).query_nearest(middles, max_distance=_GAP_OWNER_M, all_matches=False)
        metres = np.minimum(np.bincount(line, shapely.length(gaps[gap]), len(lines)), shapely.length(lines))
    return streets.assign(repaired_m=np.where(streets["source"] == "detected", metres.round(1), 0.0))
