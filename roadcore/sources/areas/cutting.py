"""Cuts areas to the urban extent, and cuts water out of them."""

from pathlib import Path

import geopandas as gpd
import shapely

from roadcore.geo import WGS84, polygons_only, project
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import read_polygons
from roadcore.sources.formats.files import file_name


def read_union(source: Path, columns: Columns, role: str) -> shapely.Geometry:
    """Read all of a file's polygons as one shape in degrees. Of the `columns`, the CRS and encoding apply."""
    polygons = read_polygons(source, columns, role)
    return shapely.union_all(shapely.make_valid(polygons.geometry.to_numpy()))


def cut_areas(
    areas: gpd.GeoDataFrame, urban_extent: Path | None, water: Path | None, columns: Columns
) -> gpd.GeoDataFrame:
    """Keep what lies in the urban extent and is not water. The areas may be in any CRS."""
    shapes = shapely.make_valid(areas.geometry.to_numpy())
    cuts = (("urban_extent", urban_extent, shapely.intersection), ("water", water, shapely.difference))
    for role, source, overlay in cuts:
        if source:
            cutter = project(read_union(source, columns, role), WGS84, areas.crs.to_string())
            cutter = shapely.make_valid(cutter)
            if not shapely.intersects(shapes, cutter).any():
                warn(f"{file_name(source)} does not touch the areas. Check that it is the right layer, place and CRS.")
            shapes = overlay(shapes, cutter)
    return areas.set_geometry(polygons_only(shapes), crs=areas.crs)
