"""The verdicts that stand in an output folder's history, and the names of changes."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from roadcore.geo import WGS84, project
from roadcore.review.history import Verdict, read_history


def read_decisions(folder: Path) -> dict[str, Verdict]:
    """Return the verdicts that stand, by change id, oldest first."""
    return {verdict.change_id: verdict for verdict in read_history(folder).verdicts().values()}


def decisions_frame(decisions: dict[str, Verdict], crs: str) -> gpd.GeoDataFrame:
    """Return verdicts as lines in a run's CRS."""
    lines = np.array([shapely.LineString(item.coordinates) for item in decisions.values()], object)
    types = {"change_id": "str", "kind": "str", "status": "str", "width_m": float, "traced": bool}
    columns = {name: [getattr(item, name) for item in decisions.values()] for name in types}
    return gpd.GeoDataFrame(columns, geometry=project(lines, WGS84, crs), crs=crs).astype(types)  # type: ignore[arg-type]
