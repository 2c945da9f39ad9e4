"""OpenStreetMap ways, and which of them are streets."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import lon_near, turned_to
from roadcore.arrays import Array, Mask, optional
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds
from roadcore.graph.polylines import as_shapes, runs
from roadcore.notes import understood, warn
from roadcore.settings import LANES, Indicators
from roadcore.sources.maps.landmarks import places_frame, spaces_frame
from roadcore.store.files import write_json
from roadcore.text import listed

ATTRIBUTION = "© OpenStreetMap contributors, ODbL"
KEYS = ("highway", "railway", "waterway", "aeroway")
"""Ways with any of these keys are read: the last three look like roads from above."""
TAG_COLUMNS = (
    "highway", "name", "ref", "oneway", "junction", "bridge", "tunnel", "layer", "lanes", "service", "width", "footway",
)  # fmt: skip
PATHS = ("footway", "path", "cycleway", "steps", "bridleway", "corridor", "platform")
_ROADSIDE = ("sidewalk", "crossing", "traffic_island", "access_aisle", "link")
_NO = ("no", "false", "0", "", "f", "n")
_ONEWAY = dict.fromkeys(("yes", "true", "1", "t", "y"), "yes") | dict.fromkeys(("-1", "reverse"), "-1")
_ALWAYS_AREAS = (("highway", "services"), ("highway", "rest_area"), ("aeroway", "apron"), ("aeroway", "helipad"))
_MINOR_SERVICES = ("driveway", "parking_aisle", "drive-through", "emergency_access")
_OTHER_KINDS = {
    "is_tram": r'"railway": "tram"',
    "is_barrier": r'"railway": "(?:rail|light_rail|narrow_gauge|subway|disused)"|"waterway": "(?:river|canal|stream)"',
}
_CLOSED = r'"access": "(?:private|customers|no|permit|delivery)"'
_UNPAVED = r'"surface": "(?:unpaved|compacted|(?:fine_)?gravel|ground|dirt|earth|mud|sand|grass)"'
ROAD_CLASSES = (
    "motorway", "trunk", "primary", "secondary", "tertiary", "unclassified", "residential", "living_street", "road",
    "busway", "service", "pedestrian", "track",
)  # fmt: skip
"""OSM's classes of road, from the most important to the least."""
OSM_CLASSES = frozenset(
    [*ROAD_CLASSES, *(f"{name}_link" for name in ROAD_CLASSES), *PATHS]
    + ["construction", "proposed", "raceway", "bus_guideway", "escape", "services", "rest_area", "elevator"]
)
_FRAMES = ("ways", "spaces", "places")
_NOTABLE_SHARE = 0.02
"""Ways of unknown classes get a warning from this share of the length. OSM always has a few."""


class Way(NamedTuple):
    """One way as read. A point that the file lacks is NaN. `nodes` is empty if the file has no node ids."""

    osm_id: int | None
    version: int | None
    tags: Mapping[str, str]
    nodes: Sequence[int]
    points: Array
    node_facts: Sequence[tuple[int, Mapping[str, str]]] | None = None
    """The version and the tags of each node, if the file is known to give all the nodes and all their tags."""


@dataclass(frozen=True)
class OsmMap:
    """Ways in degrees, with the ground that they are complete for.

    `ways` has `osm_id`, `line_id`, `version`, `nodes`, all tags as JSON in `tags`, and the `TAG_COLUMNS`. `is_area`
    marks the outline of a square or the like, and `is_noded` a way that shares a vertex with every way that it meets.
    `node_facts` has each node's version and tags as JSON, for the ways that an export may edit.
    """

    ways: gpd.GeoDataFrame
    extent: BaseGeometry | None = None
    date: str | None = None
    is_osm: bool = True
    buildings: Array = field(default_factory=lambda: np.empty((0, 2)))
    """The longitude and latitude of each building that the map has."""
    spaces: gpd.GeoDataFrame = field(default_factory=spaces_frame)
    """Its parks, squares and the like."""
    places: gpd.GeoDataFrame = field(default_factory=places_frame)
    """Its named settlements."""

    def turned_to(self, middle: float) -> "OsmMap":
        """Return the map with its longitudes within 180° of one."""
        return replace(
            self,
            **{name: turned_to(getattr(self, name), middle) for name in _FRAMES},
            extent=self.extent and shapely.union_all(turned_to(shapely.get_parts(self.extent), middle)),
            buildings=np.column_stack([lon_near(self.buildings[:, 0], middle), self.buildings[:, 1]]),
        )

    def within(self, bounds: Bounds) -> "OsmMap":
        """Return all that reaches into some bounds, whole."""
        box, (low, high) = shapely.box(*bounds), np.reshape(bounds, (2, 2))
        frames = {name: getattr(self, name) for name in _FRAMES}
        near = {name: own.iloc[np.sort(own.sindex.query(box, "intersects"))] for name, own in frames.items()}
        buildings = self.buildings[((self.buildings >= low) & (self.buildings <= high)).all(axis=1)]
        return replace(self, **{name: own.reset_index(drop=True) for name, own in near.items()}, buildings=buildings)

    @property
    def building_points(self) -> gpd.GeoSeries:
        """The `buildings` as shapes."""
        return gpd.GeoSeries(shapely.points(self.buildings), crs=WGS84)

    def save(self, folder: Path) -> None:
        """Write the map into a folder."""
        for name in _FRAMES:
            getattr(self, name).to_parquet(folder / f"{name}.parquet")
        np.save(folder / "buildings.npy", self.buildings)
        write_json(
            folder / "ways.json", {"extent": self.extent and self.extent.wkt, "date": self.date, "is_osm": self.is_osm}
        )

    @classmethod
    def load(cls, folder: Path) -> "OsmMap":
        """Read what `save` wrote."""
        about = json.loads((folder / "ways.json").read_bytes())
        ways, spaces, places = (gpd.read_parquet(folder / f"{name}.parquet") for name in _FRAMES)
        buildings = np.load(folder / "buildings.npy")
        return cls(ways, shapely.from_wkt(about["extent"]), about["date"], about["is_osm"], buildings, spaces, places)


def ways_frame(ways: Iterable[Way], *, is_noded: bool = False) -> gpd.GeoDataFrame:
    """Tabulate ways. One with missing points is cut there, and loses its version so that it is never edited."""
    parts = [part for way in ways for part in _whole_parts(way)]
    tags = [dict(way.tags) for way in parts]
    ids = [own.pop("line_id", None) if way.version is None else None for way, own in zip(parts, tags, strict=True)]
    table = {
        "osm_id": pd.array([way.osm_id for way in parts], "Int64"),
        "line_id": pd.array([own or _as_text(way.osm_id) for way, own in zip(parts, ids, strict=True)], "str"),
        "version": pd.array([way.version or None for way in parts], "Int64"),
        "nodes": pd.Series([list(way.nodes) for way in parts], dtype=object),
        "tags": pd.array([json.dumps(own, ensure_ascii=False) for own in tags], "str"),
        "node_facts": pd.array([json.dumps(way.node_facts) if way.node_facts else None for way in parts], "str"),
    }
    tidy = [_tidy(way.tags) for way in parts]
    table |= {key: pd.array([tags.get(key) for tags in tidy], "str") for key in TAG_COLUMNS}
    table |= {"is_area": np.array([_is_area(way) for way in parts], bool), "is_noded": np.full(len(parts), is_noded)}
    return gpd.GeoDataFrame(table, geometry=as_shapes([way.points for way in parts]), crs=WGS84)


def _as_text(osm_id: int | None) -> str | None:
    return None if osm_id is None else str(osm_id)


def _whole_parts(way: Way) -> Iterator[Way]:
    if len(way.points) > 1 and np.isfinite(way.points).all():
        yield way
        return
    for start, stop in runs(np.asarray(np.isfinite(way.points.reshape(-1, 2)).all(1))):
        if stop - start > 1:
            yield way._replace(
                version=None, node_facts=None, nodes=way.nodes[start:stop], points=way.points[start:stop]
            )


def _is_area(way: Way) -> bool:
    is_tagged = _says_area(way.tags) or any(way.tags.get(key) == value for key, value in _ALWAYS_AREAS)
    return is_tagged and len(way.points) > 3 and bool((way.points[0] == way.points[-1]).all())


def _says_area(tags: Mapping[str, str]) -> bool:
    return tags.get("area", "").lower() in ("yes", "true", "1")


def _tidy(tags: Mapping[str, str]) -> dict[str, str]:
    """Spell the tags that we act on in one way. An area drawn as a highway, or a way indoors, is no street."""
    found = {key: tags[key].strip() for key in TAG_COLUMNS if key in tags}
    for key in ("highway", "junction", "service", "footway"):
        if key in found:
            found[key] = found[key].partition(";")[0].strip().lower()
    implied = found.get("highway") == "motorway" or found.get("junction") in ("roundabout", "circular")
    found["oneway"] = _ONEWAY.get(found.get("oneway", "yes" if implied else "no").lower(), "no")
    for key in ("bridge", "tunnel"):
        if found.get(key, "").lower() in _NO:
            found.pop(key, None)
    if layer := re.match(r"[-+]?\d+(?=$|[.;])", found.pop("layer", "")):
        found["layer"] = str(int(layer[0]))
    if _says_area(tags) and "highway" in found:
        found["highway"] = "pedestrian"
    if tags.get("indoor", "").lower() not in _NO and "highway" in found:
        found["highway"] = "corridor"
    return found


def is_private(ways: pd.DataFrame) -> Mask:
    """Mark driveways, parking aisles and the like, which serve one plot."""
    return np.asarray(ways["service"].isin(_MINOR_SERVICES))


def is_path(ways: pd.DataFrame) -> Mask:
    """Mark the ways that are too narrow for a car."""
    return np.asarray(optional(ways, "highway").isin(PATHS))


def is_closed(ways: pd.DataFrame) -> Mask:
    """Mark the ways that are not open to everybody."""
    return np.asarray(optional(ways, "tags").astype("str").str.contains(_CLOSED, na=False))


def is_unpaved(ways: pd.DataFrame) -> Mask:
    """Mark the ways whose `surface` is loose."""
    return np.asarray(optional(ways, "tags").astype("str").str.contains(_UNPAVED, na=False))


def is_lane(ways: pd.DataFrame) -> Mask:
    """Mark the ways that are a settlement's streets where it has no others: alleys, paths, tracks and the like.

    So is a way of a class that OSM does not have. Sidewalks, crossings, driveways and parking aisles are not.
    """
    is_unknown = ways["highway"].notna() & ~ways["highway"].isin(OSM_CLASSES)
    return np.asarray((ways["highway"].isin(LANES) | is_unknown) & ~_is_never_street(ways))


def _is_never_street(ways: pd.DataFrame) -> Mask:
    tags = ways.reindex(columns=["footway", "is_area"])
    is_roadside = tags["footway"].isin(_ROADSIDE) & ways["highway"].isin(PATHS)
    return np.asarray(is_private(ways) | is_roadside | tags["is_area"].isin([True]))


def is_street(ways: pd.DataFrame, settings: Indicators) -> Mask:
    """Mark the ways that count as streets. Sidewalks, crossings, driveways, parking aisles and areas never do."""
    classes = [name.strip().lower() for name in settings.street_classes]
    listed = ways["highway"].isin(classes) | ways["highway"].str.removesuffix("_link").isin(classes)
    return np.asarray(listed & ~_is_never_street(ways))


def other_ways(ways: gpd.GeoDataFrame, street: Mask) -> gpd.GeoDataFrame:
    """Return the ways that are no `street`, with `is_tram`, `is_barrier` (railway or waterway) and `is_closed`."""
    others = ways[~street]
    kinds = {name: others["tags"].str.contains(tags, na=False) for name, tags in _OTHER_KINDS.items()}
    return others.assign(**kinds, is_closed=is_closed(others))


def mapped_roads(ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the ways that are roads of any class, and no paths."""
    return ways[ways["highway"].notna() & ~ways["highway"].isin(PATHS)]


def describe_classes(ways: gpd.GeoDataFrame, street: Mask, settings: Indicators, *, needs_streets: bool) -> None:
    """Tell the user how much of each class of ways is counted, and how much is left out.

    The ways are in a metric CRS. Street classes that name nothing are refused and, with `needs_streets`, so is a map
    with no street.
    """
    roads, street = ways[ways["highway"].notna()], street[ways["highway"].notna()]
    km = roads.length / 1000
    kept, left = (km[flags].groupby(roads["highway"]).sum().sort_values(ascending=False) for flags in (street, ~street))
    present = list(roads["highway"].value_counts().index)
    named = {name.strip().lower() for name in settings.street_classes}
    _check_named(named, present)
    if kept.empty and needs_streets:
        raise InputError(
            f"None of the ways is a street; their classes are {listed(present, 10)}. Set indicators.street_classes."
        )
    for title, lengths in (("Counted as streets", kept), ("Left out, as not streets", left)):
        if not lengths.empty:
            understood(
                "osm", f"{title}: {listed((f'{kind} {length:,.1f} km' for kind, length in lengths.items()), 12)}."
            )
    strange = left[~left.index.isin(OSM_CLASSES)]
    if strange.sum() > _NOTABLE_SHARE * km.sum() and named <= OSM_CLASSES:
        warn(
            f"{strange.sum():,.1f} km of lines are left out, as their classes are unknown: {listed(strange.index)}. "
            "If they are streets, add them to indicators.street_classes, or to columns.classes."
        )


def _check_named(named: set[str], present: list[str]) -> None:
    """Refuse a class that names nothing. One of a city's own, among others that are there, may just lie elsewhere."""
    unknown = sorted(named - OSM_CLASSES - set(present))
    problem = f"indicators.street_classes names {listed(unknown)}, but the classes here are: {listed(present, 30)}."
    is_misspelt = any(get_close_matches(name, set(present) - named, cutoff=0.8) for name in unknown)
    if unknown and (is_misspelt or len(unknown) == len(named - OSM_CLASSES)):
        raise InputError(f"{problem} Correct the setting.")
    if unknown:
        warn(problem)
