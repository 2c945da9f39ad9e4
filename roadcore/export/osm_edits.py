"""New roads as OSM objects, in a form that can be merged into downloaded data without harm.

An editor takes an object that it is given in place of its own copy of the same version, without a word. So an existing
way is written only if its version, its tags, all its nodes and their tags are known. An editor also drops, without a
word, an edit to a way that has gained a version since. So each join that needs such an edit carries a `fixme`.
"""

import json
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.changes.conflate import attach
from roadcore.geo import WGS84, crs_of, project_xy
from roadcore.graph.levels import is_structure
from roadcore.graph.overlap import lines_near
from roadcore.store.runs import Run

Point = tuple[float, float]
_MOST_NODES = 2000
_NEARBY_M, _SIMPLIFY_M = 20, 0.5
_UNREVIEWED = "Found by a model, and accepted by nobody. Check this road on imagery, then remove this tag"
_UNJOINED = "Join this node to the road that it lies on, then remove this tag"
_MAY_COME_APART = "Check that this node is part of way {}, which may have changed, then remove this tag"


def in_map_frame(run: Run, lines: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Move lines by the map's offset from the imagery, so that they fit the map as it is."""
    east, north = run.manifest["osm_offset_m"] or (0, 0)
    return lines.set_geometry(lines.translate(-east, -north))


@dataclass
class OsmEdit:
    """Nodes by their places, and ways. A new object has a negative id."""

    crs: str
    nodes: dict[Point, Element] = field(default_factory=dict)
    ways: list[Element] = field(default_factory=list)

    @classmethod
    def of(cls, new: gpd.GeoDataFrame, ways: gpd.GeoDataFrame, *, may_edit: bool) -> "OsmEdit":
        """Lead new roads to the ways that they meet.

        With `may_edit`, which is for an editor, join them to those that can safely be written, and mark the roads that
        nobody has accepted.
        """
        edit, lines = cls(crs_of(new).to_string()), shapely.simplify(new.geometry.to_numpy(), _SIMPLIFY_M)
        ways = ways.iloc[lines_near(ways.geometry.to_numpy(), lines, _NEARBY_M)]
        added, joined = attach(lines, ways.geometry.to_numpy(), is_structure(ways))
        used = {point for line in added for point in line.coords}
        met = [(way, line) for way, line in zip(ways.itertuples(), joined, strict=True) if used & set(line.coords)]
        editable = [(way, line) for way, line in met if may_edit and _can_be_written(way, line)]
        for way, _ in editable:
            edit._add_existing_nodes(way)
        for way, line in editable:
            edit._add_existing_way(way, list(line.coords))
        for point in sorted(used & {point for _, line in met for point in line.coords} - set(edit.nodes)):
            edit._node(point, {"fixme": _UNJOINED})
        for line, highway, status in zip(added, new["highway"].fillna("road"), new["status"], strict=True):
            tags = {"highway": highway} | ({"fixme": _UNREVIEWED} if may_edit and status != "accepted" else {})
            for start in range(0, len(line.coords) - 1, _MOST_NODES - 1):
                about = {"id": str(-1 - len(edit.ways)), "action": "modify"}
                edit._add_way(about, list(line.coords)[start : start + _MOST_NODES], tags)
        return edit

    @property
    def joins_to_check(self) -> int:
        """How many new nodes carry a `fixme`."""
        return sum(node.get("action") is not None and len(node) > 0 for node in self.nodes.values())

    def elements(self) -> list[Element]:
        """Return the nodes, then the ways."""
        return [*self.nodes.values(), *self.ways]

    def _node(self, point: Point, tags: dict[str, str], about: dict[str, str] | None = None) -> Element:
        """Return the node at a place, and make it first if there is none. It is new unless `about` gives its id."""
        if point not in self.nodes:
            lon, lat = project_xy(np.array([point]), self.crs, WGS84)[0]
            about = about or {"id": str(-1 - len(self.nodes)), "action": "modify"}
            self.nodes[point] = _tagged(Element("node", about, lat=f"{lat:.7f}", lon=f"{lon:.7f}"), tags)
        return self.nodes[point]

    def _add_existing_nodes(self, way: Any) -> None:
        facts = json.loads(way.node_facts)
        for number, point, (version, tags) in zip(way.nodes, way.geometry.coords, facts, strict=True):
            self._node(point, tags, {"id": str(number), "version": str(version)})

    def _add_existing_way(self, way: Any, points: list[Point]) -> None:
        own = dict(zip(way.geometry.coords, map(str, way.nodes), strict=True))
        if any(self.nodes[point].get("id") != number for point, number in own.items()):
            return  # two nodes share a place, and writing the way would swap one for the other
        gained = [point for point in points if point not in own]
        for point in gained:
            self._node(point, {"fixme": _MAY_COME_APART.format(way.osm_id)})
        about = {"id": str(way.osm_id), "version": str(way.version)} | ({"action": "modify"} if gained else {})
        self._add_way(about, points, json.loads(way.tags))

    def _add_way(self, about: dict[str, str], points: list[Point], tags: dict[str, str]) -> None:
        way = Element("way", about)
        for point in points:
            SubElement(way, "nd", ref=self._node(point, {}).attrib["id"])
        self.ways.append(_tagged(way, tags))


def _can_be_written(way: Any, joined: shapely.LineString) -> bool:
    is_known = pd.notna(way.version) and pd.notna(way.node_facts) and len(way.nodes) == len(way.geometry.coords)
    return is_known and len(set(way.nodes)) == len(set(way.geometry.coords)) and len(joined.coords) <= _MOST_NODES


def _tagged(element: Element, tags: dict[str, str]) -> Element:
    for key, value in tags.items():
        SubElement(element, "tag", k=key, v=value)
    return element
