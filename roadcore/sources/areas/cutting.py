"""Cuts areas to the urban extent, and cuts water out of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.geo import WGS84, crs_of, polygons_only, project
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import read_polygons
from roadcore.sources.areas.people import Parts, with_people
from roadcore.sources.formats.files import file_name
from roadcore.sources.people.extent import UrbanExtent, UrbanRule, draw_urban_extent


@dataclass(frozen=True)
class Cuts:
    """What areas are cut to, what is cut out of them, and the rasters that say where in them people live."""

    urban_extent: Path | UrbanRule | None = None
    water: Path | None = None
    population: tuple[Path, ...] = ()


class CutAreas(NamedTuple):
    """The areas that are left, and any urban extent as a layer with its `source`. Both are in the areas' own CRS."""

    areas: gpd.GeoDataFrame
    urban_extent: gpd.GeoDataFrame | None


def read_union(source: str | Path, columns: Columns, role: str) -> BaseGeometry:
    """Read all of a file's polygons as one shape in degrees. Of the `columns`, the CRS and encoding apply."""
    polygons = read_polygons(source, columns, role)
    return shapely.union_all(shapely.make_valid(polygons.geometry.to_numpy()))


def cut_areas(areas: gpd.GeoDataFrame, cuts: Cuts, columns: Columns) -> CutAreas:
    """Keep the part of each area that lies in the urban extent and is not water.

    The areas may be in any CRS. Their people and their product are cut with them. `cuts` names the files or the rule.
    """
    crs = crs_of(areas).to_string()
    whole = urban = polygons_only(shapely.make_valid(areas.geometry.to_numpy()))
    layer, water = None, shapely.Polygon()
    if cuts.urban_extent:
        place = shapely.make_valid(project(shapely.union_all(whole), crs, WGS84))
        extent = _urban_extent(place, cuts.urban_extent, cuts.population, columns)
        shape = shapely.make_valid(project(extent.shape, WGS84, crs))
        urban = polygons_only(shapely.intersection(whole, shape))
        layer = gpd.GeoDataFrame({"source": [extent.source]}, geometry=polygons_only(np.array([shape])), crs=crs)
    if cuts.water:
        water = shapely.make_valid(project(read_union(cuts.water, columns, "water"), WGS84, crs))
        if not shapely.intersects(urban, water).any():
            _warn_of_no_touch(cuts.water)
    parts = Parts(whole, urban, water)
    kept = polygons_only(shapely.difference(urban, water)) if cuts.water else urban
    return CutAreas(with_people(areas, parts, cuts.population).set_geometry(kept, crs=areas.crs), layer)


def _urban_extent(
    place: BaseGeometry, source: Path | UrbanRule, population: tuple[Path, ...], columns: Columns
) -> UrbanExtent:
    """Draw the extent, or read the polygons of it that reach the place: the file may hold all the world's cities."""
    if isinstance(source, UrbanRule):
        return draw_urban_extent(place, source, population)
    polygons = shapely.make_valid(read_polygons(source, columns, "urban_extent").geometry.to_numpy())
    shapely.prepare(place)
    here = polygons[shapely.intersects(place, polygons)]
    if not len(here):
        _warn_of_no_touch(source)
    return UrbanExtent(shapely.union_all(here), f"As given in {file_name(source)}")


def _warn_of_no_touch(source: Path) -> None:
    warn(f"{file_name(source)} does not touch the areas. Check that it is the right layer, place and CRS.")
