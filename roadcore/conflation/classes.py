"""Suggests a `highway` class for a new road, from the mapped ways around it. The distances were set by hand."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, optional
from roadcore.graph.polylines import as_arrays, heading

_MINOR = ("residential", "unclassified", "living_street")
_CONTINUED = (*_MINOR, "tertiary", "secondary", "primary", "pedestrian")
_MEETING_M, _HEADING_M, _STRAIGHT_ON = 1.0, 15, -np.cos(np.radians(30))
_AROUND_M = 200


def suggested_classes(lines: Array, streets: gpd.GeoDataFrame) -> list[str]:
    """Give each line the class of a street that ends where it starts and runs the same way.

    Any other takes the class that most minor streets around it have, or `unclassified` if there are none.

    >>> street = gpd.GeoDataFrame({"highway": ["tertiary"]}, geometry=[shapely.LineString([(0, 0), (100, 0)])])
    >>> onward, aside = shapely.linestrings([[(100, 0), (200, 9)], [(100, 0), (100, 80)]])
    >>> suggested_classes(np.array([onward, aside]), street)
    ['tertiary', 'unclassified']
    """
    classes, mapped = optional(streets, "highway").to_numpy(object), streets.geometry.to_numpy()
    line, near = shapely.STRtree(mapped).query(lines, "dwithin", _AROUND_M)
    pairs = pd.DataFrame({"line": line, "near": near, "highway": classes[near], "metres": shapely.length(mapped[near])})
    minor = pairs[pairs["highway"].isin(_MINOR)].groupby(["line", "highway"], as_index=False)[["metres"]].sum()
    commonest = minor.sort_values("metres", kind="stable")
    suggested = dict(zip(commonest["line"], commonest["highway"], strict=True))
    met = pairs[pairs["highway"].isin(_CONTINUED) & shapely.dwithin(lines[line], mapped[near], _MEETING_M)]
    suggested |= {
        own: highway
        for own, other, highway in met.sort_values("metres", kind="stable")[["line", "near", "highway"]].to_numpy()
        if _continues(*as_arrays(np.array([lines[own], mapped[other]])))
    }
    return [suggested.get(index, "unclassified") for index in range(len(lines))]


def _continues(one: Array, other: Array) -> bool:
    return any(
        np.hypot(*(own[0] - theirs[0])) <= _MEETING_M
        and heading(own, _HEADING_M) @ heading(theirs, _HEADING_M) < _STRAIGHT_ON
        for own in (one, one[::-1])
        for theirs in (other, other[::-1])
    )
