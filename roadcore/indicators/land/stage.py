"""Works out a network's street land from all that is known of the plots beside it."""

from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask, is_in_the_open, optional
from roadcore.errors import InputError
from roadcore.indicators.divided import divided_share
from roadcore.indicators.land.cadastre import StreetBuffers, city_blocks, sort_gaps
from roadcore.indicators.land.transects import room_between
from roadcore.indicators.land.widths import Basis, with_land_widths
from roadcore.notes import understood, warn
from roadcore.reconstruction import road_surface
from roadcore.settings import Indicators
from roadcore.sources.maps.ways import is_private
from roadcore.width.estimates import parse_width

BETWEEN_PARCELS, ALONG_STREETS, PASSAGE = "between_parcels", "along_streets", "passage"
"""The kinds of street land."""
_SLACK_M = 1.0
_MOSTLY = 0.5
_NONE = np.empty(0, object)
PASSAGE_WIDTHS_M = {
    "pedestrian": 6.0, "busway": 7.0, "service": 4.5, "track": 3.5, "cycleway": 2.5, "footway": 2.0, "path": 2.0,
    "steps": 2.0, "tram": 3.0,
}  # fmt: skip
"""The ways that the wider definition adds, each with the width that it is taken to have if it has no `width` tag."""
_THOROUGHFARES = ("pedestrian", "busway", "cycleway")
_AT_STREET_M = 6.0
"""A passage that ends this near a street's land ends at the street, or at its sidewalk."""
_DIRECT = 0.9
"""The ends of a passage from street to street are at least this share of its length apart."""
_LONG_M = 300.0
_ALONGSIDE = 0.5
_ISLAND_M2 = 300
"""Ground that streets enclose is a traffic island if it is smaller than this, as no plot is."""
_ROUNDABOUT_M2 = 20_000
_NEARLY_ALL = 0.7
_MOST_LAND_PCT, _QUARTER_KM2 = 70, 0.1
"""A smaller area may be a square or a junction."""
_CAUSES = {
    Basis.GIVEN: "Are the rights of way in feet, though their column or columns.width_unit says metres?",
    Basis.PARCELS: "Are the parcels the footprints of buildings, or only some of the plots?",
}
_PAVED = "Are the widths in feet, does the mask mark more than roads, or are the lines not streets' centerlines?"
_ALLOWED = "Is indicators.sidewalk_m in metres, and are the lines streets' centerlines, at their true scale?"


@dataclass(frozen=True)
class Plots:
    """What is known of the plots beside the streets: a cadastre as `read_parcels` gives it, and building footprints."""

    parcels: gpd.GeoDataFrame | None = None
    buildings: Array = field(default_factory=lambda: _NONE)


@dataclass(frozen=True, eq=False)
class StreetLand:
    """Streets with their `divided` share and the width of their land, and that land as polygons."""

    streets: gpd.GeoDataFrame
    polygons: gpd.GeoDataFrame
    """They do not overlap, and each has its `kind`."""
    further: gpd.GeoDataFrame
    """What UN-Habitat's wider definition adds. As far as it lies outside the parcels, it is among the polygons."""
    city_blocks: gpd.GeoDataFrame | None
    """The parcels that are not roads, dissolved."""
    corridors: gpd.GeoDataFrame | None
    """Long narrow gaps between parcels with no mapped street. They do not count, but may be streets."""


def street_land(
    streets: gpd.GeoDataFrame, settings: Indicators, others: gpd.GeoDataFrame | None = None, plots: Plots | None = None
) -> StreetLand:
    """Return the land of some streets. With no `plots`, each has its given right of way or the default allowance.

    `others` are the map's ways that are not streets: passages for the wider definition, and railways and waterways.
    """
    streets = streets.assign(divided=divided_share(streets, settings.divided_m).round(3))
    in_the_open = is_in_the_open(streets)
    lines, barriers = streets.geometry.to_numpy()[in_the_open], _barriers(others)

    def room_left_by(polygons: Array) -> pd.DataFrame:
        room = room_between(lines, polygons, barriers)
        return room.set_axis(np.flatnonzero(in_the_open)).reindex(range(len(streets)))

    built = city_blocks(plots.parcels, lines) if plots and plots.parcels is not None and len(lines) else None
    room = None if built is None else room_left_by(built)
    if room is not None and not _leaves_room(room, streets):
        built = room = None
    walls = room_left_by(plots.buildings) if plots and len(plots.buildings) and len(lines) else None
    streets = with_land_widths(streets, settings, parcels=room, buildings=walls, learn=plots is not None)
    further = further_land(streets, others, settings)

    def layer(kinds: dict[str, Array]) -> gpd.GeoDataFrame:
        kind = pd.array([name for name, shapes in kinds.items() for _ in shapes], "str")
        return gpd.GeoDataFrame({"kind": kind}, geometry=np.concatenate(list(kinds.values())), crs=streets.crs)

    if built is None or room is None:
        drawn = road_surface(lines, streets["land_width_m"].to_numpy()[in_the_open], further.geometry.to_numpy())
        return StreetLand(streets, layer({ALONG_STREETS: drawn}), further, None, None)
    _describe(streets[in_the_open])
    gaps = sort_gaps(built, _strips(streets[in_the_open], room[in_the_open], further), barriers)
    polygons = layer({BETWEEN_PARCELS: gaps.between_parcels, ALONG_STREETS: gaps.along_streets, PASSAGE: gaps.passages})
    blocks, corridors = (gpd.GeoDataFrame(geometry=shapes, crs=streets.crs) for shapes in (built, gaps.corridors))
    return StreetLand(streets, polygons, further, blocks, corridors)


def check_share_of_land(table: pd.DataFrame, streets: gpd.GeoDataFrame) -> None:
    """Stop where streets would take more of a whole quarter than they do anywhere, and name what gave them the most."""
    table = table.assign(covered_km2=table["area_km2"] * table["coverage"])
    is_absurd = (table["land_allocated_pct"] >= _MOST_LAND_PCT) & (table["covered_km2"] >= _QUARTER_KM2)
    if not is_absurd.any():
        return
    worst = table[is_absurd].sort_values("covered_km2").iloc[-1]
    basis = (streets.length * streets["land_width_m"]).groupby(streets["right_of_way_source"]).sum().idxmax()
    is_paved = worst["carriageway_pct"] > _MOSTLY * worst["land_allocated_pct"] and basis != Basis.GIVEN
    cause = _PAVED if is_paved else _CAUSES.get(Basis(str(basis)), _ALLOWED)
    raise InputError(
        f"Streets would take {worst['land_allocated_pct']:.0f}% of the land of {worst['name']}, and in real towns they "
        f"take under half. {cause}"
    )


def _barriers(others: gpd.GeoDataFrame | None) -> Array:
    """Return the railways and waterways that lie on the ground."""
    if others is None:
        return _NONE
    return np.asarray(
        others[others["is_barrier"] & is_in_the_open(others) & others["bridge"].isna()].geometry.to_numpy()
    )


def _leaves_room(room: pd.DataFrame, streets: gpd.GeoDataFrame) -> bool:
    """Tell whether the parcels have gaps for the streets, and warn if they cannot be used."""
    length_m = streets.length.to_numpy()
    inside_m = length_m[room["inside_share"] > _MOSTLY].sum()
    beside_m = length_m[room[["between_m", "one_side_m"]].notna().any(axis=1)].sum()
    if inside_m > beside_m:
        warn(
            "The parcels are not used, as most streets among them run through them or along their borders. Give "
            "parcels or blocks that stop at the street, and check their CRS."
        )
    elif not beside_m:
        warn("The parcels are not used, as no street runs beside them. Check their place and their CRS.")
    return bool(0 < beside_m >= inside_m)


def _strips(streets: gpd.GeoDataFrame, room: pd.DataFrame, further: gpd.GeoDataFrame) -> StreetBuffers:
    lines, land_m = streets.geometry.to_numpy(), streets["land_width_m"].to_numpy()
    basis = streets["right_of_way_source"].to_numpy()
    is_measured = basis == Basis.PARCELS
    across_m = np.fmax(2 * (room["farthest_m"].to_numpy() + _SLACK_M), land_m)
    is_uncharted = (room["inside_share"].to_numpy() > _MOSTLY) & (land_m > 0)
    is_whole = ~is_measured & ((basis == Basis.GIVEN) | is_uncharted)
    is_clipped = ~is_measured & ~is_whole & (land_m > 0)
    return StreetBuffers(
        measured=road_surface(lines[is_measured], across_m[is_measured]),
        clipped=road_surface(lines[is_clipped], land_m[is_clipped], further.geometry.to_numpy()),
        whole=road_surface(lines[is_whole], land_m[is_whole]),
    )


def _describe(streets: gpd.GeoDataFrame) -> None:
    km = shapely.length(streets.geometry.to_numpy()) / 1000
    measured, inside = (km[streets["right_of_way_source"] == basis].sum() for basis in (Basis.PARCELS, Basis.IN_PARCEL))
    understood(
        "parcels",
        f"They give the right of way of {measured:,.1f} km of street. Another {inside:,.1f} km run through parcels, "
        "and have no land of their own.",
    )


def further_land(streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame | None, settings: Indicators) -> gpd.GeoDataFrame:
    """Return the polygons, each with its `kind`, that the wider definition adds to the streets' own land.

    They are the mapped passages, cycle paths, lanes, unpaved roads and tramways, and the medians, traffic islands and
    roundabouts that the streets enclose. They may overlap the streets and each other. By the definition `streets`
    there are none. A way that is likely to lie inside a plot is left out, as in a park or a car park.
    """
    kinds: dict[str, Array] = {"passage": np.empty(0, object)}
    if settings.definition == "un_habitat":
        if others is not None:
            kinds["passage"] = _passages(others[_is_public(others, streets)])
        kinds |= _enclosed(streets[is_in_the_open(streets)], settings)
    kind = pd.array([name for name, shapes in kinds.items() for _ in shapes], "str")
    return gpd.GeoDataFrame({"kind": kind}, geometry=np.concatenate(list(kinds.values())), crs=streets.crs)


def with_reclassed(others: gpd.GeoDataFrame | None, removed: gpd.GeoDataFrame) -> gpd.GeoDataFrame | None:
    """Add to a map's other ways the lines that a reviewer has given a class that is no street's."""
    reclassed = removed[removed["corrected"] == "class"]
    if reclassed.empty:
        return others
    ways = reclassed.reindex(columns=["highway", "name", "bridge", "tunnel", "service", "width", "geometry"])
    return pd.concat(
        [others, ways.assign(is_tram=False, is_barrier=False, is_closed=False, is_area=False)], ignore_index=True
    )


def _is_public(others: gpd.GeoDataFrame, streets: gpd.GeoDataFrame) -> Mask:
    """Mark the ways that lie between the plots, as far as a map can tell.

    Tramways, busways, cycle paths, pedestrian streets, alleys and ways with a name do. Any other way must lead straight
    from street to street, or run on alone like a road. A sidewalk is in its street's land already.
    """
    is_open = is_in_the_open(others) & ~is_private(others) & ~others["is_closed"]
    is_stated = others["is_tram"] | others["highway"].isin(_THOROUGHFARES) | (others["service"] == "alley")
    lines, reach_m = others.geometry.to_numpy(), streets["land_width_m"].to_numpy() / 2 + _AT_STREET_M
    tree = shapely.STRtree(streets.geometry.to_numpy())

    def at_street(share: float) -> Mask:
        points = shapely.line_interpolate_point(lines, share, normalized=True)
        point, street = tree.query(points, "dwithin", reach_m.max(initial=0))
        is_near = shapely.distance(points[point], tree.geometries[street]) < reach_m[street]
        return np.isin(np.arange(len(lines)), point[is_near])

    length_m = shapely.length(lines)
    is_direct = shapely.distance(shapely.get_point(lines, 0), shapely.get_point(lines, -1)) > _DIRECT * length_m
    goes_through = is_direct & ((at_street(0) & at_street(1)) | (length_m > _LONG_M))
    is_sidewalk = np.mean([at_street(share) for share in (0.25, 0.5, 0.75)], axis=0) > _ALONGSIDE
    return np.asarray(is_open & (is_stated | ((others["name"].notna() | goes_through) & ~is_sidewalk)))


def _passages(others: gpd.GeoDataFrame) -> Array:
    kind = others["highway"].where(~others["is_tram"], "tram")
    ways = others[kind.isin(PASSAGE_WIDTHS_M) & ~others["is_area"].isin([True])]  # a square is open space
    tagged_m = np.array([parse_width(text) for text in ways["width"]], float)
    widths_m = np.where(np.isfinite(tagged_m), tagged_m, kind[ways.index].map(PASSAGE_WIDTHS_M))
    return road_surface(ways.geometry.to_numpy(), widths_m)


def _enclosed(streets: gpd.GeoDataFrame, settings: Indicators) -> dict[str, Array]:
    """Sort the faces between the streets' centerlines by what bounds them."""
    lines = streets.geometry.to_numpy()
    faces = shapely.get_parts(shapely.polygonize(lines))
    is_slim = 2 * shapely.area(faces) < 2 * settings.divided_m * shapely.length(faces)
    faces = faces[is_slim | (shapely.area(faces) < _ROUNDABOUT_M2)]
    face, line = shapely.STRtree(lines).query(faces, predicate="covers")
    shared_m = shapely.length(lines)[line]

    def mostly_bounded_by(chosen: Array) -> Array:
        return np.asarray(np.bincount(face, shared_m * chosen[line], len(faces)) > _NEARLY_ALL * shapely.length(faces))

    junction = optional(streets, "junction")
    area_m2 = shapely.area(faces)
    is_narrow = 2 * area_m2 / shapely.length(faces) < 2 * settings.divided_m
    is_median = mostly_bounded_by(streets["divided"].to_numpy() > 0.5) & is_narrow
    is_ring = mostly_bounded_by(junction.isin(["roundabout", "circular"]).to_numpy()) & (area_m2 < _ROUNDABOUT_M2)
    # A face reaches to the centerlines, so an island is what is left of it inside the narrowest street's land.
    inset_m = min(streets["land_width_m"][streets["land_width_m"] > 0], default=0) / 2
    is_island = area_m2 - inset_m * shapely.length(faces) < _ISLAND_M2
    is_island[is_island] = shapely.area(shapely.buffer(faces[is_island], -inset_m)) < _ISLAND_M2
    return {
        "roundabout": faces[is_ring],
        "median": faces[is_median & ~is_ring],
        "island": faces[is_island & ~is_median & ~is_ring],
    }
