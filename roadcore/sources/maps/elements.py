"""OSM's nodes, ways and relations, in any order and with any history, put together as ways."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.geo import Bounds
from roadcore.notes import understood, warn
from roadcore.sources.maps.landmarks import open_space_kind, places_frame, spaces_frame
from roadcore.sources.maps.ways import KEYS, OsmMap, Way, ways_frame
from roadcore.text import counted

Point = tuple[float, float]
NOWHERE = (np.nan, np.nan)
OUTLINE_ROLES = ("outer", "inner", "")
"""The roles of the ways that make up a multipolygon's outline and its holes."""
_ROUNDING_DEGREES, _OUTLINE_RATIO = 1e-5, 0.2
_FIRST_OSM_YEAR = "2004"
_MOST_WAYS_WITH_BARE_NODES = 200
"""A larger map without one tagged node, such as a crossing or a gate, has had its nodes' tags stripped."""


class RawWay(NamedTuple):
    """A way as a file has it. `points` is empty unless the file puts coordinates on its ways."""

    version: int
    tags: Mapping[str, str]
    nodes: Sequence[int]
    points: Sequence[Point] = ()
    date: str = ""
    is_deleted: bool = False


class RawArea(NamedTuple):
    """A multipolygon relation: the ways of its outline by id or, if the file spells them out, by their points."""

    version: int
    tags: Mapping[str, str]
    ways: Sequence[int]
    lines: Sequence[Sequence[Point]] = ()
    is_deleted: bool = False


def is_wanted(tags: Mapping[str, str]) -> bool:
    """Tell whether tags are those of a road, or of something that looks like one from above."""
    return any(key in tags for key in KEYS)


def is_building(tags: Mapping[str, object]) -> bool:
    """Tell whether tags are those of a building."""
    return tags.get("building", "no") != "no"


def is_road_area(tags: Mapping[str, str]) -> bool:
    """Tell whether a relation's tags are those of a square or another paved area."""
    return tags.get("type") == "multipolygon" and ("highway" in tags or tags.get("aeroway") == "apron")


@dataclass
class Elements:
    """Gathers what a file holds. Of several versions of one element, the latest stands."""

    name: str
    within: Bounds | None = None
    boxes: list[Bounds] = field(default_factory=list)
    """The ground that the file says it is complete for."""
    date: str = ""
    places: dict[int, Point] = field(default_factory=dict)
    ways: dict[int, RawWay] = field(default_factory=dict)
    areas: dict[int, RawArea] = field(default_factory=dict)
    buildings: list[Point] = field(default_factory=list)
    """A corner of each building that is not among the `ways`."""
    superseded: int = 0
    elsewhere: Bounds | None = None
    """Where the roads lie that were left out as they are not `within`."""
    lists_tagged_nodes: bool = False
    """Whether every node that has tags was added, so that any other is known to have none."""
    edited_nodes: set[int] = field(default_factory=set)
    """Nodes that somebody has changed in an editor, or that lie on such a way, and so are not as OSM has them."""
    _node_versions: dict[int, int] = field(default_factory=dict)
    _node_tags: dict[int, Mapping[str, str]] = field(default_factory=dict)

    def add_node(self, number: int, version: int, place: Point, tags: Mapping[str, str]) -> None:
        """Note where a node is. A deleted one is `NOWHERE`."""
        if version >= self._node_versions.get(number, 0):
            self.places[number] = place
            self._node_versions[number] = version
            self._node_tags.pop(number, None)
            if tags:
                self._node_tags[number] = tags

    def add_way(self, number: int, way: RawWay) -> None:
        """Note a way. Overpass may list one again without its tags, which changes nothing."""
        known = self.ways.get(number)
        self.superseded += known is not None and 0 < known.version != way.version > 0
        is_bare_copy = not way.tags and not way.is_deleted and way.version == 0
        if known is None or (way.version >= known.version and not is_bare_copy):
            self.ways[number] = way

    def wants_relation(self, number: int, tags: Mapping[str, str], is_deleted: bool) -> bool:
        """Tell whether a relation is a paved area or an open space, or may be another version of one."""
        is_space = tags.get("type") == "multipolygon" and open_space_kind(tags) is not None
        return is_space or is_road_area(tags) or number in self.areas or is_deleted

    def add_area(self, number: int, area: RawArea) -> None:
        """Note a relation, which need not be an area in its latest version."""
        if number not in self.areas or area.version >= self.areas[number].version:
            self.areas[number] = area

    def reaches(self, points: Sequence[Point]) -> bool:
        """Tell whether a line may reach the wanted ground. If it does not, note where it lies."""
        known = [point for point in points if point is not NOWHERE]
        if self.within is None or not known:
            return True
        lons, lats = zip(*known, strict=True)
        own = (min(lons), min(lats), max(lons), max(lats))
        west, south, east, north = self.within
        turn = 360 * round((west - own[0]) / 360) if west < -180 or east > 180 else 0
        if own[0] + turn <= east and own[2] + turn >= west and own[1] <= north and own[3] >= south:
            return True
        seen = self.elsewhere or own
        self.elsewhere = (min(own[0], seen[0]), min(own[1], seen[1]), max(own[2], seen[2]), max(own[3], seen[3]))
        return False

    def as_map(self) -> OsmMap:
        """Put the ways together, and say what had to be left out."""
        wanted = {number: way for number, way in self.ways.items() if is_wanted(way.tags)}
        ways = [
            Way(number, way.version, way.tags, way.nodes, np.array(points, float), self._node_facts(way))
            for number, way in wanted.items()
            if not way.is_deleted and self.reaches(points := self._points(way))
        ]
        may_be_cut = self._may_be_cut([way.points for way in ways])
        ways = [way._replace(node_facts=None) if is_cut else way for way, is_cut in zip(ways, may_be_cut, strict=True)]
        self._describe(ways, deleted=sum(way.is_deleted for way in self.ways.values()))
        date = self.date or max((wanted[way.osm_id or 0].date for way in ways), default="")
        extent = shapely.union_all([shapely.box(*box) for box in self.boxes]) if self.boxes else None
        frame = ways_frame([*ways, *self._outlines()], is_noded=True)
        extent, known_date = extent if extent and extent.area else None, date if date > _FIRST_OSM_YEAR else None
        places = places_frame((number, tags, self.places[number]) for number, tags in self._node_tags.items())
        spaces = spaces_frame(self.open_spaces())
        return OsmMap(frame, extent, known_date, buildings=self.building_corners(), spaces=spaces, places=places)

    def building_corners(self) -> Array:
        """Return the longitude and latitude of one corner of each building."""
        outlines = [self._points(way) for way in self.ways.values() if is_building(way.tags) and not way.is_deleted]
        corners = np.array([*self.buildings, *(points[0] for points in outlines if points)], float).reshape(-1, 2)
        return np.asarray(corners[np.isfinite(corners).all(axis=1)])

    def _may_be_cut(self, lines: Sequence[Array]) -> Mask:
        """Mark the ways that may have lost nodes, and yet have kept their ids and versions.

        Some tools cut an extract so. Its roads then reach up to its declared box and never beyond it, and none names a
        node that it lacks. The cut may follow a polygon, so it is sought along the outline of the roads themselves.
        """
        none, xy = (
            np.zeros(len(lines), bool),
            np.concatenate([np.empty((0, 2)), *(own.reshape(-1, 2) for own in lines)]),
        )
        if not self.boxes or len(xy) < 2 or np.isnan(xy).any():
            return none
        steps = [np.hypot(*np.diff(own.reshape(-1, 2), axis=0).T) for own in lines]
        long_step = np.quantile(np.concatenate([[0], *steps]), 0.99)
        reached = np.vstack([xy, np.reshape(self.elsewhere or (), (-1, 2))])
        declared = np.reshape(self.boxes, (-1, 2))
        spare = np.min([reached.min(0) - declared.min(0), declared.max(0) - reached.max(0)])
        if not -_ROUNDING_DEGREES <= spare <= long_step:
            return none
        outline = shapely.boundary(shapely.concave_hull(shapely.MultiPoint(xy), _OUTLINE_RATIO))
        reach = np.array([2 * own.max(initial=long_step) for own in steps])
        return np.asarray(shapely.distance(outline, [shapely.MultiPoint(own) for own in lines]) <= reach)

    def _node_facts(self, way: RawWay) -> list[tuple[int, Mapping[str, str]]] | None:
        """Return the version and the tags of each of a way's nodes, or None if any may have tags that we lack.

        A node with no tags does no harm at version 1, whatever its true one: an editor keeps its own, newer, copy.
        """
        if not way.version or min(way.nodes, default=0) <= 0 or not self.edited_nodes.isdisjoint(way.nodes):
            return None
        if not self._node_tags and len(self.ways) > _MOST_WAYS_WITH_BARE_NODES:
            return None
        versions = [self._node_versions.get(node, 1 if self.lists_tagged_nodes else 0) for node in way.nodes]
        tags = [self._node_tags.get(node, {}) for node in way.nodes]
        return list(zip(versions, tags, strict=True)) if all(versions) else None

    def _points(self, way: RawWay) -> Sequence[Point]:
        if way.points and len(way.points) != len(way.nodes):
            return way.points
        own = way.points or [NOWHERE] * len(way.nodes)
        return [
            self.places.get(node, NOWHERE) if at is NOWHERE else at for node, at in zip(way.nodes, own, strict=True)
        ]

    def _outlines(self) -> Iterator[Way]:
        for area in self.areas.values():
            if not area.is_deleted and is_road_area(area.tags):
                for polygon in shapely.get_parts(self._polygon(area)):
                    yield Way(None, None, {**area.tags, "area": "yes"}, [], shapely.get_coordinates(polygon.exterior))

    def open_spaces(self) -> Iterator[tuple[Mapping[str, str], BaseGeometry]]:
        """Yield the tags and the shape of each polygon that may be an open space."""
        for way in self.ways.values():
            if not way.is_deleted and open_space_kind(way.tags):
                points = self._points(way)
                if len(points) > 3 and points[0] == points[-1] and NOWHERE not in points:
                    yield way.tags, shapely.Polygon(points)
        yield from ((area.tags, self._polygon(area)) for area in self.areas.values() if not area.is_deleted)

    def _polygon(self, area: RawArea) -> BaseGeometry:
        parts = area.lines or [self._points(self.ways[number]) for number in area.ways if number in self.ways]
        lines = [shapely.LineString(points) for points in parts if len(points) > 1 and NOWHERE not in points]
        return shapely.build_area(shapely.union_all(lines))

    def _describe(self, ways: list[Way], deleted: int) -> None:
        if deleted:
            understood("osm", f"Left out, as {self.name} marks them as deleted: {counted(deleted, 'way')}.")
        if self.superseded:
            understood("osm", f"{self.name} holds several versions of some ways. The latest of each is used.")
        broken = [
            way for way in ways if "highway" in way.tags and not (len(way.points) and np.isfinite(way.points).all())
        ]
        if broken:
            warn(
                f"{self.name} lacks nodes of {counted(len(broken), 'road')}, such as way {broken[0].osm_id}. Those "
                "segments are not counted. That is usual at an extract's edge; otherwise export it with complete ways."
            )
