"""Turns what a reviewer does to today's network into corrections, which later runs can apply too."""

import json
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError, StaleError
from roadcore.geo import WGS84, crs_of, project_xy
from roadcore.graph import polylines
from roadcore.graph.network import Graph
from roadcore.graph.polylines import as_complex, end_points, line_ends, move_vertices
from roadcore.review.drawn import extent_around
from roadcore.review.history import Correction, Cut, Drawn, Mark, Segment
from roadcore.review.locating import in_metres, is_mapped, warped, way_ids
from roadcore.sources.maps.ways import OSM_CLASSES
from roadcore.sources.widths import PLAUSIBLE_M
from roadcore.store.layers import COLUMNS
from roadcore.store.records import in_degrees
from roadcore.translation import _

_PICK_M = 0.05
_SAME_NODE_M = 0.5
_SHORTEST_M = 2.0
_WIDTHS_M = (1.0, 79.0)
_STRAIGHT_ON = np.cos(np.radians(145))
_HEADING_M = 12
_WORKED_OUT_AFRESH = (
    "street_id",
    "change_id",
    "length_m",
    "divided",
    "repaired",
    "repaired_m",
    "seen_share",
    "uncut_width_m",
    "right_of_way_source",
    "right_of_way_misfit",
    "land_width_m",
    "land_width_low_m",
    "land_width_high_m",
)


def handles(lines: Array) -> Array:
    """Return a point on each line by which an edit names it. It is off the middle, where a bridge might cross."""
    return np.asarray(shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.43, normalized=True)))


def picked(streets: gpd.GeoDataFrame, points: Array) -> list[int]:
    """Return the positions of the streets whose `handles` these are."""
    lines = streets.geometry.to_numpy()
    asked, near = shapely.STRtree(lines).query(shapely.points(points), "dwithin", _PICK_M)
    is_its_handle = np.hypot(*(handles(lines[near]) - points[asked]).T) < _PICK_M
    found = dict(zip(asked[is_its_handle].tolist(), near[is_its_handle].tolist(), strict=True))
    if len(found) < len(points):
        raise StaleError(_("That street has changed since you chose it. Nothing was stored. Choose it again."))
    return list(dict.fromkeys(found.values()))


def chain(streets: gpd.GeoDataFrame, start: int) -> list[int]:
    """Return a street and all that continue it: round any bend, and straight on through junctions.

    A chain keeps to mapped streets or to the others, so that a false road does not lead into a true one on the map.
    """
    graph, mapped, found = Graph.of(streets.geometry.to_numpy()), is_mapped(streets), [start]
    for node in graph.ends(start):
        edge = start
        while onward := [other for other in graph.nodes[node] if other not in found and mapped[other] == mapped[start]]:
            back = polylines.heading(graph.leaving(node, edge), _HEADING_M)
            cosines = [back @ polylines.heading(graph.leaving(node, other), _HEADING_M) for other in onward]
            if graph.degree(node) > 2 and min(cosines) > _STRAIGHT_ON:
                break
            edge = onward[int(np.argmin(cosines))]
            found.append(edge)
            node = next((end for end in graph.ends(edge) if end != node), node)
    return found


def _stretches(chosen: gpd.GeoDataFrame) -> list[dict[str, Any]]:
    crs = crs_of(chosen).to_string()
    return [
        {
            "coordinates": in_degrees(line, crs),
            "is_mapped": bool(mapped),
            "osm_id": int(way) if mapped and way > 0 else None,
        }
        for line, mapped, way in zip(chosen.geometry, is_mapped(chosen), way_ids(chosen), strict=True)
    ]


def _drawn(lines: gpd.GeoDataFrame, word: str) -> tuple[Drawn, ...]:
    names = [name for name in COLUMNS["streets"] if name in lines and name not in _WORKED_OUT_AFRESH]
    drawn = []
    for row, line in zip(json.loads(pd.DataFrame(lines[names]).to_json(orient="records")), lines.geometry, strict=True):
        columns = {name: value for name, value in row.items() if value is not None}
        words = dict.fromkeys([*filter(None, columns.get("corrected", "").split(",")), word])
        drawn.append(
            Drawn(
                coordinates=in_degrees(line, crs_of(lines).to_string()),
                columns=columns | {"corrected": ",".join(words)},
            )
        )
    return tuple(drawn)


def checked_line(points: Array) -> shapely.LineString:
    """Return the line through some points, if it is long enough to be a street."""
    line = shapely.remove_repeated_points(shapely.LineString(points)) if len(points) > 1 else shapely.LineString()
    if line.length < _SHORTEST_M:
        raise InputError(f"A street must be at least {_SHORTEST_M:g} m long. Draw it again.")
    return line


def checked_class(highway: str) -> str:
    """Return a class, if it is one of OSM's."""
    if highway not in OSM_CLASSES:
        raise InputError(f"{highway!r} is no OSM class. Use one such as residential, service or track.")
    return highway


def remove(chosen: gpd.GeoDataFrame) -> Correction:
    """Say that some streets are not there."""
    return Correction(tool="remove", removed=tuple(Segment(**fields) for fields in _stretches(chosen)))


def restore(removed: gpd.GeoDataFrame) -> Correction:
    """Say that some streets which were removed are there after all."""
    return Correction(tool="restore", marked=tuple(Mark(**fields) for fields in _stretches(removed)))


def draw(lines: gpd.GeoDataFrame, streets: gpd.GeoDataFrame | None = None) -> Correction:
    """Add lines that have their `highway` and their widths. The `streets` in view show what they are meant to meet."""
    drawn = _drawn(lines.assign(source="drawn", confidence=1.0), "drawn")
    if streets is not None:
        around = (extent_around(line, streets.geometry.to_numpy()) for line in lines.geometry.to_numpy())
        facts = ({"twin_m": twin_m, "joins": joins} for twin_m, joins in around)
        drawn = tuple(line.model_copy(update=own) for line, own in zip(drawn, facts, strict=True))
    return Correction(tool="draw", drawn=drawn)


def move(streets: gpd.GeoDataFrame, street: int, points: Array) -> Correction:
    """Give a street a new line. If an end moves, so do the ends of all the streets that met it there."""
    lines = streets.geometry.to_numpy()
    before, after = (shapely.get_coordinates(line) for line in (lines[street], checked_line(points)))
    moves = {}
    for end in (0, -1):
        if np.hypot(*(after[end] - before[end])) > _PICK_M:
            nodes = end_points(lines).reshape(-1, 2)  # a page has them to a centimetre
            if (away_m := np.hypot(*(nodes - after[end]).T)).min() < _SAME_NODE_M:
                after[end] = nodes[away_m.argmin()]
            moves[complex(as_complex(before[end]))] = after[end]
        else:
            after[end] = before[end]
    ends = as_complex(end_points(lines)).T
    others = [row for row in np.flatnonzero(np.isin(ends, list(moves)).any(1)) if row != street]
    moved = [shapely.LineString(after), *(move_vertices(lines[others], moves) if others else ())]
    chosen = streets.iloc[np.array([street, *others])]
    now = chosen.set_geometry(moved, crs=streets.crs)
    return Correction(tool="move", removed=remove(chosen).removed, drawn=_drawn(now[now.length > _PICK_M], "moved"))


def split(chosen: gpd.GeoDataFrame, at: Sequence[float]) -> Correction:
    """Cut one street in two at the place nearest to a point, so that its parts can be corrected apart."""
    line = chosen.geometry.iloc[0]
    along_m = line.project(shapely.Point(at))
    if not _SHORTEST_M <= along_m <= line.length - _SHORTEST_M:
        raise InputError("The street ends there already. Split it farther from its end.")
    (place,) = in_degrees(line.interpolate(along_m), crs_of(chosen).to_string())
    return Correction(tool="split", cut=(Cut(**_stretches(chosen)[0], at=place),))


def give_class(chosen: gpd.GeoDataFrame, highway: str) -> Correction:
    """Give streets a class. One that is not among `indicators.street_classes` takes them out of the count."""
    marks = tuple(Mark(**fields, highway=checked_class(highway)) for fields in _stretches(chosen))
    return Correction(tool="class", marked=marks)


def give_width(chosen: gpd.GeoDataFrame, width_m: float) -> Correction:
    """Give streets a width between their kerbs."""
    if not _WIDTHS_M[0] <= width_m <= _WIDTHS_M[1]:
        raise InputError(f"No street is {width_m:.1f} m wide. Drag straight across it, from kerb to kerb.")
    return Correction(
        tool="width", marked=tuple(Mark(**fields, width_m=round(width_m, 2)) for fields in _stretches(chosen))
    )


def give_right_of_way(chosen: gpd.GeoDataFrame, width_m: float) -> Correction:
    """Give streets the whole width of their land, from wall to wall."""
    if not PLAUSIBLE_M[0] <= width_m <= PLAUSIBLE_M[1]:
        raise InputError(f"No right of way is {width_m:.1f} m wide. Drag straight across it, from wall to wall.")
    marks = tuple(Mark(**fields, right_of_way_m=round(width_m, 2)) for fields in _stretches(chosen))
    return Correction(tool="width", marked=marks)


def mended(old: Correction, streets: gpd.GeoDataFrame, rows: list[int]) -> Correction:
    """Return a correction that does to some of today's streets what an older one did to its own."""
    chosen, crs = streets.iloc[rows], crs_of(streets).to_string()
    if old.marked:
        values = old.marked[0].model_dump(include={"highway", "width_m", "right_of_way_m"})
        return Correction(tool=old.tool, marked=tuple(Mark(**fields, **values) for fields in _stretches(chosen)))
    if old.cut:
        return split(chosen.iloc[:1], project_xy(np.array([old.cut[0].at]), WGS84, crs)[0].tolist())
    if old.tool == "remove":
        return remove(chosen)
    if old.tool == "draw" or len(rows) > 1:
        raise InputError("Only a move of one street can be mended. Retire this one, and make it again.")
    # The street takes the old line's shape. Its ends stay at today's junctions, unless the move took them elsewhere.
    before, after = (in_metres(parts[:1], streets)[0] for parts in (old.removed, old.drawn))
    now, then, wanted = line_ends(np.array([chosen.geometry.iloc[0], before, after], object)).xy
    is_reversed = np.hypot(*(now[::-1] - then).T).sum() < np.hypot(*(now - then).T).sum()
    now = now[::-1] if is_reversed else now
    is_kept = np.hypot(*(wanted - then).T) < _PICK_M
    points = shapely.get_coordinates(warped(after, *((now - wanted) * is_kept[:, None])))
    return move(streets, rows[0], points[::-1] if is_reversed else points)
