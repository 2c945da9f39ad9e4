"""New roads for OpenStreetMap's mappers: a file for JOSM, and a challenge for MapRoulette.

They are written as OSM objects, in a form that can be merged into downloaded data without harm. An editor takes an
object that it is given in place of its own copy of the same version, without a word. So an existing way is written only
if its version, its tags, all its nodes and their tags are known. An editor also drops, without a word, an edit to a way
that has gained a version since. So each join that needs such an edit carries a `fixme`.
"""

import base64
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.conflation.joining import attach
from roadcore.conflation.stage import change_ids, with_classes
from roadcore.export.tables import feature_collection
from roadcore.geo import WGS84, crs_of, project_xy
from roadcore.graph.matching import distance_to_lines, lines_near
from roadcore.graph.polylines import end_points
from roadcore.graph.tags import is_structure
from roadcore.notes import warn
from roadcore.review.corrections import apply_corrections
from roadcore.review.current import current_changes, current_network
from roadcore.review.drawn import without_twins
from roadcore.review.history import read_history
from roadcore.review.locating import Outcome, View, is_mapped
from roadcore.review.network import proposed_lines
from roadcore.sources.maps.ways import PATHS, mapped_roads
from roadcore.store.layers import conformed
from roadcore.store.runs import Run
from roadcore.text import counted

_QUESTIONS = {
    "new": "A road seems to run here that the map lacks. If the imagery agrees, add it, check its class, and "
    "join each node that has a fixme to the road that it lies on.",
    "not_seen": "This road is not in the second source. It may be newer, or hidden: check before any edit.",
    "shifted": "The road seems to run along this line, beside where it is mapped. Check the imagery's offset first.",
}
_AROUND_TASK_M = 20
_DIGITS_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")
"""MapRoulette knows a task again by its `id`, and would take digits in it for an OSM object's."""
Point = tuple[float, float]
_MOST_NODES = 2000
_NEARBY_M, _SIMPLIFY_M = 20, 0.5
_UNREVIEWED = "Found automatically, and accepted by nobody. Check this road on imagery, then remove this tag"
_UNJOINED = "Join this node to the way that it lies on, then remove this tag"
_MAY_COME_APART = "Check that this node is part of way {}, which may have changed, then remove this tag"
_ON_A_WAY_M, _ON_A_PATH_M = 5.0, 1.0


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
        paths, ways = ways.geometry.to_numpy()[ways["highway"].isin(PATHS)], mapped_roads(ways)
        added, joined = attach(lines, ways.geometry.to_numpy(), is_structure(ways))
        used = {point for line in added for point in line.coords}
        met = [(way, line) for way, line in zip(ways.itertuples(), joined, strict=True) if used & set(line.coords)]
        editable = [(way, line) for way, line in met if may_edit and _can_be_written(way, line)]
        for way, _ in editable:
            edit._add_existing_nodes(way)
        for way, line in editable:
            edit._add_existing_way(way, list(line.coords))
        ends, on_ways = end_points(added).reshape(-1, 2), {point for _, line in met for point in line.coords}
        on_paths = set(map(tuple, ends[np.isfinite(distance_to_lines(ends, paths, _ON_A_PATH_M))].tolist()))
        for point in sorted((used & on_ways | on_paths) - set(edit.nodes)):
            edit._node(point, {"fixme": _UNJOINED})
        for line, highway, status in zip(
            added, new["highway"].fillna(new["suggested_highway"]), new["status"], strict=True
        ):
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


def write_josm(path: Path, run: Run, changes: gpd.GeoDataFrame, credit: str) -> None:
    """Write the new roads, each with a reviewer's class or the suggested one. JOSM warns before any upload of this."""
    edit = OsmEdit.of(run.offsets.onto_map(changes[changes["kind"] == "new"]), run.ways(moved=False), may_edit=True)
    if edit.joins_to_check:
        warn(
            f"The JOSM file has {counted(edit.joins_to_check, 'join')} that could not be made, or that a newer map "
            "would undo. Merge it into freshly downloaded data, then search for fixme=* and check each one."
        )
    root = ElementTree.Element("osm", version="0.6", generator="roadcore", upload="false", attribution=credit)
    root.extend(edit.elements())
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_challenge(path: Path, run: Run, changes: gpd.GeoDataFrame, credit: str) -> None:
    """Write line-by-line GeoJSON. Each new road comes with its edit ready, for a mapper to check."""
    changes, ways = run.offsets.onto_map(changes), run.ways(moved=False)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for index, (kind, change_id) in enumerate(zip(changes["kind"], changes["change_id"], strict=True)):
            change, identity = changes.iloc[[index]], change_id.translate(_DIGITS_AS_LETTERS)
            about = change[["kind", "confidence", "evidence", "suggested_highway", "geometry"]].assign(
                id=identity,
                externalId=change_id,
                mapped_way=change["osm_id"],
                question=_QUESTIONS[kind],
                attribution=credit,
            )
            task = feature_collection(about)
            task["features"][0]["id"] = identity
            if kind == "new":
                task["cooperativeWork"] = _ready(
                    change, ways.iloc[ways.sindex.query(change.buffer(_AROUND_TASK_M).iloc[0])]
                )
            file.write(f"\x1e{json.dumps(task, ensure_ascii=False)}\n")


def _ready(change: gpd.GeoDataFrame, ways: gpd.GeoDataFrame) -> dict[str, Any]:
    """Return an edit that only creates.

    Whatever an osmChange holds is uploaded, so it cannot carry existing nodes along. Nor could it edit a way for long:
    the first task that joins the way would give it a new version.
    """
    root = ElementTree.Element("osmChange", version="0.6", generator="roadcore")
    create = ElementTree.SubElement(root, "create")
    for element in OsmEdit.of(change, ways, may_edit=False).elements():
        del element.attrib["action"]
        create.append(element)
    content = base64.b64encode(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)).decode()
    return {
        "meta": {"version": 2, "type": 2},
        "file": {"type": "xml", "format": "osc", "encoding": "base64", "content": content},
    }


def _can_be_written(way: Any, joined: shapely.LineString) -> bool:
    is_known = pd.notna(way.version) and pd.notna(way.node_facts) and len(way.nodes) == len(way.geometry.coords)
    return is_known and len(set(way.nodes)) == len(set(way.geometry.coords)) and len(joined.coords) <= _MOST_NODES


def _tagged(element: Element, tags: dict[str, str]) -> Element:
    for key, value in tags.items():
        SubElement(element, "tag", k=key, v=value)
    return element


def changes_to_hand_over(run: Run, *, accepted_only: bool) -> gpd.GeoDataFrame:
    """Return the changes that were not rejected, and the roads that reviewers drew, with any `highway` they gave."""
    changes = current_changes(run)
    changes = changes[changes["status"] != "rejected"]
    is_new = changes["kind"] == "new"
    new = _as_corrected(run, changes[is_new])
    if accepted_only:
        changes, new = (rows[rows["status"] == "accepted"] for rows in (changes, new))
    changes = pd.concat([_unmapped(run, new), changes[changes["kind"] != "new"]], ignore_index=True)
    changes = changes.sort_values("confidence", ascending=False, kind="stable", ignore_index=True)
    repeat = changes.groupby("change_id").cumcount()
    ids = changes["change_id"] + ("." + repeat.astype("str")).where(repeat > 0, "")
    changes = with_classes(changes, run.layer("streets"))
    return conformed(changes, "changes").assign(change_id=ids, highway=changes["highway"])


def _as_corrected(run: Run, new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Remove, move and add to the new roads as reviewers did. What they did to mapped streets is not exported."""
    network = current_network(run)
    outcomes = zip(read_history(run.out).corrections(), network.outcomes, strict=True)
    applied = [own for own, outcome in outcomes if outcome != Outcome.UNMATCHED]
    roads = apply_corrections(new, applied, View(proposed=proposed_lines(current_changes(run)))).lines
    removed = network.removed
    stranded = removed.loc[removed["corrected"] == "stranded", "change_id"].dropna()
    roads = roads[~is_mapped(roads) & ~roads["change_id"].isin(stranded)]
    is_drawn = roads["change_id"].isna()
    ids = change_ids(["drawn"] * is_drawn.sum(), roads.geometry.to_numpy()[is_drawn], crs_of(roads).to_string())
    roads.loc[is_drawn, "change_id"] = pd.array(ids, "str")
    roads.loc[is_drawn, ["kind", "status", "evidence"]] = ["new", "accepted", "drawn by a reviewer"]
    return roads


def _unmapped(run: Run, new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Leave out what a reviewer traced along a road that is mapped but is not counted, such as a service road.

    A path beside it, a square around it and a tunnel under it are other things than that road.
    """
    ways = mapped_roads(run.ways())
    ways = ways[~ways["is_area"] & (ways["tunnel"].fillna("no") == "no")]
    by_hand = new["source"] != "detected"
    lacking = without_twins(new[by_hand], ways.geometry.to_numpy(), _ON_A_WAY_M)
    if (mapped_m := new[by_hand].length.sum() - lacking.length.sum()) > 1:
        warn(
            f"{mapped_m:,.0f} m of traced or drawn road lies on ways that the map has already, and is not exported. "
            "If their class is wrong, change it in the map."
        )
    return pd.concat([new[~by_hand], lacking]).sort_values("confidence", ascending=False, kind="stable")
