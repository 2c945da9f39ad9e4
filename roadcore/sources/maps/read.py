"""Reads OSM as XML, PBF or Overpass JSON, and any other file of lines."""

import bz2
import gzip
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import osmium
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds
from roadcore.settings import Columns
from roadcore.sources.maps.ways import KEYS, OsmMap, Way, ways_frame
from roadcore.sources.tables import as_text
from roadcore.sources.vectors import LINES, existing, read_vectors, split_layer
from roadcore.text import decode

_NOWHERE = (np.nan, np.nan)


def read_map(source: str | Path, within: Bounds | None = None, columns: Columns | None = None) -> OsmMap:
    """Read the ways that reach into some bounds, in degrees. Lines with no `highway` at all are taken for streets."""
    file, layer = split_layer(source)
    path = existing(file)
    head = _head(path)
    if b"OSMHeader" in head[:64]:
        found = _read_osmium(path, "pbf", within)
    elif b"<osm" in head:
        found = _read_osmium(
            path, "osm" + (path.suffix.lower() if path.suffix.lower() in (".gz", ".bz2") else ""), within
        )
    elif b'"elements"' in head or b'"osm3s"' in head:
        found = _read_overpass_file(path)
    elif re.search(rb"<(!doctype )?html", head, re.IGNORECASE):
        raise InputError(f"{path} is a web page, not map data: probably a saved error. Download it again.")
    else:
        found = _read_lines(path, layer, columns or Columns())
    ways = found.ways if within is None else found.ways.cx[within[0] : within[2], within[1] : within[3]]
    if not ways["highway"].notna().any():
        where = "" if within is None else " in the area of this run"
        raise InputError(
            f"{path} has no roads{where}. Check that it covers the place, and holds nodes as well as ways."
        )
    return OsmMap(ways.reset_index(drop=True), found.extent, found.date, found.is_osm)


def _open(path: Path) -> Any:
    opener: Any = {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix.lower(), open)
    return opener(path, "rb")


def _head(path: Path) -> bytes:
    if path.is_dir():
        return b""
    try:
        with _open(path) as file:
            return bytes(file.read(4096).replace(b"\0", b""))
    except (OSError, EOFError) as error:
        raise InputError(f"{path} could not be read ({error}). Download it again.") from error


def _read_osmium(path: Path, kind: str, within: Bounds | None) -> OsmMap:
    try:
        file = osmium.io.File(str(path), kind)
        header = osmium.FileProcessor(file, osmium.osm.NOTHING).header
        if kind == "osm":
            _refuse_remark(path)
        seen: list[str] = []
        ways = ways_frame(_osmium_ways(file, kind == "pbf", within, seen))
    except (RuntimeError, osmium.InvalidLocationError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Download it again.") from error
    box, extent = header.box(), None
    if box.valid():
        extent = shapely.box(box.bottom_left.lon, box.bottom_left.lat, box.top_right.lon, box.top_right.lat)
    stated = re.search(rb'osm_base="(\d{4}-\d\d-\d\d)', _head(path))
    date = (
        stated.group(1).decode()
        if stated
        else header.get("osmosis_replication_timestamp")[:10] or max(seen, default="")
    )
    return OsmMap(ways, extent, date if date > "2004" else None)


def _refuse_remark(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2000, 0))
        if remark := re.search(rb"<remark>\s*(runtime error[^<]*)", file.read()):
            raise InputError(
                f"{path} is an incomplete Overpass answer ({remark.group(1).decode(errors='replace')}). Fetch it again."
            )


def _osmium_ways(file: osmium.io.File, is_sorted: bool, within: Bounds | None, dates: list[str]) -> Iterator[Way]:
    """Yield the ways. XML may list them before their nodes, or use negative ids, so its nodes are read first."""
    reader, places = osmium.FileProcessor(file, osmium.osm.NODE | osmium.osm.WAY), {}
    if is_sorted:
        reader = reader.with_locations()
    else:
        nodes: Any = osmium.FileProcessor(file, osmium.osm.NODE)
        places = {node.id: (node.lon, node.lat) for node in nodes if node.location.valid()}
    ways: Any = reader.with_filter(osmium.filter.EntityFilter(osmium.osm.WAY)).with_filter(
        osmium.filter.KeyFilter(*KEYS)
    )
    left, bottom, right, top = within or (-181, -91, 181, 91)
    for way in ways:
        refs, points = [], []
        for node in way.nodes:
            refs.append(node.ref)
            place = node.location
            points.append((place.lon, place.lat) if place.valid() else places.get(node.ref, _NOWHERE))
        lons, lats = [p[0] for p in points if p is not _NOWHERE], [p[1] for p in points if p is not _NOWHERE]
        if lons and min(lons) <= right and max(lons) >= left and min(lats) <= top and max(lats) >= bottom:
            dates.append(way.timestamp.date().isoformat())
            yield Way(way.id, way.version, {tag.k: tag.v for tag in way.tags}, refs, np.array(points))


def _read_overpass_file(path: Path) -> OsmMap:
    try:
        with _open(path) as file:
            answer = json.loads(decode(file.read(), str(path)))
        if problem := overpass_problem(answer):
            raise InputError(f"{path} is an incomplete Overpass answer ({problem}). Fetch it again.")
        return from_overpass(answer)
    except (ValueError, KeyError, EOFError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Download it again.") from error


def overpass_problem(answer: Any) -> str | None:
    """Say why an Overpass answer cannot be trusted. It reports a run-time error with status 200 and partial data."""
    if not isinstance(answer, dict) or not isinstance(answer.get("elements"), list):
        return "it has no elements"
    return str(answer["remark"]) if answer.get("remark") else None


def from_overpass(answer: dict[str, Any]) -> OsmMap:
    """Read an answer that has ways with their geometry, or ways and their nodes."""
    elements = answer["elements"]
    places = {item["id"]: (item["lon"], item["lat"]) for item in elements if item["type"] == "node" and "lon" in item}
    ways = {}
    for item in elements:
        if item["type"] == "way" and any(key in item.get("tags", {}) for key in KEYS):
            points = [(p["lon"], p["lat"]) if p else _NOWHERE for p in item.get("geometry", [])]
            points = points or [places.get(node, _NOWHERE) for node in item.get("nodes", [])]
            ways[item["id"]] = Way(
                item["id"], item.get("version"), item["tags"], item.get("nodes", []), np.array(points)
            )
    return OsmMap(ways_frame(ways.values()), None, answer.get("osm3s", {}).get("timestamp_osm_base", "")[:10] or None)


def _read_lines(path: Path, layer: str | None, columns: Columns) -> OsmMap:
    if layer is None and path.name == "roads.gpkg":
        layer = "streets" if _has_layer(path, "streets") else None
    frame = read_vectors(path, LINES, layer=layer, crs=columns.crs).to_crs(WGS84).explode(ignore_index=True)
    table = pd.DataFrame(frame.drop(columns="geometry")).rename(columns=lambda name: str(name).strip().lower())
    table = table.loc[:, ~table.columns.duplicated()]
    if "highway" not in table and "fclass" in table:  # Geofabrik's shapefiles
        table = table.rename(columns={"fclass": "highway"})
    rows = [_tags(row) for row in table.to_dict("records")]
    is_osm = any("highway" in tags for tags in rows)
    ways = []
    for tags, line in zip(rows, frame.geometry, strict=True):
        ids = [tags.pop(key) for key in ("osm_id", "osmid", "@id", "id") if key in tags]
        number = re.fullmatch(r"(?:way/|w)?(\d{1,18})", ids[0]) if ids and is_osm else None
        if not is_osm or "width_source" in tags:  # every line of a run's own layers is a street
            tags.setdefault("highway", "road")
        if any(key in tags for key in KEYS):
            ways.append(Way(int(number.group(1)) if number else None, None, tags, [], shapely.get_coordinates(line)))
    return OsmMap(ways_frame(ways), is_osm=is_osm)


def _has_layer(path: Path, name: str) -> bool:
    import pyogrio

    return name in pyogrio.list_layers(path)[:, 0]


def _tags(row: dict[Any, Any]) -> dict[str, str]:
    """Flatten one feature's fields. OSMnx writes a list where it merged ways; GDAL packs tags into `other_tags`."""
    nested = row.pop("tags", None)
    if isinstance(nested, str) and nested.startswith("{") and nested.endswith('"}'):
        nested = json.loads(nested)
    packed = dict(re.findall(r'"([^"]+)"=>"([^"]*)"', str(row.pop("other_tags", ""))))
    tags = {}
    for key, value in (packed | (nested if isinstance(nested, dict) else {}) | row).items():
        first = next(iter(value), None) if isinstance(value, list | np.ndarray) else value
        if text := as_text([first])[0]:
            listed = re.match(r"\[ ?['\"]([^'\"]*)", text)
            tags[key] = listed.group(1) if listed else text
    if "highway" in tags:
        tags["highway"] = tags["highway"].lower()
    return tags
