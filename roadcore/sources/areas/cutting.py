"""Cuts areas to the urban extent, and cuts water out of them.

Population and GDP are cut with them. A figure that was given for an area always wins over the raster's. The raster then
only says where in the area those people live. Nobody lives on water, so cutting that out removes no people.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import turned_to, unwrapped
from roadcore.arrays import Array, Mask, optional, ratio
from roadcore.errors import InputError, NothingHereError
from roadcore.geo import WGS84, Bounds, crs_of, polygons_only, project
from roadcore.notes import understood, warn
from roadcore.settings import EXTENT_WORDS, Columns
from roadcore.sources.areas.boundaries import read_polygons
from roadcore.sources.areas.columns import FIGURES
from roadcore.sources.formats.files import file_name
from roadcore.sources.places import bounds_around, size_km2
from roadcore.sources.population.extent import UrbanExtent, UrbanRule, draw_urban_extent
from roadcore.sources.population.people import People, ZonalSums
from roadcore.sources.population.rasters import raster_files
from roadcore.sources.population.units import check_density
from roadcore.text import listed

_WIDEST_CELL_M, _STEP_DEG = 5000, 0.01
_WHOLE = 0.995
"""An area that keeps this much is taken to be uncut, as two tracings of one border never quite agree."""
_MUCH_WITHOUT_DATA = 0.5
_FAR_APART = 2.0
"""A raster and a census that differ by more than this factor are likely to be of different things."""


@dataclass(frozen=True)
class Cuts:
    """What areas are cut to, what is cut out of them, and what says where in them people live."""

    urban_extent: Path | UrbanRule | None = None
    water: Path | None = None
    population: People | None = None
    as_drawn: bool = False
    """Whether open country is to stay in the areas."""

    @classmethod
    def of(
        cls,
        urban_extent: str | Path | None,
        population: str | Path | None,
        columns: Columns | None = None,
        *,
        water: Path | None = None,
        land_area: str | None = None,
        built_surface: str | None = None,
    ) -> "Cuts":
        """Find the files that some sources name. `urban_extent` is polygons, or one of the `EXTENT_WORDS`."""
        people = People.of(population, columns, land_area) if population else None
        word = str(urban_extent or "").lower()
        extent: Path | UrbanRule | None = Path(urban_extent) if urban_extent and word not in EXTENT_WORDS else None
        if kind := EXTENT_WORDS.get(word):
            if not people:
                raise InputError(
                    f"The urban {kind} is drawn from a raster of people. Give WorldPop's or GHS-POP as --population."
                )
            extent = UrbanRule(kind, tuple(raster_files(built_surface)) if built_surface else ())
        return cls(extent, water, people, as_drawn=word == "none")


class CutAreas(NamedTuple):
    """The areas that are left, and any urban extent as a layer with its `source`. Both are in the areas' own CRS."""

    areas: gpd.GeoDataFrame
    urban_extent: gpd.GeoDataFrame | None


class Parts(NamedTuple):
    """Each area as it was given and its part in the urban extent, and all the water, in the areas' CRS."""

    whole: Array
    urban: Array
    water: BaseGeometry


def read_union(source: str | Path, columns: Columns, role: str) -> BaseGeometry:
    """Read all of a file's polygons as one shape in degrees. Of the `columns`, the CRS and encoding apply."""
    polygons = read_polygons(source, columns, role)
    return shapely.union_all(shapely.make_valid(polygons.geometry.to_numpy()))


def _polygons_in(within: Bounds, source: Path, columns: Columns, role: str) -> Array:
    """Read any polygons that reach into some bounds, both in degrees. The file may hold all the world's."""
    with suppress(NothingHereError):
        polygons = read_polygons(source, columns, role, within).geometry.to_numpy()
        return np.asarray(shapely.make_valid(turned_to(polygons, (within[0] + within[2]) / 2)))
    return np.empty(0, object)


def _water_around(place: BaseGeometry, source: Path, columns: Columns) -> BaseGeometry:
    around = shapely.box(*bounds_around(place, _WIDEST_CELL_M))
    near = shapely.intersection(_polygons_in(around.bounds, source, columns, "water"), around)
    return shapely.union_all(polygons_only(near)).segmentize(_STEP_DEG)


def cut_areas(areas: gpd.GeoDataFrame, cuts: Cuts, columns: Columns) -> CutAreas:
    """Keep the part of each area that lies in the urban extent and is not water.

    The areas may be in any CRS. Their people and their product are cut with them. `cuts` names the files or the rule.
    """
    crs = crs_of(areas).to_string()
    whole = urban = polygons_only(shapely.make_valid(areas.geometry.to_numpy()))
    layer = None
    water: BaseGeometry = shapely.Polygon()
    place = shapely.make_valid(unwrapped(project(shapely.union_all(whole), crs, WGS84)))
    if cuts.urban_extent:
        extent = _urban_extent(place, cuts.urban_extent, cuts.population, columns)
        shape = shapely.make_valid(project(extent.shape, WGS84, crs))
        urban = polygons_only(shapely.intersection(whole, shape))
        layer = gpd.GeoDataFrame({"source": [extent.source]}, geometry=polygons_only(np.array([shape])), crs=crs)
    if cuts.water:
        water = shapely.make_valid(project(_water_around(place, cuts.water, columns), WGS84, crs))
        if not shapely.intersects(urban, water).any():
            _warn_of_no_touch(cuts.water)
    parts = Parts(whole, urban, water)
    kept = polygons_only(shapely.difference(urban, water)) if cuts.water else urban
    cut = with_population(areas, parts, cuts.population).set_geometry(kept, crs=areas.crs)
    if (is_cut := shapely.area(kept) < _WHOLE * shapely.area(whole)).any():
        in_degrees = (unwrapped(shape) for shape in project(whole, crs, WGS84))
        cut["whole_area_km2"] = np.where(is_cut, list(map(size_km2, in_degrees)), np.nan)
    if "population" in cut:
        _check_people(areas, cut, cuts)
    return CutAreas(cut, layer)


def _check_people(areas: gpd.GeoDataFrame, cut: gpd.GeoDataFrame, cuts: Cuts) -> None:
    """Say how many people the areas have, and stop if they cannot have so many."""
    km2 = np.array([size_km2(unwrapped(shape)) if shape.area else 0 for shape in cut.to_crs(WGS84).geometry])
    people = cut["population"].to_numpy(float)
    cause = "Is the figure that of a larger area, or of another column, or has it lost its decimal mark?"
    if cuts.population and optional(areas, "population").isna().all():
        cause = f"Does {cuts.population.name} hold a density (columns.population_unit), or a value that means no data?"
    check_density(people, km2, cut["name"], cause)
    if (is_known := np.isfinite(people)).any():
        understood(
            "population", f"The areas have {people[is_known].sum():,.0f} people on {km2[is_known].sum():,.2f} km²."
        )


def _urban_extent(
    place: BaseGeometry, source: Path | UrbanRule, population: People | None, columns: Columns
) -> UrbanExtent:
    """Draw the extent, or read the polygons of it that reach the place."""
    if isinstance(source, UrbanRule):
        return draw_urban_extent(place, source, cast(People, population))
    polygons = _polygons_in(place.bounds, source, columns, "urban_extent")
    shapely.prepare(place)
    here = polygons[shapely.intersects(place, polygons)]
    if not len(here):
        _warn_of_no_touch(source)
    return UrbanExtent(shapely.union_all(here), f"As given in {file_name(source)}")


def _warn_of_no_touch(source: Path) -> None:
    warn(f"{file_name(source)} does not touch the areas. Check that it is the right layer, place and CRS.")


def with_population(areas: gpd.GeoDataFrame, parts: Parts, people: People | None) -> gpd.GeoDataFrame:
    """Return the areas with the `population` and `gdp` of their urban parts."""
    names, crs = areas["name"], crs_of(areas).to_string()
    given = {figure: areas[figure].to_numpy(float) for figure in FIGURES if figure in areas}
    has_figure = np.isfinite(pd.DataFrame(given, areas.index).to_numpy(float)).any(axis=1)
    is_emptied = shapely.area(parts.urban) == 0
    is_cut = has_figure & ~is_emptied & (shapely.area(parts.urban) < _WHOLE * shapely.area(parts.whole))

    shares = np.where(is_cut, np.nan, 1.0)
    urban = people.in_shapes(parts.urban, crs) if people else None
    if people and urban and not is_emptied.all():
        if not urban.with_data.any():
            raise people.nowhere_here()
        whole, both = people.in_shapes(parts.whole[is_cut], crs), np.concatenate([parts.urban, parts.whole[is_cut]])
        gains = people.gains_from_the_sea(both, shapely.union_all(parts.whole), parts.water, crs)
        own, of_whole = np.split(gains, [len(areas)])
        if own.sum() >= 1:
            understood("population", f"The people of shore cells live on their land, which adds {own.sum():,.0f}.")
        urban = urban._replace(population=(urban.population + own).clip(0))
        shares[is_cut] = np.where(
            whole.is_cut_off, np.nan, ratio(urban.population[is_cut], whole.population + of_whole)
        )
    by_area = np.isnan(shares)
    dry_urban, dry_whole = (shapely.difference(shapes[by_area], parts.water) for shapes in (parts.urban, parts.whole))
    shares[by_area] = np.nan_to_num(ratio(shapely.area(dry_urban), shapely.area(dry_whole)))
    _describe_cuts(names[is_cut & ~by_area], names[by_area], list(given))

    figures = {figure: values * shares.clip(max=1) for figure, values in given.items()}
    if urban:
        figures["population"] = _filled_in(figures.get("population"), urban, names, ~is_emptied)
    return areas.assign(**{figure: np.where(is_emptied, 0, values) for figure, values in figures.items()})


def _describe_cuts(by_raster: pd.Series, by_area: pd.Series, figures: list[str]) -> None:
    what = " and ".join(figures)
    if len(by_raster):
        understood(
            "population",
            f"The urban extent cuts {listed(by_raster)}. Each keeps as much of its {what} as the raster puts inside.",
        )
    if len(by_area):
        warn(
            f"The urban extent cuts {listed(by_area)}. Each keeps the same share of its {what} as of its land, which "
            "is too little where the rest is open country. A raster of people, as --population, shares them out better."
        )


def _filled_in(given: Array | None, raster: ZonalSums, names: pd.Series, is_left: Mask) -> Array:
    """Return each area's given people, or else the raster's, if that covers all of the area."""
    given = np.full(len(names), np.nan) if given is None else given
    is_given, is_known = np.isfinite(given), ~raster.is_cut_off & (raster.with_data > 0)
    is_wanted = is_left & ~is_given
    if (is_wanted & ~is_known).any():
        warn(
            f"The population raster does not cover all of {listed(names[is_wanted & ~is_known])}, whose population is "
            "left empty. Add the tile or the country that is missing."
        )
    if (is_sparse := is_wanted & is_known & (raster.with_data < _MUCH_WITHOUT_DATA)).any():
        understood(
            "population",
            f"The raster has no data on most of {listed(names[is_sparse])}. Nobody is taken to live on that ground, "
            "which is right for water and open land, but not for another country.",
        )
    if (is_wanted & is_known).any():
        whose = listed(names[is_wanted & is_known]) if is_given.any() else "each area"
        understood("population", f"The population of {whose} is summed from --population, and is no census count.")
    if (is_compared := is_left & is_given & is_known).any():
        stated, summed = given[is_compared].sum(), raster.population[is_compared].sum()
        text = f"The areas' own population, {stated:,.0f}, is used where the raster has {summed:,.0f}."
        if summed / _FAR_APART <= stated <= summed * _FAR_APART:
            understood("population", text)
        else:
            warn(f"{text} Check the unit and the year of both.")
    return np.where(is_given, given, np.where(is_known, raster.population, np.nan))
