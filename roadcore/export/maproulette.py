"""Changes as a MapRoulette challenge, one task a line."""

import base64
import json
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import geopandas as gpd

from roadcore.export.josm import Edit, in_map_frame, mapped_ways
from roadcore.export.tables import feature_collection
from roadcore.store.runs import Run

_QUESTIONS = {
    "new": "A road seems to run here that the map lacks. If the imagery agrees, add it with its class.",
    "not_seen": "This road was not seen in the imagery. It may be newer, or hidden: check before any edit.",
    "shifted": "The road seems to run along this line, beside where it is mapped. Check the imagery's offset first.",
}


def write_challenge(path: Path, run: Run, changes: gpd.GeoDataFrame, credit: str) -> None:
    """Write line-by-line GeoJSON. Each new road comes with its edit ready, for a mapper to check."""
    changes, ways = in_map_frame(run, changes), mapped_ways(run)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for index, kind in enumerate(changes["kind"]):
            change = changes.iloc[[index]]
            about = change[["kind", "confidence", "evidence", "geometry"]].assign(
                externalId=change["change_id"],
                mapped_way=change["osm_id"],
                question=_QUESTIONS[kind],
                attribution=credit,
            )
            task = feature_collection(about) | (
                {"cooperativeWork": _ready(Edit.of(change, ways))} if kind == "new" else {}
            )
            file.write(f"\x1e{json.dumps(task, ensure_ascii=False)}\n")


def _ready(edit: Edit) -> dict[str, Any]:
    root = ElementTree.Element("osmChange", version="0.6", generator="roadcore")
    create, modify = ElementTree.SubElement(root, "create"), ElementTree.SubElement(root, "modify")
    for element in edit.elements():
        if element.attrib.pop("action", None):
            (create if element.attrib["id"].startswith("-") else modify).append(element)
    content = base64.b64encode(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)).decode()
    return {
        "meta": {"version": 2, "type": 2},
        "file": {"type": "xml", "format": "osc", "encoding": "base64", "content": content},
    }
