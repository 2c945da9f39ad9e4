"""New roads as OSM XML for JOSM, joined to the ways that they meet."""

from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd

from roadcore.export.osm_edits import OsmEdit, in_map_frame
from roadcore.notes import warn
from roadcore.sources.maps.ways import mapped_roads
from roadcore.store.runs import Run
from roadcore.text import counted


def write_josm(path: Path, run: Run, changes: gpd.GeoDataFrame, credit: str) -> None:
    """Write the new roads, as `highway=road` unless a reviewer gave a class. JOSM warns before any upload of this."""
    edit = OsmEdit.of(
        in_map_frame(run, changes[changes["kind"] == "new"]), in_map_frame(run, mapped_roads(run.ways())), may_edit=True
    )
    if edit.joins_to_check:
        warn(
            f"The JOSM file has {counted(edit.joins_to_check, 'join')} that could not be made, or that a newer map "
            "would undo. Merge it into freshly downloaded data, then search for fixme=* and check each one."
        )
    root = ElementTree.Element("osm", version="0.6", generator="roadcore", upload="false", attribution=credit)
    root.extend(edit.elements())
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
