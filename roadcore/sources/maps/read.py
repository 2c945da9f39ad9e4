"""Reads a street map from any source, and finds its CRS and the ground that it covers."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import Geod
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import middle_lon, turned_to, unwrapped
from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, Grid, bounds_of, metric_crs, polygons_only, project
from roadcore.notes import understood, warn
from roadcore.settings import Columns, Limits
from roadcore.sources.areas.cutting import read_union
from roadcore.sources.formats.files import Member, existing, file_name, members, split_layer
from roadcore.sources.formats.layers import VECTOR_SUFFIXES
from roadcore.sources.formats.numbers import as_text
from roadcore.sources.maps.coverage import mapped_extent
from roadcore.sources.maps.dialects.centerlines import CENTERLINES
from roadcore.sources.maps.dialects.features import (
    OSM_ID_COLUMNS,
    flat_tags,
    line_file,
    name_column,
    take_osm_id,
    with_line_ids,
)
from roadcore.sources.maps.dialects.osmnx_edges import OSMNX
from roadcore.sources.maps.dialects.overture import OVERTURE
from roadcore.sources.maps.dialects.tagged import GEOFABRIK, TAGGED
from roadcore.sources.maps.elements import Elements, is_building
from roadcore.sources.maps.landmarks import places_frame, spaces_frame
from roadcore.sources.maps.osm_files import declared_box, read_binary, read_json, read_xml
from roadcore.sources.maps.ways import OsmMap, Way, ways_frame
from roadcore.sources.places import (
    MARGIN_DEG,
    WALK_M,
    WIDEST_KM,
    bounds_around,
    check_area,
    mismatch,
    parse_bbox,
    size_km2,
    span_km,
)
from roadcore.sources.values import GivenFrame
from roadcore.sources.vectors import LINES, POINTS, POLYGONS, read_vectors
from roadcore.sources.widths import with_width_in_metres
from roadcore.text import counted, listed

_BOX_STEP_M, _BOX_STEP_DEG = 500, 0.01
_JUNCTION_M, SURROUNDINGS_M = 130, 2200
"""How far past the areas sources are read, so that junctions on their border are whole, and how far a map is."""
_COUNTRY_DISC_M = 1500
_QUICK_BYTES = 20_000_000
"""A smaller file is read in seconds, and is judged by its roads: a header may declare far more than they cover."""
_OSM_SUFFIXES = (".osm", ".osh", ".pbf", ".o5m", ".opl")
_TITLES = {"xml": "OSM XML", "json": "Overpass JSON", "pbf": "OSM PBF", "o5m": "OSM O5M", "opl": "OSM OPL"}
_HEAD_BYTES = 8192
_FIRST_ELEMENT = re.compile(rb"\s*(?:(?:<\?.*?\?>|<!--.*?-->)\s*)*<(?:!doctype\s+)?(\w+)", re.IGNORECASE | re.DOTALL)
_DIALECTS = (OSMNX, TAGGED, GEOFABRIK, OVERTURE, CENTERLINES)
"""In the order in which they are tried."""
_GEOFABRIK_LAYERS = ("gis_osm_roads_free", "gis_osm_railways_free", "gis_osm_waterways_free")
_DOUBTFUL_KM = 5
_DOUBTFUL_RATIO = 5
"""A step is doubtful if it is over `_DOUBTFUL_KM`, and this many times as long as the next longest."""


class LocatedMap(NamedTuple):
    """A map in degrees, the metric CRS that the run works in, and the ground in that CRS that the map speaks for."""

    found: OsmMap
    crs: str
    covered: BaseGeometry

    @property
    def reach(self) -> BaseGeometry | None:
        """The extent that the map's file states, in that CRS."""
        return _in_metres(self.found.extent, self.crs)


def surroundings_of(areas: gpd.GeoDataFrame) -> Bounds:
    """Return the bounds in degrees in which the other sources bear on some areas."""
    return bounds_around(areas.to_crs(WGS84).geometry.to_numpy(), _JUNCTION_M + WALK_M)


def map_bounds(wanted: BaseGeometry | None, grid: Grid | None, margin_m: float = _JUNCTION_M) -> Bounds | None:
    """Return the bounds in degrees, with a margin, of the imagery's grid or else of the areas. None is everywhere."""
    shape = project(shapely.box(*grid.bounds()).segmentize(_BOX_STEP_M), grid.crs, WGS84) if grid else wanted
    return None if shape is None else bounds_around(shape, margin_m)


def locate_map(
    source: str | Path,
    wanted: BaseGeometry | None,
    grid: Grid | None,
    columns: Columns,
    limits: Limits,
    stated: BaseGeometry | None = None,
) -> LocatedMap:
    """Read the ways on the imagery's grid or, with no imagery, on the wanted ground, which is in degrees.

    Imagery has been judged against the limits already. A map alone is judged by its header, and then by its roads.
    It covers the ground that is `stated`, in degrees, or else the ground where it has data.
    """
    if not grid and (declared := header_box(source)) and existing(split_layer(source)[0]).stat().st_size > _QUICK_BYTES:
        extent = shapely.box(*declared)
        check_area(size_km2(extent if wanted is None else extent & wanted), limits)
    nearby = read_map(source, map_bounds(wanted, grid, SURROUNDINGS_M), columns, limits)
    found = cropped(nearby, map_bounds(wanted, grid), source)
    if not grid:
        check_span(found, file_name(source))
        check_area(km2 := mapped_km2(found, wanted), limits)
        understood("osm", f"Its roads spread over about {km2:,.2f} km² of the job.")
    return located(nearby, wanted, grid, stated)


def located(
    nearby: OsmMap,
    wanted: BaseGeometry | None,
    grid: Grid | None,
    stated: BaseGeometry | None,
    *,
    is_country: bool = False,
) -> LocatedMap:
    """Cut down a map of the wanted ground and its surroundings, and find its CRS and the ground that it covers.

    A park at the edge of the areas is known to be covered only by the streets on its far side. And one beyond the edge
    serves those who live within a walk of it, so the map is kept that far. The map of a country has far wider gaps
    between its roads than that of a town.
    """
    bounds, on_foot = map_bounds(wanted, grid), map_bounds(wanted, grid, _JUNCTION_M + WALK_M)
    found = nearby.within(on_foot) if on_foot else nearby
    middle = shapely.box(*(bounds_of(found.ways) if len(found.ways) or not bounds else bounds)).centroid
    crs = grid.crs if grid else metric_crs(WGS84, middle.x, middle.y)
    covered = _in_metres(stated, crs)
    if covered is None:
        declared, least_disc_m = _in_metres(nearby.extent, crs), _COUNTRY_DISC_M * is_country
        covered = mapped_extent(nearby.ways.to_crs(crs), declared, _in_metres(wanted, crs), least_disc_m)
    if bounds:
        covered = polygons_only(np.array([covered & _in_metres(shapely.box(*bounds), crs)]))[0]
    return LocatedMap(found, crs, covered)


def stated_extent(extent: Path | str | None, wanted: BaseGeometry | None, columns: Columns) -> BaseGeometry | None:
    """Read the setting `map_extent` as a shape in degrees, or return None if it is not set.

    It is a file of polygons, a box, or the word `areas`, which stands for the `wanted` ground with a margin.
    """
    if extent is None:
        return None
    if isinstance(extent, Path):
        shape = read_union(extent, columns, "map_extent")
    elif extent.lower() != "areas":
        shape = shapely.box(*parse_bbox(extent))
    elif wanted is None:
        raise InputError("--map-extent areas needs areas. Give --areas or --bbox, or give the extent as a file.")
    else:
        shape = wanted.buffer(MARGIN_DEG, quad_segs=2)
    understood("osm", "It is taken to be complete inside map_extent.")
    return shape


def _in_metres(shape: BaseGeometry | None, crs: str) -> BaseGeometry | None:
    return None if shape is None else shapely.make_valid(project(shape.segmentize(_BOX_STEP_DEG), WGS84, crs))


def read_map(
    source: str | Path, within: Bounds | None = None, columns: Columns | None = None, limits: Limits | None = None
) -> OsmMap:
    """Read a map from OSM in any of its formats, or from a file of lines, and say how it was understood.

    Args:
        source: The file. A layer, or a file in an archive, is named after `#`.
        within: Bounds in degrees. Only the ways that reach into them are kept, and those are kept whole.
        columns: The user's settings for reading files, such as the CRS and the encoding.
        limits: What is too large to be believed.

    Returns:
        The ways in degrees, with what the file says of its extent and its date.
    """
    columns, limits = columns or Columns(), limits or Limits()
    member, kind = _osm_member(source)
    found = _read_osm(member, kind, within, columns) if member else read_lines(source, within, columns, limits)
    lon = np.array(within[::2]) if within else shapely.bounds(found.ways.geometry.to_numpy())[:, ::2].ravel()
    found = cropped(found.turned_to(middle_lon(lon)), within, source)
    if member:
        check_segments(found.ways, member.name, limits)
    return found


def cropped(found: OsmMap, within: Bounds | None, source: str | Path) -> OsmMap:
    """Keep what reaches into some bounds, which must include a road."""
    found = found.within(within) if within else found
    if not found.ways["highway"].notna().any():
        where = "" if within is None else " in the area of this run"
        raise InputError(
            f"{source} has no roads{where}. Check that it covers the place, and holds nodes as well as ways."
        )
    return found


def is_osm(source: str | Path) -> bool:
    """Tell an OSM file, in any of its formats, from a file of lines that has columns."""
    return _osm_member(source)[0] is not None


def osm_files_in(file: str | Path) -> list[str]:
    """Name the OSM files that a file, a folder or an archive is or holds."""
    files = members(existing(file), (*_OSM_SUFFIXES, ".xml", *VECTOR_SUFFIXES))
    return [member.name for member in files if _osm_format(member)]


def header_box(source: str | Path) -> Bounds | None:
    """Return the box that a PBF file declares, from its header alone."""
    member, kind = _osm_member(source)
    return declared_box(member) if member and kind == "pbf" else None


def _osm_member(source: str | Path) -> tuple[Member | None, str]:
    """Return the OSM file that a source is or holds, and its format. The content tells, not the name."""
    if isinstance(source, GivenFrame):
        return None, ""
    file, layer = split_layer(source)
    path = existing(file)
    files = members(path, (*_OSM_SUFFIXES, ".xml", *VECTOR_SUFFIXES))
    kinds = {member: kind for member in files if (kind := _osm_format(member))}
    chosen = [
        member
        for member in kinds
        if layer in (None, member.name, member.stem, Path(member.name).name.partition(".")[0])
    ]
    if not chosen and len(kinds) < len(files):
        return None, ""
    maps = [member.name for member in files if member in kinds or member.suffix != ".xml"]
    if kinds and not chosen:
        raise InputError(f"{path} has no layer {layer!r}. It holds {listed(maps)}, and OSM files are read whole.")
    if chosen and (len(chosen) > 1 or (not layer and len(maps) > 1)):
        raise InputError(f"{path} has several maps: {listed(maps, 20)}. Choose one, as in {path}#{chosen[0].name}")
    return (chosen[0], kinds[chosen[0]]) if chosen else (None, "")


def _osm_format(member: Member) -> str | None:
    raw = member.read(_HEAD_BYTES)
    if b"OSMHeader" in raw[:64]:
        return "pbf"
    if raw.startswith(b"\xff\xe0\x04o5m"):
        return "o5m"
    head = raw.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # enough to see ASCII through any Unicode form
    root = found[1].lower() if (found := _FIRST_ELEMENT.match(head)) else None
    if root == b"html":
        raise InputError(f"{member.path} is a web page, not map data: probably a saved error. Download it again.")
    if root == b"osmchange":
        raise InputError(f"{member.path} holds changes to a map, not a map. Apply them with `osmium apply-changes`.")
    if root == b"osm":
        return "xml"
    if head.lstrip().startswith(b"{") and re.search(rb'"(elements|osm3s)"\s*:', head.partition(b'"features"')[0]):
        return "json"
    return "opl" if member.suffix == ".opl" else None


def osm_buildings(source: str | Path, within: Bounds | None, columns: Columns) -> Array | None:
    """Return a corner of each building in an OSM file, in degrees, or None if the source is in another format."""
    member, kind = _osm_member(source)
    return _elements(member, kind, within, columns).building_corners() if member else None


def osm_spaces(source: str | Path, columns: Columns) -> gpd.GeoDataFrame:
    """Return the open spaces in an OSM file, which need have no roads."""
    member, kind = _osm_member(source)
    return spaces_frame(_elements(member, kind, None, columns).open_spaces() if member else ())


def _elements(member: Member, kind: str, within: Bounds | None, columns: Columns) -> Elements:
    elements = Elements(member.name, within)
    if kind == "xml":
        read_xml(member, elements, columns.encoding)
    elif kind == "json":
        read_json(member, elements, columns.encoding)
    else:
        read_binary(member, kind, elements)
    return elements


def _read_osm(member: Member, kind: str, within: Bounds | None, columns: Columns) -> OsmMap:
    if names_line_columns(columns):
        raise InputError(
            f"{member.name} is OSM, which has no columns. Remove columns.road_class, columns.oneway and columns.level."
        )
    elements = _elements(member, kind, within, columns)
    found = elements.as_map()
    if within and found.ways.empty and elements.elsewhere:
        raise InputError(f"{member.path} has no roads in the area of this run. {mismatch(within, elements.elsewhere)}")
    dated = f" of {found.date}" if found.date else ""
    extent = "states its own extent" if found.extent else "states no extent"
    where = " in the area" if within else ""
    understood(
        "osm", f"{member.name} is {_TITLES[kind]}{dated}, with {counted(len(found.ways), 'way')}{where}. It {extent}."
    )
    return found


def read_lines(source: str | Path, within: Bounds | None, columns: Columns, limits: Limits) -> OsmMap:
    """Read the lines that reach into some bounds in degrees, and any polygons that come with them, as ways."""
    name = file_name(source)
    frame = read_vectors(
        source, LINES, role="osm", columns=columns, together=_road_layers, also=[POLYGONS, POINTS], within=within
    )
    has_osm_ids = any(str(column).lower() in OSM_ID_COLUMNS for column in frame)
    frame = (frame if has_osm_ids else with_width_in_metres(frame, name, columns)).to_crs(WGS84)
    points, frame = frame[frame.geom_type == "Point"], frame[shapely.get_dimensions(frame.geometry.to_numpy()) > 0]
    everywhere = bounds_of(frame)
    if not abs(frame.total_bounds).max() <= 180.01:
        raise InputError(f"The coordinates of {source} do not fit its CRS. Correct the CRS in the file.")
    frame = turned_to(frame, (within[0] + within[2]) / 2) if within else unwrapped(frame)
    wanted = np.ones(len(frame), bool) if within is None else frame.intersects(shapely.box(*within)).to_numpy()
    if within is not None and not wanted.any():
        raise InputError(f"{source} has no roads in the area of this run. {mismatch(within, everywhere)}")
    check_segments(frame[wanted & (shapely.get_dimensions(frame.geometry.to_numpy()) == LINES)], name, limits)
    file = line_file(with_line_ids(frame, name, columns), wanted, name, columns)
    dialect = CENTERLINES if names_line_columns(columns) else next(d for d in _DIALECTS if d.fits(file))
    understood("osm", f"It was read as {dialect.title}.")
    is_osm = dialect.is_osm or any(column in file.fields for column in ("osm_id", "osmid"))
    corners = [feature.points[0] for feature in file.features if feature.is_polygon and is_building(feature.fields)]
    ways = ways_frame(_named(dialect.ways(file), name_column(file)), is_noded=dialect.is_noded(file))
    spaces = spaces_frame((flat_tags(feature), feature.polygon) for feature in file.features if feature.polygon)
    named = [
        (flat_tags(own), own.points[0]) for own in line_file(points, np.ones(len(points), bool), name, columns).features
    ]
    places = places_frame((take_osm_id(tags), tags, at) for tags, at in named)
    return OsmMap(ways, is_osm=is_osm, buildings=np.reshape(corners, (-1, 2)), spaces=spaces, places=places)


def _named(ways: Iterable[Way], column: str | None) -> Iterator[Way]:
    for way in ways:
        yield way._replace(tags={**way.tags, "name": way.tags[column]}) if column and column in way.tags else way


def names_line_columns(columns: Columns) -> bool:
    """Tell whether the user has described the columns of a file of centerlines."""
    if columns.classes and not columns.road_class:
        raise InputError("columns.classes needs the column that holds those classes. Set columns.road_class.")
    return bool(columns.road_class or columns.oneway or columns.level)


def _road_layers(names: list[str]) -> list[str]:
    """Pick the roads from the layers of a Geofabrik download, of ogr2ogr's copy of an OSM file, or of a run."""
    geofabrik = [name for name in names if name.startswith(_GEOFABRIK_LAYERS)]
    if any(name.startswith(_GEOFABRIK_LAYERS[0]) for name in geofabrik):
        return geofabrik
    if {"lines", "multilinestrings", "multipolygons"} <= set(names):
        return ["lines", "multipolygons"]
    return ["streets"] if {"streets", "intersections", "surface"} <= set(names) else []


def check_segments(lines: gpd.GeoDataFrame, name: str, limits: Limits) -> None:
    """Refuse a line with an impossible step between two vertices, and warn of an unlikely one.

    The lines are in degrees: OSM's ways, or features whose index is their place in the file.
    """
    parts, rows = shapely.get_parts(lines.geometry.to_numpy(), return_index=True)
    xy, owner = shapely.get_coordinates(parts, return_index=True)
    if len(xy) < 2:
        return
    steps_km = np.asarray(Geod(ellps="WGS84").inv(*xy[:-1].T.tolist(), *xy[1:].T.tolist())[2]) / 1000
    steps_km[np.diff(owner) != 0] = 0
    longest = int(steps_km.argmax())
    line, km = lines.iloc[rows[owner[longest]]], steps_km[longest]
    start, stop = (f"{lon:.5f}, {lat:.5f}" for lon, lat in xy[longest : longest + 2])
    called = _called(line, f"line {int(str(line.name)) + 1}")
    problem = f"In {name}, {called} jumps {km:,.0f} km from {start} to {stop}"
    if km > limits.segment_km:
        raise InputError(f"{problem}. Correct its stray vertex or, if it is so straight, raise limits.segment_km.")
    others_km = steps_km[owner[:-1] != owner[longest]].max(initial=0)
    if others_km and km > max(_DOUBTFUL_KM, _DOUBTFUL_RATIO * others_km):
        warn(f"{problem}. If that is a stray vertex on a street, street length is too high.")


def _called(line: pd.Series, otherwise: str) -> str:
    osm_id, *details = as_text(line.get(column) for column in ("osm_id", "name", "highway"))
    label = f"way {osm_id}" if osm_id else otherwise
    return f"{label} ({', '.join(filter(None, details))})" if any(details) else label


def mapped_km2(found: OsmMap, wanted: BaseGeometry | None) -> float:
    """Return about how much of the wanted ground, in degrees, a map has roads for: that within their hull."""
    roads = found.ways.geometry.to_numpy()[found.ways["highway"].notna()]
    extent = cast(BaseGeometry, shapely.multilinestrings(roads)).convex_hull
    for bound in (found.extent, wanted):
        extent = extent if bound is None else shapely.intersection(extent, shapely.make_valid(bound))
    return size_km2(extent)


def check_span(found: OsmMap, name: str) -> None:
    """Refuse roads that lie too far apart to be measured in one CRS, and name the farthest."""
    if (km := span_km(bounds_of(found.ways))) > WIDEST_KM:
        starts = shapely.get_coordinates(shapely.get_point(found.ways.geometry.to_numpy(), 0))
        farthest = int(np.hypot(*(starts - np.median(starts, axis=0)).T).argmax())
        (lon, lat), called = starts[farthest], _called(found.ways.iloc[farthest], "a line")
        raise InputError(
            f"The roads of {name} spread over {km:,.0f} km; the farthest is {called}, at "
            f"{lon:.5f}, {lat:.5f}. Delete it if it is astray, or make one run for each place with --areas or --bbox."
        )
