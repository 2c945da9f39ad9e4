"""Works out SDG 11.7.1 again from the layers."""

import numpy as np
import pandas as pd
import shapely

from data_contracts.land import polygons_of
from data_contracts.outputs import Array, Outputs
from data_contracts.recount import inside

_COLUMNS = ["open_space_pct", "public_space_pct", "open_space_access_pct"]
_SLACK_M2, _SLACK_PCT = 20, 0.02
_FARTHEST_M = 630
"""A walk of 400 m, the ground beside the way at both of its ends, and a cell."""


def open_space_agrees(outputs: Outputs, table: pd.DataFrame, shapes: Array) -> Array | bool:
    """Mark the rows whose open and public space are those of the layers, and whose access is a share.

    No ground may be served that is out of reach even in a straight line.
    """
    if "open_space" not in outputs:
        return np.asarray(table.reindex(columns=_COLUMNS).isna().all(axis=1))
    spaces = shapely.get_parts(shapely.union_all(shapely.make_valid(polygons_of(outputs, "open_space"))))
    land = shapely.make_valid(polygons_of(outputs, "street_land"))
    space, street = shapely.STRtree(land).query(spaces, "intersects")
    seen = shapely.intersection(shapes, shapely.make_valid(outputs["covered"].geometry.iloc[0]))
    hundredth_m2 = np.where(table["land_allocated_pct"].notna(), shapely.area(seen) / 100, np.nan)
    open_pct = _within(spaces, seen) / hundredth_m2
    public_pct = table["land_allocated_pct"] + open_pct - _within(spaces[space] & land[street], seen) / hundredth_m2
    slack = _SLACK_PCT + _SLACK_M2 / hundredth_m2[:, None]
    stated, found = table[_COLUMNS[:2]].to_numpy(float), np.column_stack([open_pct, public_pct]).clip(max=100)
    are_equal = (np.abs(stated - found) <= slack) | (np.isnan(stated) & np.isnan(found))
    corners = np.asarray(shapely.points(shapely.get_coordinates(polygons_of(outputs, "open_space_served"))))
    in_reach = len(shapely.STRtree(spaces).query_nearest(corners, _FARTHEST_M, all_matches=False)[0])
    is_a_share = ~((table[_COLUMNS[2]] < 0) | (table[_COLUMNS[2]] > 100))
    return np.asarray(are_equal.all(axis=1) & is_a_share & (in_reach == len(corners)))


def _within(polygons: Array, grounds: Array) -> Array:
    shapely.prepare(grounds)
    ground, _, area_m2 = inside(polygons, grounds)
    return np.bincount(ground, area_m2, len(grounds))
