"""Cuts the open country out of areas. The CPI's benchmarks are for built-up land, and a boundary seldom is."""

from dataclasses import replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import people_in, total_within
from roadcore.arrays import Array, optional, ratio
from roadcore.geo import as_points, polygons_only
from roadcore.graph.polylines import line_ends
from roadcore.indicators.trust.levels import Sources
from roadcore.notes import understood, warn
from roadcore.sources.areas.columns import FIGURES
from roadcore.sources.areas.cutting import Cuts
from roadcore.sources.population.built_up import built_up
from roadcore.sources.population.settlement import Settlement
from roadcore.sources.population.units import check_density
from roadcore.sources.population.urbanisation import THRESHOLDS
from roadcore.text import listed

_MOST_OPEN = 0.1
_SMALLEST_PATCH_M2 = 50_000
"""A smaller one is a farm or a few houses."""
_BETWEEN_M = 600
"""Narrower ground between two quarters, such as a river or a ravine, is the town's own and no open country."""
_FEWEST_BUILDINGS, _LEAST_WITH_BUILDINGS, _WELL_MAPPED = 30, 0.1, 0.5
"""Buildings show where the town is if they stand on the first share of it. Under the second, its streets drew most."""
_LOOSE_END_M, _LOOSE_ENDS_A_KM = 25, 5
"""An extract that was cut through a town leaves a loose end every 100 m or so, and a town's own edge far fewer."""


class CountedGround(NamedTuple):
    """The areas that are counted, any `open_country` that was cut from them by `area_id`, and what is known of that."""

    areas: gpd.GeoDataFrame
    open_country: gpd.GeoDataFrame | None = None
    on_urban_extent: bool = False
    extent_is_unknown: bool = False
    extent_is_from_streets: bool = False

    def stated_in(self, sources: Sources) -> Sources:
        """Return what a run's figures rest on, with what is known of their ground."""
        return replace(sources, **{name: getattr(self, name) for name in self._fields[2:]})


def counted_ground(
    areas: gpd.GeoDataFrame,
    network: gpd.GeoDataFrame,
    settlement: Settlement,
    covered: BaseGeometry,
    reach: BaseGeometry | None,
    cuts: Cuts,
) -> CountedGround:
    """Cut down each area of which buildings or people show that over a tenth is open country.

    Args:
        areas: In a metric CRS, as all else is. Their people and their product are cut with them.
        network: The counted streets.
        settlement: The buildings and the people.
        covered: The ground that the streets speak for.
        reach: The ground beyond which their source is known to have nothing, if it says.
        cuts: What the user asked for, which stands.
    """
    if cuts.urban_extent or cuts.as_drawn:
        return CountedGround(areas, on_urban_extent=not cuts.as_drawn)
    streets, unknown_extent = network.geometry.to_numpy(), CountedGround(areas, extent_is_unknown=True)
    if settlement.people is None and len(settlement.building_xy) < _FEWEST_BUILDINGS:
        return unknown_extent
    whole, cells = polygons_only(areas.make_valid().to_numpy()), settlement.people
    patches = built_up(settlement.home_xy, streets, with_mesh=True)
    seen = shapely.union_all(whole) & covered
    with_buildings = shapely.union_all(built_up(settlement.building_xy, streets))
    building_share = (with_buildings & seen).area / max((shapely.union_all(patches) & seen).area, 1)
    if cells is None and building_share < _LEAST_WITH_BUILDINGS:
        return unknown_extent
    if cells is not None:
        # A raster smears a town over its fields, so beside good buildings it adds only what they plainly lack.
        least = THRESHOLDS["centre" if building_share >= _WELL_MAPPED else "cluster"].density
        peopled = cells.geometry.to_numpy()[cells["people"] >= least * cells.area / 1e6]
        patches = shapely.get_parts(shapely.union_all(np.concatenate([patches, peopled]), grid_size=0.01))
    sizes = shapely.area(patches)
    built = shapely.union_all(patches[sizes >= min(_SMALLEST_PATCH_M2, sizes.max(initial=0))])
    built |= built.buffer(_BETWEEN_M / 2, quad_segs=4).buffer(-_BETWEEN_M / 2 - 1, quad_segs=4)

    is_on_raster = optional(areas, "population").notna().to_numpy() & (cells is not None)
    unknown = _unknown(shapely.union_all(whole) - covered, streets, reach)
    country = polygons_only(shapely.difference(whole, np.array([built | unknown, built])[is_on_raster.astype(int)]))
    is_cut = shapely.area(country) > _MOST_OPEN * shapely.area(whole)
    kept = np.where(is_cut, polygons_only(shapely.difference(whole, country)), whole)
    if not (shapely.union_all(kept) & covered).area:
        return unknown_extent
    layer = gpd.GeoDataFrame(areas[["area_id"]], geometry=country, crs=areas.crs)[is_cut]
    if not is_cut.any():
        return CountedGround(areas, on_urban_extent=True)
    _describe(areas[is_cut], layer, covered, by_people=cells is not None)
    shares = np.where(is_cut, _share_of_people(kept, whole, settlement), 1)
    cut = areas.assign(**{figure: areas[figure] * shares for figure in FIGURES if figure in areas})
    cut["whole_area_km2"] = np.fmax(
        optional(areas, "whole_area_km2"), np.where(is_cut, shapely.area(whole) / 1e6, np.nan)
    )
    cause = "That is its built-up part. If the buildings are only some of the town's, give --urban-extent none."
    check_density(optional(cut, "population").to_numpy(float), shapely.area(kept) / 1e6, cut["name"], cause)
    from_streets = cells is None and building_share < _WELL_MAPPED
    return CountedGround(
        cut.set_geometry(kept, crs=areas.crs), layer, on_urban_extent=True, extent_is_from_streets=from_streets
    )


def _unknown(uncovered: BaseGeometry, streets: Array, reach: BaseGeometry | None) -> BaseGeometry:
    """Return the part of the uncovered ground in which the town may go on."""
    ends = line_ends(streets)
    tips = as_points(ends.xy[ends.degree == 1])
    pieces = shapely.get_parts(polygons_only(np.array([uncovered if reach is None else uncovered & reach])))
    pointed_at = np.bincount(shapely.STRtree(tips).query(pieces, "dwithin", _LOOSE_END_M)[0], minlength=len(pieces))
    frontier_km = shapely.length(shapely.intersection(shapely.boundary(pieces), _around(streets))) / 1000
    is_quiet = pointed_at <= _LOOSE_ENDS_A_KM * frontier_km
    return uncovered - shapely.union_all(pieces[is_quiet]).buffer(0.01)


def _around(streets: Array) -> BaseGeometry:
    return shapely.multilinestrings(streets).convex_hull.buffer(150)  # type: ignore[union-attr]


def _share_of_people(parts: Array, wholes: Array, settlement: Settlement) -> Array:
    """Return the share of each area's people, or else of its buildings, or else of its land, that a part has."""
    both, cells = np.concatenate([parts, wholes]), settlement.people
    inside, in_all = np.split(
        total_within(settlement.building_xy, both) if cells is None else people_in(cells, both), 2
    )
    return np.where(in_all > 0, ratio(inside, in_all), ratio(shapely.area(parts), shapely.area(wholes)))


def _describe(cut: gpd.GeoDataFrame, country: gpd.GeoDataFrame, covered: BaseGeometry, *, by_people: bool) -> None:
    whole_km2, open_km2 = cut.area.sum() / 1e6, country.area.sum() / 1e6
    understood(
        "urban_extent",
        f"By the {'people' if by_people else 'buildings'}, {open_km2:,.2f} of the {whole_km2:,.2f} km² of "
        f"{listed(cut['name'])} are open country, and are not counted. --urban-extent none counts them.",
    )
    if not by_people and (unseen_km2 := country.difference(covered).area.sum() / 1e6) > _MOST_OPEN * whole_km2:
        warn(
            f"The map has nothing on {unseen_km2:,.1f} km² of the areas, which are taken for open country. If a town "
            "lies there, give a map that has it."
        )
