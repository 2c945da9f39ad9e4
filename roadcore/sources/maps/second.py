"""Reads a second map: any lines that can bear out the first, and show what it lacks."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from roadcore.geo import Bounds
from roadcore.notes import WARNING, Note, collecting, repeat
from roadcore.settings import Columns, Limits
from roadcore.sources.formats.files import existing, file_name, members, split_layer
from roadcore.sources.maps.read import is_osm, read_map
from roadcore.sources.maps.ways import ATTRIBUTION, OsmMap

ROLE = "second_map"
LINE_COLUMNS = ("road_class", "classes", "road_name", "road_id", "oneway", "level")
"""The settings that describe a file of lines: the first map or, if that is OSM, the second."""
_MICROSOFT = "Microsoft Road Detections, ODbL"
_MICROSOFTS_FIELDS = r'"(?:widthmeters|width_meters)"'
_STEP_DEG = 0.02


class SecondSource(NamedTuple):
    """A second map's ways, and its credit and terms if they are known."""

    found: OsmMap
    licence: str | None


def read_second_map(source: Path, within: Bounds | None, columns: Columns, limits: Limits) -> SecondSource:
    """Read the lines that reach into some bounds in degrees."""
    with collecting() as notes:
        found = read_map(source, within, columns, limits)
    repeat(Note(WARNING if note.topic == WARNING else ROLE, note.text) for note in notes)
    ways = found.ways
    is_plain = (ways["highway"] == "road").all()
    has_its_fields = ways["tags"].str.contains(_MICROSOFTS_FIELDS).any() and ways["name"].isna().all()
    has_no_fields = (ways["tags"] == '{"highway": "road"}').all() and _is_a_table(source)
    is_from_osm = is_osm(source) or (ways["osm_id"].notna().any() and not is_plain)
    licence = _MICROSOFT if is_plain and (has_its_fields or has_no_fields) else ATTRIBUTION if is_from_osm else None
    return SecondSource(replace(found, buildings=np.empty((0, 2))), licence)


def _is_a_table(source: Path) -> bool:
    return any(member.suffix == ".tsv" for member in members(existing(split_layer(source)[0]), (".tsv",)))


def credit_of(source: str | Path, licence: str | None) -> str:
    """Return the line of credit that travels with every output."""
    return licence if licence == ATTRIBUTION else f"Second map: {licence or file_name(source)}"


def rounded_out(bounds: Bounds) -> Bounds:
    """Widen bounds to whole steps, so that a region's file is not read again when the job's edge moves a little."""
    low, high = np.reshape(bounds, (2, 2)) / _STEP_DEG
    west, south, east, north = (np.concatenate([np.floor(low), np.ceil(high)]) * _STEP_DEG).round(2).tolist()
    return west, south, east, north
