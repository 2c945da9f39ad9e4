"""Review decisions. They belong to the output folder, not to a run, so that later runs honour them."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import geopandas as gpd
import numpy as np
import shapely
from filelock import FileLock
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.graph.matching import share_near
from roadcore.store.files import digest, write_json

FORMAT_VERSION = 1
FILE = "decisions.json"
_SAME_M, _SAME_SHARE = 6.0, 0.6


class Decision(BaseModel):
    """A verdict on one change. The line, in degrees, is kept so that the change is known again if it moves a little."""

    model_config = ConfigDict(frozen=True)

    change_id: str
    kind: Literal["new", "not_seen", "shifted"]
    status: Literal["accepted", "rejected"]
    coordinates: list[tuple[float, float]] = Field(min_length=2)
    width_m: float | None = None
    traced: bool = False
    decided_at: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))


def read_decisions(folder: Path) -> dict[str, Decision]:
    """Return an output folder's decisions by change id."""
    path = folder / FILE
    if not path.exists():
        return {}
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer roadcore. Upgrade roadcore to use it.")
        return {item["change_id"]: Decision(**item) for item in content["decisions"]}
    except (ValueError, KeyError, TypeError, ValidationError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a backup; it has not been changed.") from error


def record_decision(folder: Path, change_id: str, decision: Decision | None) -> None:
    """Store a decision or, given None, take one back."""
    with FileLock(folder / f".{FILE}.lock"):
        decisions = {key: value for key, value in read_decisions(folder).items() if key != change_id}
        kept = [item.model_dump() for item in [*decisions.values(), decision] if item]
        write_json(folder / FILE, {"format_version": FORMAT_VERSION, "decisions": kept})


def decisions_frame(decisions: dict[str, Decision], crs: str) -> gpd.GeoDataFrame:
    """Return decisions as lines in a run's CRS."""
    lines = np.array([shapely.LineString(item.coordinates) for item in decisions.values()], object)
    columns = {
        name: [getattr(item, name) for item in decisions.values()]
        for name in ("change_id", "kind", "status", "width_m", "traced")
    }
    frame = gpd.GeoDataFrame(columns, geometry=project(lines, WGS84, crs), crs=crs)
    return frame.astype({"change_id": "str", "kind": "str", "status": "str", "width_m": float, "traced": bool})


def change_id(kind: str, line: shapely.LineString, crs: str) -> str:
    """Name a change by its kind and place. The prefix keeps it from looking like an OSM id."""
    points = shapely.get_coordinates(
        project(shapely.line_interpolate_point(line, [0, 0.5, 1], normalized=True), crs, WGS84)
    )
    return f"rc-{digest(kind, sorted(points.round(4).tolist()))[:12]}"


def same_change(changes: gpd.GeoDataFrame, earlier: gpd.GeoDataFrame) -> dict[int, int]:
    """Pair the positions of changes with those of earlier ones of the same kind that they mostly lie on."""
    if changes.empty or earlier.empty:
        return {}
    lines, olds = changes.geometry.to_numpy(), earlier.geometry.to_numpy()
    now, old = shapely.STRtree(olds).query(lines, "dwithin", _SAME_M)
    same_kind = changes["kind"].to_numpy()[now] == earlier["kind"].to_numpy()[old]
    now, old = now[same_kind], old[same_kind]
    pairs = {}
    for index in np.unique(now):
        near = old[now == index]
        if share_near(lines[[index]], olds[near], _SAME_M)[0] >= _SAME_SHARE:
            overlap = shapely.length(shapely.intersection(olds[near], lines[index].buffer(_SAME_M)))
            pairs[int(index)] = int(near[overlap.argmax()])
    return pairs
