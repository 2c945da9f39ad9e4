"""From a job's files to its areas: read, named, joined to their table, and cut."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, bounds_of, crs_of, polygons_only
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import name_areas, read_polygons
from roadcore.sources.areas.cutting import Cuts, cut_areas, read_union
from roadcore.sources.formats.files import file_name
from roadcore.sources.places import WIDEST_KM, mismatch, size_km2, span_km
from roadcore.text import counted, listed

_OUTLINE_TOLERANCE_DEG = 1e-4
_BOX_STEP_DEG = 0.01
"""A box's sides get a vertex this often, so that they stay in place in another CRS."""


@dataclass(frozen=True)
class AreaFiles:
    """The files that say where the areas are and who lives in them. Each may end in `#layer`."""

    areas: str | Path | None
    table: Path | None
    cuts: Cuts

    @property
    def by_role(self) -> dict[str, Path]:
        """The vector files and the table, as far as they are given."""
        files = {
            "areas": self.areas,
            "table": self.table,
            "urban_extent": self.cuts.urban_extent,
            "water": self.cuts.water,
        }
        return {role: file for role, file in files.items() if isinstance(file, Path)}


class GatheredAreas(NamedTuple):
    """The areas, as one shape the ground that is wanted of the other sources, and any urban extent, in degrees."""

    areas: gpd.GeoDataFrame
    outline: BaseGeometry
    urban_extent: gpd.GeoDataFrame | None


def gather_areas(
    files: AreaFiles, boundaries: gpd.GeoDataFrame | None, bbox: Bounds | None, columns: Columns
) -> GatheredAreas:
    """Read the areas, or take OSM's `boundaries`, join them to their table, and cut them to the extent, less water.

    With no areas as such, the box or else the urban extent is the one area.
    """
    box = shapely.box(*bbox) if bbox else None
    if boundaries is not None:
        areas = name_areas(boundaries, columns, "the OSM boundaries", table=files.table)
    elif files.areas:
        areas = name_areas(read_polygons(files.areas, columns), columns, file_name(files.areas), table=files.table)
    else:
        shape = (
            box.segmentize(_BOX_STEP_DEG) if box else read_union(files.by_role["urban_extent"], columns, "urban_extent")
        )
        areas = gpd.GeoDataFrame({"area_id": ["1"], "name": ["Study area"]}, geometry=[shape], crs=WGS84)
    if bbox:
        areas = _in_box(areas, bbox)
    areas, urban_extent = cut_areas(areas, files.cuts, columns)
    outline = shapely.union_all(areas.geometry.to_numpy())
    wanted = outline.simplify(_OUTLINE_TOLERANCE_DEG)
    wanted = wanted & box if box else wanted
    if not wanted.area:
        raise InputError(
            "Nothing is left of the areas. Check that --bbox, --urban-extent and --water lie where they do."
        )
    _describe(areas, outline)
    return GatheredAreas(areas.reset_index(drop=True), wanted, urban_extent)


def areas_on(covered: gpd.GeoDataFrame, areas: gpd.GeoDataFrame | None, name: str) -> gpd.GeoDataFrame:
    """Return some areas in the CRS of the `covered` ground or, with none, that ground as an area of some name."""
    if areas is None:
        return covered.assign(area_id="1", name=name)
    shapes = areas.to_crs(crs_of(covered))
    shapes = shapes.set_geometry(polygons_only(shapely.make_valid(shapes.geometry.to_numpy())), crs=covered.crs)
    check_covered(shapes, covered.geometry.iloc[0])
    return shapes


def check_covered(areas: gpd.GeoDataFrame, covered: BaseGeometry) -> None:
    """Refuse areas that have no covered ground."""
    if not shapely.area(shapely.intersection(areas.geometry.to_numpy(), covered)).any():
        raise InputError(
            "The areas lie outside the extent that the imagery or the map covers. Check their place and their CRS. "
            "If the map does cover them, say so with --map-extent."
        )


def _in_box(areas: gpd.GeoDataFrame, bbox: Bounds) -> gpd.GeoDataFrame:
    inside = areas.intersects(shapely.box(*bbox))
    if not inside.any():
        raise InputError(f"None of the areas lies in --bbox. {mismatch(bbox, bounds_of(areas))}")
    if not inside.all():
        understood("areas", f"Left out, as outside --bbox: {listed(areas['name'][~inside])}.")
    return areas[inside]


def _describe(areas: gpd.GeoDataFrame, outline: BaseGeometry) -> None:
    understood("areas", f"The job has {counted(len(areas), 'area')}, of {size_km2(outline):,.2f} km² in all.")
    if (emptied := areas.geometry.is_empty).any():
        warn(f"Nothing is left of {listed(areas['name'][emptied])} inside the urban extent and outside the water.")
    if (km := span_km(outline.bounds)) > WIDEST_KM:
        warn(
            f"The areas spread over {km:,.0f} km, too far for one metric CRS. The size and the population density of "
            "those far from the streets may be wrong by 1% or more."
        )
