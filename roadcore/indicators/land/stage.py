"""Works out a network's street land from all that is known of the plots beside it."""

from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.frames import is_in_the_open
from roadcore.indicators.divided import divided_share
from roadcore.indicators.land.cadastre import city_blocks
from roadcore.indicators.land.further import further_land
from roadcore.indicators.land.gaps import StreetBuffers, sort_gaps
from roadcore.indicators.land.transects import room_between
from roadcore.indicators.land.widths import Basis, with_land_widths
from roadcore.notes import understood, warn
from roadcore.reconstruction.surface import road_surface
from roadcore.settings import Indicators

BETWEEN_PARCELS, ALONG_STREETS, PASSAGE = "between_parcels", "along_streets", "passage"
"""The kinds of street land."""
_SLACK_M = 1.0
_MOSTLY = 0.5
_NONE = np.empty(0, object)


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
