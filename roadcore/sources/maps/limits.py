"""Refuses a map that is too large, or that a stray coordinate makes so, before any work is done on it."""

from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import Geod
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import bounds_of
from roadcore.notes import warn
from roadcore.settings import Limits
from roadcore.sources.formats.numbers import as_text
from roadcore.sources.maps.ways import OsmMap
from roadcore.sources.places import WIDEST_KM, size_km2, span_km

_DOUBTFUL_KM = 5
_DOUBTFUL_RATIO = 5
"""A step is doubtful if it is over `_DOUBTFUL_KM`, and this many times as long as the next longest."""


def check_segments(lines: gpd.GeoDataFrame, name: str, limits: Limits) -> None:
    """Refuse a line with an impossible step between two vertices, and warn of an unlikely one.

    The lines are in degrees: OSM's ways, or features whose index is their place in the file.
    """
    parts, rows = shapely.get_parts(lines.geometry.to_numpy(), return_index=True)
    xy, owner = shapely.get_coordinates(parts, return_index=True)
    if len(xy) < 2:
        return
    steps_km = np.asarray(Geod(ellps="WGS84").inv(*xy[:-1].T.tolist(), *xy[1:].T.tolist())[2]) / 1000
    steps_km[np.diff(owner) != 0] = 0
    longest = int(steps_km.argmax())
    line, km = lines.iloc[rows[owner[longest]]], steps_km[longest]
    start, stop = (f"{lon:.5f}, {lat:.5f}" for lon, lat in xy[longest : longest + 2])
    called = _called(line, f"line {int(str(line.name)) + 1}")
    problem = f"In {name}, {called} jumps {km:,.0f} km from {start} to {stop}"
    if km > limits.segment_km:
        raise InputError(f"{problem}. Correct its stray vertex or, if it is so straight, raise limits.segment_km.")
    others_km = steps_km[owner[:-1] != owner[longest]].max(initial=0)
    if others_km and km > max(_DOUBTFUL_KM, _DOUBTFUL_RATIO * others_km):
        warn(f"{problem}. If that is a stray vertex on a street, street length is too high.")


def _called(line: pd.Series, otherwise: str) -> str:
    osm_id, *details = as_text(line.get(column) for column in ("osm_id", "name", "highway"))
    label = f"way {osm_id}" if osm_id else otherwise
    return f"{label} ({', '.join(filter(None, details))})" if any(details) else label


def mapped_km2(found: OsmMap, wanted: BaseGeometry | None) -> float:
    """Return about how much of the wanted ground, in degrees, a map has roads for: that within their hull."""
    roads = found.ways.geometry.to_numpy()[found.ways["highway"].notna()]
    ground = cast(BaseGeometry, shapely.multipoints(shapely.get_coordinates(roads))).convex_hull
    for bound in (found.extent, wanted):
        ground = ground if bound is None else shapely.intersection(ground, shapely.make_valid(bound))
    return size_km2(ground)


def check_span(found: OsmMap, name: str) -> None:
    """Refuse roads that lie too far apart to be measured in one CRS, and name the farthest."""
    if (km := span_km(bounds_of(found.ways))) > WIDEST_KM:
        starts = shapely.get_coordinates(shapely.get_point(found.ways.geometry.to_numpy(), 0))
        farthest = int(np.hypot(*(starts - np.median(starts, axis=0)).T).argmax())
        (lon, lat), called = starts[farthest], _called(found.ways.iloc[farthest], "a line")
        raise InputError(
            f"The roads of {name} spread over {km:,.0f} km; the farthest is {called}, at "
            f"{lon:.5f}, {lat:.5f}. Delete it if it is astray, or make one run for each place with --areas or --bbox."
        )
