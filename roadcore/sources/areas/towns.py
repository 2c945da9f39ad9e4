"""Draws every town of a country: from a raster of people by the Degree of Urbanisation, or else from buildings."""

import json
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import lon_near, turned_to
from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, as_points, metric_crs, project, project_xy
from roadcore.notes import understood, warn
from roadcore.settings import Indicators, Settlements
from roadcore.sources.areas.cutting import Cuts
from roadcore.sources.maps.landmarks import SETTLEMENTS
from roadcore.sources.maps.ways import OsmMap, is_street
from roadcore.sources.places import bounds_around, size_km2
from roadcore.sources.population.built_up import CELL_M, built_up, clusters
from roadcore.sources.population.extent import UrbanRule, urban_towns
from roadcore.sources.population.people import People
from roadcore.text import counted, listed

FROM_BUILDINGS = "buildings"
_APART_DEG = 0.01
_NAMES_IT_DEG, _NEAR_DEG = 0.002, 0.03
"""A place's point may lie about 200 m outside its town. One within about 3 km says where a nameless town is."""
_OUTSKIRTS_DEG = 0.003
_FEWEST_A_BUILDING, _MOST_CONTRADICTED = 0.5, 0.25
"""A raster is wrong about a town in which it has fewer people than this to a building. If such towns have over the
second share of all the towns' buildings, it is not used."""
_SAME_TOWN = 0.3
"""A town is last year's if they share this much of the smaller one's ground."""


class Towns(NamedTuple):
    """The towns in degrees, largest first: `area_id`, `name`, `town_class`, `buildings` and `mapped_population`."""

    areas: gpd.GeoDataFrame
    method: str
    """`buildings`, or the year of the Degree of Urbanisation's rules."""
    left_out: list[str]
    """The map's cities and towns that lie in none of them."""


def find_towns(
    found: OsmMap,
    buildings: Array,
    wanted: BaseGeometry | None,
    cuts: Cuts,
    least: Settlements,
    language: str = "en",
) -> Towns:
    """Draw and name the towns of a map.

    Args:
        found: The map, whose places name them.
        buildings: Longitudes and latitudes, (n, 2).
        wanted: The ground in which to look, in degrees. A town that has its middle there is taken whole.
        cuts: Any rasters of people, and the rule by which towns are drawn from them.
        least: The least size of a town.
        language: The code of the language in which a place is named, if the map has it so.
    """
    roads = found.ways[found.ways["highway"].notna()]
    built = _from_buildings(buildings, roads[is_street(roads, Indicators())], least.least_buildings)
    built, method = built[_is_wanted(built, wanted)], FROM_BUILDINGS
    towns = built
    population = cuts.population
    if population and isinstance(rule := cuts.urban_extent, UrbanRule) and _bears_out(population, built):
        place = shapely.box(*bounds_around(roads.geometry.to_numpy(), 0))
        on_land = shapely.get_coordinates(shapely.get_point(roads.geometry.to_numpy(), 0))
        towns, edition = urban_towns(place if wanted is None else wanted, rule, population, least.least_people, on_land)
        towns, method = towns[_is_wanted(towns, wanted)], str(edition)
        if wanted is None:  # the raster goes on into other countries
            towns = towns.iloc[
                np.unique(
                    roads.sindex.query(
                        shapely.point_on_surface(towns.geometry.to_numpy()), "dwithin", distance=_APART_DEG
                    )[0]
                )
            ]
    if towns.empty:
        raise _none_found(method, len(buildings), least)

    homes = shapely.STRtree(as_points(buildings))
    shapes = towns.geometry.to_numpy()
    towns = towns.assign(buildings=np.bincount(homes.query(shapes, "contains")[0], minlength=len(towns)))
    towns = towns.iloc[np.argsort([-size_km2(shape) for shape in shapes], kind="stable")].reset_index(drop=True)
    places = _best_first(found.places, homes, language)
    place_row, town_row = towns.sindex.nearest(places.geometry, return_all=False, max_distance=_NAMES_IT_DEG)
    places["town"] = pd.Series(town_row, places.index[place_row])
    is_left_out = places["town"].isna() & places["place"].isin(SETTLEMENTS[:2]) & _is_wanted(places, wanted)
    found_towns = Towns(_named(towns, places), method, places["name"][is_left_out].tolist())
    _describe(found_towns, least)
    return found_towns


def _from_buildings(buildings: Array, streets: gpd.GeoDataFrame, least: int) -> gpd.GeoDataFrame:
    shapes, counts = [], []
    for own in (buildings[rows] for rows in clusters(buildings, _APART_DEG) if len(rows) >= least):
        crs, near = metric_crs(WGS84, *np.median(own, axis=0)), bounds_around(shapely.multipoints(own), 2 * CELL_M)
        lines = streets.geometry.to_numpy()[streets.sindex.query(shapely.box(*near))]
        xy = project_xy(own, WGS84, crs)
        patches = built_up(xy, project(lines, WGS84, crs))
        inside = np.bincount(shapely.STRtree(as_points(xy)).query(patches, "intersects")[0], minlength=len(patches))
        shapes += list(turned_to(project(patches[inside >= least], crs, WGS84), own[0, 0]))
        counts += list(inside[inside >= least])
    return gpd.GeoDataFrame({"town_class": ["built-up"] * len(shapes), "buildings": counts}, geometry=shapes, crs=WGS84)


def _is_wanted(layer: gpd.GeoDataFrame, wanted: BaseGeometry | None) -> Mask:
    if wanted is None:
        return np.ones(len(layer), bool)
    middles = turned_to(shapely.point_on_surface(layer.geometry.to_numpy()), wanted.centroid.x)
    return np.asarray(shapely.intersects(wanted, middles))


def _bears_out(population: People, built: gpd.GeoDataFrame) -> bool:
    """Tell whether a raster has people where the buildings are. Many people to a building say nothing against it."""
    sums = population.in_shapes(shapely.buffer(built.geometry.to_numpy(), _OUTSKIRTS_DEG), WGS84)
    counts = built["buildings"].to_numpy()
    is_bare = sums.population < _FEWEST_A_BUILDING * counts
    if not is_bare.any():
        return True
    is_usable = counts[is_bare].sum() <= _MOST_CONTRADICTED * counts.sum()
    then = (
        "Towns may be missing or too small there."
        if is_usable
        else "So the towns are drawn from the buildings, and have no people."
    )
    warn(
        f"The buildings contradict the population raster {population.name}: in "
        f"{is_bare.sum()} of their {counted(len(built), 'town')}, it has {sums.population[is_bare].sum():,.0f} people "
        f"for {counts[is_bare].sum():,} buildings. {then} Try another raster, such as GHS-POP."
    )
    return bool(is_usable)


def _none_found(method: str, buildings: int, least: Settlements) -> InputError:
    if method != FROM_BUILDINGS:
        return InputError(
            f"By the population raster, no town here has {least.least_people:,.0f} people. Check that it is this "
            "country's, or lower settlements.least_people."
        )
    if not buildings:
        return InputError(
            "Towns are drawn from people or buildings, and the map has no buildings. Give --population or --buildings."
        )
    return InputError(
        f"Nowhere do {least.least_buildings:,} of the {counted(buildings, 'building')} stand together. Lower "
        "settlements.least_buildings, or give --population."
    )


def _best_first(places: gpd.GeoDataFrame, homes: shapely.STRtree, language: str) -> gpd.GeoDataFrame:
    """Order places by their rank, their people and the buildings around them, and name them in a language."""
    names = [
        json.loads(tags).get(f"name:{language}", name)
        for tags, name in zip(places["tags"], places["name"], strict=True)
    ]
    around = np.bincount(homes.query(places.geometry.to_numpy(), "dwithin", _OUTSKIRTS_DEG)[0], minlength=len(places))
    order = np.lexsort((-around, -places["population"].fillna(0), places["place"].map(SETTLEMENTS.index)))
    return places.assign(name=pd.array(names, "str")).iloc[order]


def _named(towns: gpd.GeoDataFrame, places: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Name each town after its best place, whose OSM id is its own. One with none goes by where it is."""
    best = places.dropna(subset="town").drop_duplicates("town").set_index("town").reindex(towns.index)
    middles = shapely.point_on_surface(towns.geometry.to_numpy())
    lon, lat = shapely.get_coordinates(middles).T
    where = pd.Series(
        [
            f"{abs(y):.2f}{'NS'[int(y < 0)]} {abs(x):.2f}{'EW'[int(x < 0)]}"
            for x, y in zip(lon_near(lon, 0), lat, strict=True)
        ]
    )
    town, place = places.sindex.nearest(middles, return_all=False, max_distance=_NEAR_DEG)
    beside = pd.Series(places["name"].to_numpy()[place], town, "str").reindex(towns.index)
    ids = ("n" + best["osm_id"].astype("str")).fillna(where.str.replace(" ", "-"))
    names = best["name"].fillna(where + " (" + beside + ")").fillna(where)
    return towns.assign(area_id=_made_unique("town-" + ids), name=names, mapped_population=best["population"])


def _made_unique(ids: pd.Series) -> pd.Series:
    while (repeat := ids.groupby(ids).cumcount()).any():
        ids = ids.where(repeat == 0, ids + "-" + (repeat + 1).astype("str"))
    return ids


def with_earlier_ids(towns: gpd.GeoDataFrame, earlier: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give each town the id of the earlier one that it grew from. When two have met, the larger one's id lasts."""
    now = towns.geometry.to_numpy()
    then = shapely.make_valid(turned_to(earlier.to_crs(WGS84).geometry.to_numpy(), now[0].centroid.x))
    new, old = shapely.STRtree(then).query(now, "intersects")
    shared = shapely.area(shapely.intersection(now[new], then[old]))
    pairs = pd.DataFrame({"new": new, "old": old}).iloc[np.argsort(-shared)]
    is_same = shared >= _SAME_TOWN * np.minimum(shapely.area(now[new]), shapely.area(then[old]))
    pairs = pairs[is_same[pairs.index]].drop_duplicates("new").drop_duplicates("old")
    kept = pd.Series(earlier["area_id"].to_numpy()[pairs["old"]], pairs["new"].to_numpy(), "str")
    return towns.assign(area_id=_made_unique(pd.concat([kept, towns["area_id"].drop(kept.index)])))


def _describe(towns: Towns, least: Settlements) -> None:
    how = f"where {least.least_buildings:,} or more buildings stand within 200 m of each other"
    if towns.method != FROM_BUILDINGS:
        how = f"of {least.least_people:,.0f} people or more, by the Degree of Urbanisation's rules of {towns.method}"
    km2 = sum(map(size_km2, towns.areas.geometry))
    understood("towns", f"The job has {counted(len(towns.areas), 'town')} {how}, on {km2:,.1f} km² in all.")
    if towns.left_out:
        warn(
            f"These cities and towns of the map lie in no row: {listed(towns.left_out, len(towns.left_out))}. They are "
            "under the least size, or their buildings or people are missing from the sources."
        )
