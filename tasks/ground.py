"""The task that settles which ground is counted on."""

from dataclasses import dataclass

import geopandas as gpd
import shapely

from roadcore.dates import year_of
from roadcore.geo import WGS84, Bounds, crs_of
from roadcore.indicators.trust.levels import Sources
from roadcore.settings import Columns, Segmentation
from roadcore.sources.areas.cutting import Cuts, cut_areas
from roadcore.sources.areas.stage import areas_on, check_covered
from roadcore.sources.maps.stage import map_bounds
from roadcore.sources.maps.ways import ATTRIBUTION
from tasks.definition import task
from tasks.detect import Mosaic
from tasks.fetch import Fetched
from tasks.results import Result, cached


@dataclass(frozen=True, eq=False)
class Ground(Result):
    """The areas to count in, in the run's CRS, the ground that the sources cover, and what and whose those are."""

    areas: gpd.GeoDataFrame
    covered: gpd.GeoDataFrame
    sources: Sources
    credit: list[str]
    urban_extent: gpd.GeoDataFrame | None

    @property
    def bounds(self) -> Bounds:
        """The bounds, in degrees and with a margin, in which other sources are wanted."""
        bounds = map_bounds(shapely.box(*self.areas.to_crs(WGS84).total_bounds), None)
        assert bounds  # noqa: S101  there is a shape to bound
        return bounds


@task("cover")
@cached
def find_coverage(
    fetched: Fetched, found: Mosaic | None, cuts: Cuts, columns: Columns, segmentation: Segmentation, *, this_year: int
) -> Ground:
    """Find the covered ground: that of the imagery or, with none, of the map.

    With no areas, it is the one area, together with any cloud.
    """
    areas, imagery, osm = fetched.areas, fetched.imagery, fetched.osm
    covered = next(source.covered for source in (found, osm) if source)
    if areas:
        shapes = areas_on(covered, areas.areas, "")
        urban_extent = None if areas.urban_extent is None else areas.urban_extent.to_crs(crs_of(covered))
    else:
        name = "Imagery footprint" if imagery else "Extent of the roads"
        whole = covered.set_geometry(covered.union(found.cloud.geometry.iloc[0])) if found else covered
        shapes, urban_extent = cut_areas(areas_on(whole, None, name), cuts, columns)
        check_covered(shapes, covered.geometry.iloc[0])
    imagery_dates = [raster.date for raster in imagery.scene.rasters] if imagery else []
    sources = Sources(
        has_map=osm is not None,
        has_imagery=imagery is not None,
        is_mask=bool(found and found.is_mask),
        is_known_model=segmentation.is_shipped,
        imagery_year=year_of(min(filter(None, imagery_dates), default=None)),
        map_year=year_of(osm.found.date if osm else None),
        this_year=this_year,
        on_urban_extent=urban_extent is not None,
    )
    from_osm = (osm and osm.found.is_osm) or (areas and areas.from_osm)
    licences = sorted({raster.licence for raster in imagery.scene.rasters if raster.licence}) if imagery else []
    credit = ([ATTRIBUTION] if from_osm else []) + [f"Imagery: {licence}" for licence in licences]
    return Ground(shapes, covered, sources, credit, urban_extent)
