"""The places behind each doubt, as a layer, so that a person can go and look."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.geo import group_by_cell
from roadcore.indicators.trust.doubts import Doubt
from roadcore.indicators.trust.levels import LEVELS
from roadcore.indicators.trust.marks import Kind, Marks

_VIEW_M = 250.0
"""Marks are gathered by squares of this side, which is about what a screen shows in enough detail to judge."""
_MOST_PLACES = 40
"""For one doubt about one area. They are those with the most marks."""
_METRES, _ONES, _HECTARES = ("m", 1.0, 8.0), ("places", 1.0, 12.0), ("hectares", 1e-4, 50.0)
"""A unit, what a mark's amount is multiplied by to be in it, and how far around a mark its place reaches."""
_UNITS = {
    Kind.JUNCTION_UNSEEN: _ONES,
    Kind.JUNCTION_MISSING: _ONES,
    Kind.UNJOINED: _ONES,
    Kind.FAR_BUILDING: ("buildings", 1.0, 20.0),
    Kind.FAR_PEOPLE: ("people", 1.0, 60.0),
    Kind.OPEN_COUNTRY: _HECTARES,
    Kind.FRINGE: _HECTARES,
    Kind.OBSCURED: ("hectares", 1e-4, 20.0),
}
_COLUMNS = ["code", "trust", "area_id", "name", "size", "unit", "reason", "advice", "geometry"]


def places_in_doubt(
    areas: gpd.GeoDataFrame, doubts: Sequence[Sequence[Doubt]], marks: Mapping[Kind, Marks]
) -> gpd.GeoDataFrame:
    """Return polygons around the marks behind each area's doubts, the gravest doubts and the largest places first.

    Args:
        areas: The covered part of each area, with its `area_id` and `name`. Where areas overlap, as the whole does
            with its parts, a mark belongs to the first that is in doubt for it.
        doubts: Those of each area.
        marks: The marks of all the ground.
    """
    rows, taken = [], dict[tuple[str, Kind], Array]()
    for area, own_doubts in zip(areas.itertuples(), doubts, strict=True):
        for doubt in own_doubts:
            about = [doubt.code, doubt.level, area.area_id, area.name]
            for kind in (kind for kind in doubt.kinds if kind in marks):
                xy, amount = marks[kind]
                is_taken = taken.setdefault((doubt.code, kind), np.zeros(len(xy), bool))
                is_own = ~is_taken & shapely.intersects_xy(cast(BaseGeometry, area.geometry), xy[:, 0], xy[:, 1])
                is_taken |= is_own
                found = _gathered(Marks(xy[is_own], amount[is_own]), kind)
                rows += [[*about, size, unit, doubt.reason, doubt.advice, shape] for size, unit, shape in found]
    rows.sort(key=lambda row: -LEVELS.index(row[1]))
    return gpd.GeoDataFrame(rows, columns=_COLUMNS, geometry="geometry", crs=areas.crs)


def _gathered(marks: Marks, kind: Kind) -> Iterator[tuple[float, str, Any]]:
    unit, scale, reach_m = _UNITS.get(kind, _METRES)
    groups = sorted(group_by_cell(marks.xy, _VIEW_M), key=lambda group: -marks.amount[group].sum())
    for group in groups[:_MOST_PLACES]:
        shape = shapely.union_all(shapely.buffer(shapely.points(marks.xy[group]), reach_m, quad_segs=3))
        yield round(float(marks.amount[group].sum() * scale), 1), unit, shape.simplify(reach_m / 8)
