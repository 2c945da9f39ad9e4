"""Tells the tiles of one layer from different layers, and from editions of one, and joins them."""

import re
from collections.abc import Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.antimeridian import unwrapped
from roadcore.arrays import Array
from roadcore.geo import WGS84, crs_of

_SAMPLED = 500
_SAME_PLACE_DEG = 2e-5
_MOST_IN_THE_SAME_PLACE = 0.2
_NOT_A_YEAR = re.compile(r"(?<!\d)(?!(?:19|20)\d\d(?!\d))\d+")


def are_numbered(names: list[str]) -> bool:
    """Tell names that differ only in numbers other than years.

    >>> are_numbered(["sheet 1", "sheet 2"]), are_numbered(["wards_2010", "wards_2020"])
    (True, False)
    """
    return len({_NOT_A_YEAR.sub("", name) for name in names}) == 1


def are_tiles(parts: Mapping[str, gpd.GeoDataFrame]) -> bool:
    """Tell whether some frames have the same fields, and each its own features on its own ground.

    A feature on a seam may be in two tiles. Numbered parts that share no feature may lie among each other.
    """
    if len({frozenset(map(str.lower, map(str, part.columns))) for part in parts.values()}) > 1:
        return False
    shapes = unwrapped(np.concatenate([part.geometry.to_crs(WGS84).to_numpy() for part in parts.values()]))
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])
    is_shared = pd.Series(owner).groupby(shapely.to_wkb(shapes)).transform("nunique").to_numpy() > 1
    points, tree = _probes(shapes, 0.3), shapely.STRtree(shapes)
    hulls = shapely.STRtree(np.asarray(shapely.convex_hull(shapely.multipoints(points, indices=owner))))
    may_mingle, having_own = are_numbered(list(parts)) and not is_shared.any(), np.unique(owner[~is_shared])
    for number in having_own:
        own = np.flatnonzero((owner == number) & ~is_shared)
        sample = own[:: len(own) // _SAMPLED + 1]
        near = (tree.query(_probes(shapes[sample], share), "dwithin", _SAME_PLACE_DEG) for share in (0.3, 0.62))
        on_others = set.intersection(*(set(probe[owner[other] != number]) for probe, other in near))
        probe, hull = hulls.query(points[sample], "intersects")
        mingles = len(set(probe[hull != number])) > len(sample) / 2
        if len(on_others) > _MOST_IN_THE_SAME_PLACE * len(sample) or (mingles and not may_mingle):
            return False
    return len(having_own) > 1


def _probes(shapes: Array, share: float) -> Array:
    """Return a point of each shape. One point of a line may be where another only crosses it."""
    points, is_line = shapely.point_on_surface(shapes), shapely.get_dimensions(shapes) == 1
    points[is_line] = shapely.line_interpolate_point(shapes[is_line], share, normalized=True)
    return np.asarray(points)


def stacked(parts: list[gpd.GeoDataFrame]) -> gpd.GeoDataFrame:
    """Put layers together, in the first one's CRS and its spelling of the fields."""
    spelling = {str(name).lower(): name for name in parts[0].columns}
    alike = [part.rename(columns=lambda name: spelling.get(str(name).lower(), name)) for part in parts]
    return pd.concat([part.to_crs(crs_of(parts[0])) for part in alike], ignore_index=True)


def joined(parts: list[gpd.GeoDataFrame]) -> gpd.GeoDataFrame:
    """Put tiles together. A feature that several have is kept once."""
    frame = stacked(parts)
    owner = pd.Series(np.repeat(np.arange(len(parts)), [len(part) for part in parts]))
    return frame[owner == owner.groupby(frame.geometry.to_wkb()).transform("min")].reset_index(drop=True)
