"""Where a job is and how large: a typed box, the limit on its ground, and the likely slip when inputs miss."""

import math
import re
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.antimeridian import sides, unwrapped
from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, ground_m, project
from roadcore.settings import Limits

MARGIN_DEG = 0.0012
"""Read about 100 m past the areas, so that junctions on their border are whole."""
WALK_M = 400
"""How far along the streets an open space serves people, by SDG 11.7.1."""
WIDEST_KM = 1000
"""Beyond this, no one metric CRS is true to 1% everywhere."""
_M_A_DEGREE = 111_000
_EQUAL_AREA = "EPSG:6933"
_ORDER = "west,south,east,north in degrees, such as 8.50,47.35,8.57,47.40"
_IMPLAUSIBLE_KM2 = 100_000
_MISORDERED_RATIO = 100


def parse_bbox(value: Any) -> Bounds:
    """Read a box from text or from four numbers. A ValueError names the likely slip.

    >>> parse_bbox("[8.5, 47.3, 8.6, 47.4]")
    (8.5, 47.3, 8.6, 47.4)
    """
    parts = re.findall(r"[^,;\s()\[\]]+", value.replace("−", "-")) if isinstance(value, str) else value
    try:
        numbers = [float(part) for part in parts]
    except (TypeError, ValueError):
        raise ValueError(f"it must be four plain numbers: {_ORDER}") from None
    if len(numbers) != 4:
        slip = " Use points, not commas, for decimals." if len(numbers) > 5 else ""
        raise ValueError(f"it has {len(numbers)} numbers, and needs four.{slip} Write {_ORDER}")
    first, second, third, fourth = numbers
    box = (first, second, third, fourth)
    by_axis = (first, third, second, fourth)
    if _is_box(box):
        return box
    if max(map(abs, numbers)) > 360:
        raise ValueError(f"it looks like metres. Write {_ORDER}")
    readings = {
        "latitude before longitude": (second, first, fourth, third),
        "west,east,south,north": by_axis,
        "south,north,west,east": (third, first, fourth, second),
        "north,south,east,west": (fourth, second, third, first),
        "corners in another order": (min(first, third), min(second, fourth), max(first, third), max(second, fourth)),
    }
    possible = [slip for slip, reading in readings.items() if _is_box(reading)]
    slip = min(possible, key=lambda slip: _size(readings[slip]), default="")
    raise ValueError(f"it must be {_ORDER}" + (slip and f". It looks like {slip}: try {_typed(readings[slip])}"))


def likely_slip(box: Bounds) -> str | None:
    """Say so if a valid box is so large that it was more likely typed in another order."""
    west, south, east, north = box
    by_axis = (west, east, south, north)
    if _is_box(by_axis) and _size(box) > max(_IMPLAUSIBLE_KM2, _MISORDERED_RATIO * _size(by_axis)):
        return f"it covers {_size(box):,.0f} km², and looks like west,east,south,north. Did you mean {_typed(by_axis)}?"
    return None


def bounds_around(shapes: Any, margin_m: float) -> Bounds:
    """Return the bounds, with a margin, of a shape or an array of them in degrees. Across 180°, they run on past it."""
    west, south, east, north = shapely.total_bounds(unwrapped(shapes)).round(5).tolist()
    up = round(margin_m / _M_A_DEGREE, 5)
    across = round(up / max(math.cos(math.radians(max(abs(south), abs(north)))), 0.1), 5)
    return west - across, max(south - up, -90), east + across, min(north + up, 90)


def size_km2(shape: BaseGeometry) -> float:
    """Return the true area of any shape in degrees, even the whole world. Its edges follow parallels and meridians."""
    parts = sides(shapely.make_valid(shape))
    return sum(float(project(part.segmentize(1), WGS84, _EQUAL_AREA).area) for part in parts) / 1e6


def span_km(bounds: Bounds) -> float:
    """Return the distance between two opposite corners of a box in degrees."""
    return float(ground_m(np.reshape(bounds, (2, 2)), WGS84)[0] / 1000)


def check_area(km2: float, limits: Limits, what: str = "The job covers") -> None:
    """Refuse more ground than a run may take."""
    if km2 > limits.area_km2:
        towns = "" if "towns" in what else " count only its towns with --towns,"
        raise InputError(
            f"{what} {km2:,.1f} km², and the limit is {limits.area_km2:,g} km². "
            f"Narrow it with --areas or --bbox,{towns} or raise limits.area_km2."
        )


def bounds_as_stored(bounds: Bounds) -> list[Bounds]:
    """Return bounds in degrees as files have their longitudes: as one box or, across 180°, as two."""
    return [side.bounds for side in sides(shapely.box(*bounds))]


def boxes_in(bounds: Bounds, crs: str) -> list[Bounds]:
    """Return bounds in degrees as one box in a file's CRS or, across 180°, as two."""
    boxes = (shapely.box(*side) for side in bounds_as_stored(bounds))
    return [project(box.segmentize(box.length / 64), WGS84, crs).bounds for box in boxes]


def meets(bounds: Array, boxes: list[Bounds]) -> Mask:
    """Mark which of some (n, 4) bounds reach into any of some boxes."""
    return np.asarray(
        np.any([(bounds[:, :2] <= box[2:]).all(1) & (bounds[:, 2:] >= box[:2]).all(1) for box in boxes], axis=0)
    )


def mismatch(wanted: Bounds, found: Bounds) -> str:
    """Say in a sentence or two where a job's area and its data lie, and whether swapped axes would explain it."""
    west, south, east, north = wanted
    places = f"The area is at {_typed(wanted, 3)} and the data at {_typed(found, 3)} (west,south,east,north)."
    if shapely.box(south, west, north, east).intersects(shapely.box(*found)):
        return f"{places} Latitude and longitude seem to be swapped in --bbox or in a file: longitude comes first."
    for mirrored in ((-east, south, -west, north), (west, -north, east, -south)):
        if shapely.box(*mirrored).intersects(shapely.box(*found)):
            return f"{places} A minus sign seems to be missing or astray: west and south are negative."
    return f"{places} Check their places and their CRSs."


def _is_box(box: Bounds) -> bool:
    west, south, east, north = box
    return -180 <= west < east <= 180 and -90 <= south < north <= 90


def _size(box: Bounds) -> float:
    return size_km2(shapely.box(*box))


def _typed(box: Bounds, decimals: int = 7) -> str:
    return ",".join(f"{round(side, decimals):.10g}" for side in box)
