"""`preview.png`: the network over the imagery."""

from collections.abc import Mapping
from pathlib import Path

import geopandas as gpd
import shapely

from roadcore.drawing import Canvas
from roadcore.geo import crs_of
from roadcore.graph.matching import share_near

_SIDE_PX = 1800
_ON_LINE_M, _MOSTLY = 1.0, 0.5
_MAPPED, _DETECTED, _REPAIRED = (40, 150, 255), (255, 214, 10), (255, 60, 190)
_CHANGES = {"new": (255, 130, 20), "not_seen": (240, 50, 50), "shifted": (170, 110, 255)}


def write_preview(path: Path, layers: Mapping[str, gpd.GeoDataFrame], overview: Path | None, credit: str) -> None:
    """Draw the surface, the streets by source, open changes, repairs and intersections.

    Args:
        path: The PNG file to write.
        layers: The layers of a run's `roads.gpkg`, by name.
        overview: The imagery to draw on, or None for a plain background.
        credit: The sources' credit, which is printed on the picture.
    """
    streets, changes, areas = layers["streets"], layers["changes"], layers["areas"]
    shown = shapely.intersection(shapely.box(*areas.total_bounds), layers["covered"].geometry.iloc[0])
    canvas = Canvas.over(shown.bounds, crs_of(streets).to_string(), _SIDE_PX, overview)
    is_close = canvas.grid.pixel_m < 3
    canvas.fill(layers["surface"].geometry, (255, 255, 255) if overview else (120, 120, 120), 0.35)
    canvas.lines(areas.boundary, (255, 255, 255) if overview else (60, 60, 60), 1)
    mapped = streets["source"].isin(["osm", "file"])
    groups = {"mapped": (streets[mapped], _MAPPED)}
    for kind, colour in _CHANGES.items():
        groups[f"{kind.replace('_', ' ')}?"] = (
            changes[(changes["kind"] == kind) & (changes["status"] == "open")],
            colour,
        )
    groups["from imagery"] = streets[~mapped], _DETECTED
    if not mapped.any():
        groups["repaired gap"] = _standing_gaps(layers["gaps"], layers["removed"]), _REPAIRED
    for lines, colour in groups.values():
        canvas.lines(lines.geometry, colour, 1 + is_close)
    if is_close:
        canvas.dots(layers["intersections"].geometry.to_numpy(), (255, 255, 255) if overview else (20, 20, 20), 3)
    canvas.save(path, {name: colour for name, (lines, colour) in groups.items() if len(lines)}, credit)


def _standing_gaps(gaps: gpd.GeoDataFrame, removed: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Leave out the repairs on streets that a reviewer has removed."""
    return gaps[share_near(gaps.geometry.to_numpy(), removed.geometry.to_numpy(), _ON_LINE_M) < _MOSTLY]
