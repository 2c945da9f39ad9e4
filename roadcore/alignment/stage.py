"""Lays a map on the imagery, and sorts its ways into streets and the rest."""

from typing import NamedTuple

import geopandas as gpd

from roadcore.alignment.offset import scene_offset
from roadcore.frames import is_in_the_open
from roadcore.graph.noding import node_and_mend
from roadcore.probability import RoadProbability
from roadcore.settings import Indicators
from roadcore.sources.maps.classes import describe_classes
from roadcore.sources.maps.ways import OsmMap, is_street, other_ways


class PlacedMap(NamedTuple):
    """A map's streets, cut at their junctions, its other ways, and the metres east and north that it was moved by."""

    streets: gpd.GeoDataFrame
    others: gpd.GeoDataFrame
    offset_m: tuple[float, float]
    mended: gpd.GeoDataFrame
    """The places at which its lines were mended."""


def place_map(
    found: OsmMap, crs: str, probability: RoadProbability | None, rules: Indicators, *, align: bool = True
) -> PlacedMap:
    """Sort a map's ways by the counting `rules`, in a metric CRS and, with `align`, move them all by one offset.

    The offset is the one at which the streets in the open best fit the road probability.
    """
    ways = found.ways.drop(columns="node_facts", errors="ignore").to_crs(crs)
    describe_classes(ways, rules, needs_streets=probability is None)
    street = is_street(ways, rules)
    offset_m = (0.0, 0.0)
    if probability is not None and align:
        visible = street & is_in_the_open(ways)
        offset_m = scene_offset(ways.geometry.to_numpy()[visible], probability)
        ways = ways.set_geometry(ways.translate(*offset_m))
    others = other_ways(ways, rules).drop(columns=["nodes", "tags"])
    noded = node_and_mend(ways[street], others.geometry.to_numpy()[others["highway"].notna()], rules.snap_m)
    streets = noded.streets.drop(columns=["nodes", "version"]).assign(
        source="osm" if found.is_osm else "file", confidence=1.0
    )
    return PlacedMap(streets, others.assign(is_noded=not noded.is_mended), offset_m, noded.mended)
