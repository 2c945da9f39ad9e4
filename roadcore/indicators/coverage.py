"""The ground that a map speaks for."""

import geopandas as gpd
import shapely

from roadcore.sources.maps.ways import OsmMap

_HULL_M = 100


def mapped_ground(found: OsmMap, crs: str) -> shapely.Geometry:
    """Return the box that a map declares or, failing that, the hull of its roads, in a metric CRS."""
    if found.extent is not None:
        return gpd.GeoSeries([found.extent.segmentize(0.01)], crs=found.ways.crs).to_crs(crs).make_valid().iloc[0]
    roads = found.ways[found.ways["highway"].notna()].to_crs(crs).geometry.to_numpy()
    return shapely.multilinestrings(roads).convex_hull.buffer(_HULL_M, quad_segs=2)
