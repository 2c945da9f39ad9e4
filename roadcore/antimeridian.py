"""Places that lie across 180°.

Inside a job, such a place has longitudes that run on past 180, so that its bounds and its middle mean what they say.
Files and other CRSs have them between -180 and 180.
"""

from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array

Shapes = TypeVar("Shapes", Array, BaseGeometry, gpd.GeoDataFrame, gpd.GeoSeries)


def lon_near(lon: Any, middle: float) -> Any:
    """Return the longitudes that mean the same as these, within 180° of another.

    >>> lon_near(np.array([179.5, -179.5]), 179).tolist()
    [179.5, 180.5]
    """
    return lon + 360 * np.round(np.nan_to_num(middle - lon, posinf=0, neginf=0) / 360)


def turned_to(shapes: Shapes, middle: float) -> Shapes:
    """Give shapes in degrees the longitudes within 180° of one."""
    if isinstance(shapes, gpd.GeoDataFrame):
        return shapes.set_geometry(turned_to(shapes.geometry, middle))
    if isinstance(shapes, gpd.GeoSeries):
        return gpd.GeoSeries(turned_to(shapes.to_numpy(), middle), shapes.index, shapes.crs, name=shapes.name)
    if not (np.abs(shapely.bounds(shapes)[..., ::2] - middle) > 180).any():
        return shapes
    return shapely.transform(shapes, lambda xy: np.column_stack([lon_near(xy[:, 0], middle), xy[:, 1]]))


def middle_lon(lon: Array) -> float:
    """Return the middle of some longitudes, going by way of 180° if that is the shorter way between them.

    >>> middle_lon(np.array([-20.0, 30])), middle_lon(np.array([179.0, -177]))
    (5.0, 181.0)
    """
    known = lon[np.isfinite(lon)]
    if not len(known):
        return 0.0
    if np.ptp(known) > 180 and np.ptp(known % 360) < 180:
        known = known % 360
    return float(known.min() + known.max()) / 2


def unwrapped(shapes: Shapes) -> Shapes:
    """Bring together shapes in degrees that lie on both sides of 180°. Any others stay as they are."""
    plain = shapes.geometry.to_numpy() if isinstance(shapes, gpd.GeoDataFrame | gpd.GeoSeries) else shapes
    return turned_to(shapes, middle_lon(shapely.get_coordinates(plain)[:, 0]))


def sides(shape: BaseGeometry) -> list[BaseGeometry]:
    """Cut a valid, unwrapped shape at 180°, and return its parts with longitudes from -180 to 180.

    >>> [side.bounds[::2] for side in sides(shapely.box(179, 0, 182, 1))]
    [(179.0, 180.0), (-180.0, -178.0)]
    """
    parts = {turn: shape & shapely.box(turn - 180, -90, turn + 180, 90) for turn in (0, 360, -360)}
    return [shapely.affinity.translate(part, -turn) for turn, part in parts.items() if part.area]
