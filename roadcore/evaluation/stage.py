"""Scores any result against reference lines or a mask."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, cast

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from rasterio.io import DatasetReader
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, is_in_the_open
from roadcore.config import validated
from roadcore.drawing import Canvas, Drawing
from roadcore.errors import InputError, UnclearMaskError
from roadcore.evaluation.scores import apls, clip_lines, label_lines, line_scores
from roadcore.geo import WGS84, Grid, crs_of, crs_to_measure_in, project
from roadcore.graph.matching import distance_to_lines
from roadcore.graph.noding import node_ways
from roadcore.graph.polylines import segments, stations
from roadcore.indicators.intersections import find_intersections
from roadcore.probability import RoadProbability, mask_outline
from roadcore.provenance import provenance_of
from roadcore.settings import Columns, Indicators, Rasters, Settings
from roadcore.sources.areas.cutting import read_union
from roadcore.sources.formats.files import existing, split_layer
from roadcore.sources.imagery.scene import IMAGE_SUFFIXES, Scene, open_scene
from roadcore.sources.maps.coverage import mapped_extent
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import is_street
from roadcore.sources.values import RasterLike, VectorLike, raster_source, vector_source
from roadcore.store.layers import sample_probability
from roadcore.store.manifest import is_own_folder
from roadcore.store.runs import Run, open_run

Scored: TypeAlias = Run | RoadProbability | RasterLike | VectorLike
_COLOURS = {"matched": (60, 220, 110), "missed": (40, 150, 255), "false": (255, 60, 60)}
_MOST_PIXELS = 400e6


@dataclass(frozen=True)
class _Side:
    """One side of a comparison: its lines, and whichever of the rest it has."""

    lines: Array
    crs: str
    extent: BaseGeometry | None = None
    mask: Scene | None = None
    run: Run | None = None


def count_intersections(lines: Array) -> int:
    """Count the intersections of bare lines, merged as for the indicators."""
    return len(find_intersections(gpd.GeoDataFrame(geometry=lines), np.zeros(len(lines)), Indicators()))


def network_scores(found: Array, reference: Array, within_m: float = 4.0) -> dict[str, float | None]:
    """Return the scores of lines in metres. Errors are signed shares of the reference."""
    lengths, counts = (
        [shapely.length(lines).sum() for lines in (found, reference)],
        list(map(count_intersections, (found, reference))),
    )
    return {
        **line_scores(found, reference, within_m),
        "apls": apls(found, reference, within_m),
        "length_error": float(lengths[0] / lengths[1] - 1) if lengths[1] else None,
        "intersection_error": counts[0] / counts[1] - 1 if counts[1] else None,
    }


def evaluate(
    result: Scored,
    reference: Scored,
    *,
    layer: str | None = None,
    label: str = "line",
    within_m: float = 4.0,
    pixel_size_m: float | None = None,
    picture: str | Path | None = None,
    areas: VectorLike | None = None,
    rasters: Mapping[str, Any] | None = None,
    transform: Affine | None = None,
    crs: Any = None,
) -> dict[str, float | None]:
    """Score a result against a reference, on the ground that both cover.

    Args:
        result: A run or its folder; lines as a file, a GeoDataFrame or an OSMnx graph; or a mask as a file, an array
            or a `RoadProbability`. Of OSM, the streets in the open are taken.
        reference: The same kinds. A reference of lines covers only the ground where it has data.
        layer: The layer of a run. By default it is `detected`, or `streets` for a run that had no imagery.
        label: Whether a reference mask shows each road as a `line` of fixed width, or as its real `surface`.
        within_m: How near two lines must lie to match.
        pixel_size_m: The size of a pixel, for a mask with no georeference.
        picture: A PNG file to write, of the matched, missed and false roads.
        areas: Polygons. The reference is then taken to cover exactly those.
        rasters: The settings of that name, such as `road_values`, for a reference that is a mask. They apply to a
            result that is a mask if it alone is one, or if it cannot be read without them.
        transform: For a mask that is an array, the affine transform from its pixels to the map.
        crs: The CRS of such an array.

    Returns:
        `completeness`, `correctness`, `quality`, `apls`, `iou`, `length_error` and `intersection_error`. The errors
        are signed shares of the reference. `iou` needs a mask as the reference, and a run or a mask as the result.
    """
    if label not in ("line", "surface"):
        raise InputError(f"A label is line or surface, not {label!r}.")
    plain = Rasters(pixel_size_m=pixel_size_m)
    answered = validated(Rasters, {"pixel_size_m": pixel_size_m, **(rasters or {})})
    read = partial(_read, transform=transform, crs=crs)
    theirs = read(reference, layer, answered)
    try:
        ours = read(result, layer, plain if theirs.mask else answered)
    except UnclearMaskError:
        ours = read(result, layer, answered)
    crs = next((side.crs for side in (theirs, ours) if side.extent is not None), theirs.crs)
    found, truth = (project(side.lines, side.crs, crs) for side in (ours, theirs))
    extents = [project(side.extent, side.crs, crs) for side in (ours, theirs) if side.extent is not None]
    if areas is not None:
        extents.append(project(read_union(vector_source(areas), Columns(), "areas"), WGS84, crs))
    elif theirs.extent is None and len(truth):
        # A survey may stop anywhere, so unlike a map it is not taken to speak for the half block beyond its last road.
        extents.append(mapped_extent(gpd.GeoDataFrame(geometry=truth).assign(highway="road")))
        extents.append(shapely.multilinestrings(truth).convex_hull.buffer(within_m))
    extent = shapely.intersection_all(shapely.make_valid(extents)) if extents else shapely.Polygon()
    found, truth = clip_lines(found, extent), clip_lines(truth, extent)
    if not len(truth):
        raise InputError("The reference has no road in the area that the result covers. Check their places and CRSs.")
    if picture:
        _draw(Path(picture), found, truth, crs, within_m, ours.run)
    return network_scores(found, truth, within_m) | {
        "iou": _iou(project(extent, crs, theirs.crs), ours, theirs.mask, label) if theirs.mask else None
    }


def _read(source: Scored, layer: str | None, rasters: Rasters, *, transform: Affine | None, crs: Any) -> _Side:
    if isinstance(source, RoadProbability):
        transform, crs, source = source.transform, source.crs, source.read()
    path = existing(split_layer(source)[0]) if isinstance(source, str | Path) else None
    is_mask = isinstance(source, np.ndarray | DatasetReader)
    if path:
        is_mask = _holds_only_images(path) if path.is_dir() else path.suffix.lower() in IMAGE_SUFFIXES
    if is_mask:
        given, rasters = (str(path), rasters) if path else raster_source(source, transform, crs, rasters)
        scene = open_scene(given, Settings(rasters=rasters), is_mask=True)
        road, valid = _pixels(scene, scene.grid)
        return _Side(label_lines(road, scene.grid), scene.grid.crs, mask_outline(valid, scene.grid.transform()), scene)
    if isinstance(source, Run) or (path and path.is_dir()):
        run = source if isinstance(source, Run) else open_run(str(path))
        lines = run.layer(layer or ("streets" if run.manifest["kind"] == "indicators" else "detected"))
        covered = run.layer("covered").geometry.iloc[0]
        return _Side(lines.geometry.to_numpy(), crs_of(lines).to_string(), covered, run=run)
    if isinstance(source, gpd.GeoDataFrame) and (roads := provenance_of(source).roads):
        return _Side(source[is_in_the_open(source)].to_crs(roads.crs).geometry.to_numpy(), roads.crs, roads.covered)
    ways = read_map(vector_source(cast(VectorLike, source))).ways
    streets = ways[is_street(ways, Indicators()) & is_in_the_open(ways)].to_crs(crs_to_measure_in(ways))
    return _Side(node_ways(streets).geometry.to_numpy(), crs_of(streets).to_string())


def _holds_only_images(folder: Path) -> bool:
    """Tell a folder of a mask's tiles from a run, or an output folder."""
    return not is_own_folder(folder) and any(file.suffix.lower() in IMAGE_SUFFIXES for file in folder.iterdir())


def _pixels(mask: Scene, grid: Grid) -> tuple[Mask, Mask]:
    if grid.height * grid.width > _MOST_PIXELS:
        raise InputError(
            f"{mask.rasters[0].path} has over {_MOST_PIXELS / 1e6:.0f} million pixels. Evaluate on a part of it."
        )
    pixels = mask.read(grid.whole, grid)
    return pixels.rgb.max(2) > 127, pixels.valid


def _iou(extent: BaseGeometry, ours: _Side, reference: Scene, label: str) -> float | None:
    """Compare pixels. A run's road probability is compared with a line label, and its surface with a surface label."""
    if not (ours.mask or ours.run):
        return None
    grid = reference.grid
    truth, valid = _pixels(reference, grid)
    valid = valid & Drawing(np.array([extent])).on(grid, grid.whole)
    found = _pixels(ours.mask, grid)[0] if ours.mask else np.zeros_like(truth)
    if ours.run and label == "line" and (files := ours.run.rasters("probability.tif")):
        probability = sample_probability(files, grid.to_map(np.argwhere(valid)[:, ::-1]), grid.crs)
        found[valid] = probability > ours.run.manifest["settings"]["centerline"]["threshold"]
    elif ours.run:
        found = Drawing(ours.run.layer("surface").to_crs(grid.crs).geometry.to_numpy()).on(grid, grid.whole)
    return float((found & truth & valid).sum() / max(((found | truth) & valid).sum(), 1))


def _draw(path: Path, found: Array, truth: Array, crs: str, within_m: float, run: Run | None) -> None:
    bounds = shapely.box(*shapely.total_bounds(np.concatenate([found, truth]))).buffer(10).bounds
    canvas = Canvas.over(bounds, crs, 1800, run.path / "overview.tif" if run else None)
    for name, lines, others, wanted in (
        ("matched", found, truth, True),
        ("missed", truth, found, False),
        ("false", found, truth, False),
    ):
        along = stations(lines, 2.0)
        near = np.isfinite(distance_to_lines(along.xy, others, within_m))
        canvas.lines([part for part, _ in segments(lines, along, near == wanted)], _COLOURS[name])
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.save(path, _COLOURS)
