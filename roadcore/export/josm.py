"""New roads as OSM XML for JOSM, joined to the ways that they meet."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.changes.conflate import attach
from roadcore.geo import WGS84, project_xy
from roadcore.graph.levels import is_structure
from roadcore.sources.maps.ways import PATHS
from roadcore.store.runs import Run

Point = tuple[float, float]
_MOST_NODES = 2000
_UNJOINED = "Join this end to the road that it meets"


def in_map_frame(run: Run, changes: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Move changes by the map's offset from the imagery, so that they fit the map as it is."""
    east, north = run.manifest["osm_offset_m"] or (0, 0)
    return changes.set_geometry(changes.translate(-east, -north))


def mapped_ways(run: Run) -> gpd.GeoDataFrame:
    """Return the roads of the run's map as they were read, in the run's CRS."""
    if not (run.path / "osm.parquet").exists():
        return gpd.GeoDataFrame(
            columns=["osm_id", "version", "nodes", "tags", "bridge", "tunnel"], geometry=[], crs=run.manifest["crs"]
        )
    ways = gpd.read_parquet(run.path / "osm.parquet")
    return ways[ways["highway"].notna() & ~ways["highway"].isin(PATHS)].to_crs(run.manifest["crs"])


@dataclass
class Edit:
    """New ways, and the existing ways that gain a node where the new ones meet them."""

    crs: str
    ids: dict[Point, int] = field(default_factory=dict)
    to_join: set[Point] = field(default_factory=set)
    ways: list[tuple[dict[str, str], list[Point], dict[str, str]]] = field(default_factory=list)

    @classmethod
    def of(cls, new: gpd.GeoDataFrame, ways: gpd.GeoDataFrame) -> "Edit":
        """Work out the edit. A way can be changed only with its version and all its nodes, which a map may lack."""
        edit = cls(new.crs.to_string())
        ways = ways.iloc[np.unique(ways.sindex.query(new.geometry, "dwithin", distance=20)[1])]
        fixed = is_structure(ways)
        added, joined = attach(shapely.simplify(new.geometry.to_numpy(), 0.5), ways.geometry.to_numpy(), fixed)
        used = {point for line in added for point in line.coords}
        for way, line in zip(ways.itertuples(), joined, strict=True):
            met = used & set(line.coords)
            if (
                met
                and pd.notna(way.version)
                and len(way.nodes) == len(way.geometry.coords)
                and len(line.coords) <= _MOST_NODES
            ):
                edit.ids.update(zip(way.geometry.coords, map(int, way.nodes), strict=True))
                changed = {"action": "modify"} if len(line.coords) > len(way.nodes) else {}
                edit.ways.append(
                    (
                        {"id": str(way.osm_id), "version": str(way.version), **changed},
                        list(line.coords),
                        json.loads(way.tags),
                    )
                )
            else:
                edit.to_join |= met
        for line in added:
            for start in range(0, len(line.coords) - 1, _MOST_NODES - 1):
                about = {"id": str(-1 - len(edit.ways)), "action": "modify"}
                edit.ways.append((about, list(line.coords)[start : start + _MOST_NODES], {"highway": "road"}))
        for _, points, _ in edit.ways:
            for point in points:
                edit.ids.setdefault(point, -1 - len(edit.ids))
        return edit

    def elements(self) -> list[ElementTree.Element]:
        """Return the nodes, then the ways.

        Existing nodes are never changed, so their versions are not kept. JOSM needs one, and corrects it on update.
        """
        places, elements = project_xy(np.array(list(self.ids)).reshape(-1, 2), self.crs, WGS84), []
        for (point, number), (lon, lat) in zip(self.ids.items(), places, strict=True):
            state = {"action": "modify"} if number < 0 else {"version": "1"}
            elements.append(
                ElementTree.Element("node", {"id": str(number), **state, "lat": f"{lat:.7f}", "lon": f"{lon:.7f}"})
            )
            if number < 0 and point in self.to_join:
                ElementTree.SubElement(elements[-1], "tag", k="fixme", v=_UNJOINED)
        for about, points, tags in self.ways:
            elements.append(ElementTree.Element("way", about))
            for point in points:
                ElementTree.SubElement(elements[-1], "nd", ref=str(self.ids[point]))
            for key, value in tags.items():
                ElementTree.SubElement(elements[-1], "tag", k=key, v=value)
        return elements


def write_josm(path: Path, run: Run, changes: gpd.GeoDataFrame, credit: str) -> None:
    """Write the new roads as `highway=road`, class unknown. JOSM warns before any upload of this file."""
    root = ElementTree.Element("osm", version="0.6", generator="roadcore", upload="false", attribution=credit)
    root.extend(Edit.of(in_map_frame(run, changes[changes["kind"] == "new"]), mapped_ways(run)).elements())
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
