"""Tracing from a file of seeds, and the width of what was traced."""

from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import WGS84
from roadcore.review.current import accept_all_traced, dismissed_lines
from roadcore.settings import Settings, Width
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.seeds import read_seeds
from roadcore.store.files import replacing, written_aside
from roadcore.store.runs import Run
from roadcore.trace.seeds import trace_road
from roadcore.width.measure import with_widths


def trace_roads(scene: Scene, seeds: Sequence[Array], run: Run | None = None) -> gpd.GeoDataFrame:
    """Trace a line through each group of seeds, and measure its width.

    Args:
        scene: The imagery.
        seeds: For each road, the (n, 2) points that it passes through, in order, in the scene's CRS.
        run: A run whose road probability guides the lines, and whose removed streets they avoid.

    Returns:
        A line for each road, with its widths and its `length_m`.
    """
    removed = dismissed_lines(run).to_crs(scene.grid.crs).to_numpy() if run else None
    lines = gpd.GeoDataFrame(geometry=[trace_road(scene, points, run, removed) for points in seeds], crs=scene.grid.crs)
    return with_seen_widths(lines, scene).assign(length_m=lines.length.round(2), source="traced")


def with_seen_widths(lines: gpd.GeoDataFrame, scene: Scene | None) -> gpd.GeoDataFrame:
    """Measure lines on which a person has seen a road. With no imagery, or with a mask, their widths are assumed."""
    if scene is None or scene.rasters[0].is_mask:
        return with_widths(lines, Width())
    return with_widths(lines, Width(method="cross_section"), scene)


def trace_file(
    imagery: Path, seeds: Path, out: Path, settings: Settings, run: Run | None, *, accept: bool
) -> gpd.GeoDataFrame:
    """Trace the roads in a file of seeds, and write and return their lines.

    Args:
        imagery: A file or a folder of images.
        seeds: Lines, or points that are grouped by the name of their road.
        out: A GeoPackage, or a GeoJSON file, which is written in degrees.
        settings: How to read the imagery and the seeds.
        run: A run of the same place. If it was of imagery, its road probability guides the lines.
        accept: Whether to store the lines as that run's accepted changes too.
    """
    if out.suffix.lower() not in (".geojson", ".json", ".gpkg"):
        raise InputError(f"{out} must end in .geojson or .gpkg.")
    scene = open_scene(imagery, settings)
    guided = run if run and (run.path / "probability.tif").exists() else None
    lines = trace_roads(scene, read_seeds(seeds, scene.grid.crs, settings.columns), guided)
    with replacing(out) as scratch, written_aside(scratch) as target:
        (lines if out.suffix.lower() == ".gpkg" else lines.to_crs(WGS84)).to_file(target, layer="traced")
    if run and accept:
        accept_all_traced(run, zip(lines.geometry.to_numpy(), lines["width_m"], strict=True), scene.grid.crs)
    return lines
