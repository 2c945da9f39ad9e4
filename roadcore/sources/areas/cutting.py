"""Cuts areas to the urban extent, and cuts water out of them."""

from pathlib import Path

import geopandas as gpd
import shapely

from roadcore.geo import WGS84, polygons_only, project
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import read_polygons


def read_union(source: Path, columns: Columns) -> shapely.Geometry:
    """Read all of a file's polygons as one shape in degrees. Of the `columns`, only the CRS applies to it."""
    polygons = read_polygons(source, Columns(crs=columns.crs))
    return shapely.union_all(shapely.make_valid(polygons.geometry.to_numpy()))


def cut_areas(
    areas: gpd.GeoDataFrame, urban_extent: Path | None, water: Path | None, columns: Columns
) -> gpd.GeoDataFrame:
    """Keep what lies in the urban extent and is not water. The areas may be in any CRS."""
    shapes = shapely.make_valid(areas.geometry.to_numpy())
    for source, overlay in ((urban_extent, shapely.intersection), (water, shapely.difference)):
        if source:
            cutter = project(read_union(source, columns), WGS84, areas.crs.to_string())
            shapes = overlay(shapes, shapely.make_valid(cutter))
    return areas.set_geometry(polygons_only(shapes), crs=areas.crs)
