"""What a map says besides its ways: the names of its settlements, and its open public spaces."""

import json
from collections.abc import Iterable, Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.geo import WGS84

SETTLEMENTS = ("city", "town", "village", "suburb", "hamlet")
"""The values of `place` that can name a town, from the best to the worst."""
OPEN_SPACES = {
    "leisure": ("park", "playground", "garden", "common", "recreation_ground", "pitch", "dog_park"),
    "landuse": ("recreation_ground", "village_green"),
    "natural": ("beach",),
    "place": ("square",),
}
"""The tags of ground that is unbuilt and for recreation, as SDG 11.7.1's metadata has it."""
SQUARE = "square"
_NOT_FOR_ALL = {
    "access": ("private", "no", "customers", "members", "permit", "students", "residents"),
    "fee": ("yes",),
    "garden:type": ("residential", "private", "roof_garden"),
    "indoor": ("yes",),
    "location": ("indoor", "roof", "rooftop", "underground"),
}
Tags = Mapping[str, str]


def open_space_kind(tags: Tags) -> str | None:
    """Name the kind of open public space that a polygon with some tags is, if it is one.

    >>> open_space_kind({"leisure": "park"}), open_space_kind({"leisure": "pitch", "access": "private"})
    ('park', None)
    """
    if tags.get("building", "no") != "no" or any(tags.get(key) in values for key, values in _NOT_FOR_ALL.items()):
        return None
    if tags.get("leisure") == "garden" and not ("name" in tags or "access" in tags or "garden:type" in tags):
        return None  # most such are flower beds and back gardens
    if tags.get("highway") in ("pedestrian", "footway") and (tags.get("area") == "yes" or "type" in tags):
        return SQUARE
    return next((tags[key] for key, values in OPEN_SPACES.items() if tags.get(key) in values), None)


def spaces_frame(polygons: Iterable[tuple[Tags, BaseGeometry]] = ()) -> gpd.GeoDataFrame:
    """Tabulate those of some polygons in degrees that are open public space, with their `kind` and `name`."""
    rows = [(kind, tags.get("name"), shape) for tags, shape in polygons if (kind := open_space_kind(tags))]
    table = pd.DataFrame(rows, columns=["kind", "name", "geometry"])
    shapes = shapely.make_valid(table.pop("geometry").to_numpy(object), method="structure", keep_collapsed=False)
    spaces = gpd.GeoDataFrame(table.astype("str"), geometry=shapes, crs=WGS84)
    return spaces[shapely.area(shapes) > 0].reset_index(drop=True)


def places_frame(points: Iterable[tuple[int | None, Tags, tuple[float, float]]] = ()) -> gpd.GeoDataFrame:
    """Tabulate those of some points in degrees that are named settlements: `osm_id`, `place`, `name` and so on."""
    rows = [
        (number, tags["place"], tags["name"], tags.get("population"), json.dumps(dict(tags)), shapely.Point(at))
        for number, tags, at in points
        if tags.get("place") in SETTLEMENTS and tags.get("name") and np.isfinite(at).all()
    ]
    table = pd.DataFrame(rows, columns=["osm_id", "place", "name", "population", "tags", "geometry"])
    table["population"] = pd.to_numeric(table["population"], errors="coerce").astype(float)
    return gpd.GeoDataFrame(table.astype({"osm_id": "Int64", "place": "str", "name": "str", "tags": "str"}), crs=WGS84)
