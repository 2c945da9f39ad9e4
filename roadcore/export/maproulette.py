"""Changes as a MapRoulette challenge, one task a line."""

import base64
import json
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import geopandas as gpd

from roadcore.export.osm_edits import OsmEdit, in_map_frame
from roadcore.export.tables import feature_collection
from roadcore.sources.maps.ways import mapped_roads
from roadcore.store.runs import Run

_QUESTIONS = {
    "new": "A road seems to run here that the map lacks. If the imagery agrees, add it with its class, and "
    "join each node that has a fixme to the road that it lies on.",
    "not_seen": "This road was not seen in the imagery. It may be newer, or hidden: check before any edit.",
    "shifted": "The road seems to run along this line, beside where it is mapped. Check the imagery's offset first.",
}
_NEARBY_M = 20
_DIGITS_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")
"""MapRoulette knows a task again by its `id`, and would take digits in it for an OSM object's."""


def write_challenge(path: Path, run: Run, changes: gpd.GeoDataFrame, credit: str) -> None:
    """Write line-by-line GeoJSON. Each new road comes with its edit ready, for a mapper to check."""
    changes, ways = in_map_frame(run, changes), in_map_frame(run, mapped_roads(run.ways()))
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for index, (kind, change_id) in enumerate(zip(changes["kind"], changes["change_id"], strict=True)):
            change, identity = changes.iloc[[index]], change_id.translate(_DIGITS_AS_LETTERS)
            about = change[["kind", "confidence", "evidence", "geometry"]].assign(
                id=identity,
                externalId=change_id,
                mapped_way=change["osm_id"],
                question=_QUESTIONS[kind],
                attribution=credit,
            )
            task = feature_collection(about)
            task["features"][0]["id"] = identity
            if kind == "new":
                task["cooperativeWork"] = _ready(change, ways.iloc[ways.sindex.query(change.buffer(_NEARBY_M).iloc[0])])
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
