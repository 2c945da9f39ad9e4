"""The verdicts that stand in an output folder's history, and the names of changes."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.geo import WGS84, project, project_xy
from roadcore.review.history import Verdict, read_history
from roadcore.store.files import digest


def read_decisions(folder: Path) -> dict[str, Verdict]:
    """Return the verdicts that stand, by change id, oldest first."""
    return {verdict.change_id: verdict for verdict in read_history(folder).verdicts().values()}


def decisions_frame(decisions: dict[str, Verdict], crs: str) -> gpd.GeoDataFrame:
    """Return verdicts as lines in a run's CRS."""
    lines = np.array([shapely.LineString(item.coordinates) for item in decisions.values()], object)
    types = {"change_id": "str", "kind": "str", "status": "str", "width_m": float, "traced": bool}
    columns = {name: [getattr(item, name) for item in decisions.values()] for name in types}
    return gpd.GeoDataFrame(columns, geometry=project(lines, WGS84, crs), crs=crs).astype(types)  # type: ignore[arg-type]


def change_ids(kinds: list[str], lines: Array, crs: str) -> list[str]:
    """Name changes by their kinds and places, so that a later run gives the same change the same name.

    A place is the two ends and the middle of a line, rounded to about 10 m. The prefix keeps a name from looking like
    an OSM id.
    """
    points = shapely.line_interpolate_point(np.asarray(lines, object)[:, None], [0, 0.5, 1], normalized=True)
    places = project_xy(shapely.get_coordinates(points), crs, WGS84).round(4).reshape(-1, 3, 2).tolist()
    return [f"rc-{digest(kind, sorted(place))[:12]}" for kind, place in zip(kinds, places, strict=True)]
