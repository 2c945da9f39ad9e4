"""Steps from pixels to detected lines."""

from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from roadcore.centerline.extract import extract_centerlines
from roadcore.errors import InputError
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.gaps.repair import repair_gaps
from roadcore.geo import Window
from roadcore.graph.matching import share_near
from roadcore.graph.network import Graph
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.polylines import stations
from roadcore.job import Job
from roadcore.parallel import in_threads
from roadcore.pipeline.entries import Outputs, evidence_of, frame, scene_of, step, value
from roadcore.segmentation import tiles
from roadcore.segmentation.evidence import LINE, Evidence, write_tile
from roadcore.segmentation.footprint import footprint
from roadcore.segmentation.mosaic import write_overview, write_probability
from roadcore.settings import Segmentation
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import OsmMap
from roadcore.store.cache import Cache
from roadcore.store.files import file_hash, write_json

_ADAPTED = "model.safetensors"


def _model_hash(settings: Segmentation) -> str | None:
    path = tiles.model_path(settings)
    if path and not path.is_file():
        raise InputError(f"The model {path} does not exist. Give a file written by `roadcore train`.")
    return file_hash(path) if path else None


def adapt(job: Job, imagery: Path, osm: Path | None) -> Path | None:
    """Fine-tune on the map, unless an earlier run did so on mostly the same imagery: then its result stands."""
    method = job.segmentation.method
    if osm is None or job.mask or method == "region_merging" or not (job.adaptation.enabled or method == "patch"):
        return None
    scene, cache = scene_of(imagery), Cache(job.out)
    recipe = [method, _model_hash(job.segmentation), job.adaptation.steps, job.adaptation.budget_s, job.rasters.bands]
    images = sorted({raster.sha256 for raster in scene.under(scene.grid.bounds())})
    for folder in cache.entries("adapted"):
        earlier = value(folder, "record")
        same = len(set(earlier["images"]) & set(images)) >= max(len(images), len(earlier["images"])) / 2
        if same and earlier["recipe"] == recipe and "reason" not in earlier:
            folder.touch()
            return folder

    def build(folder: Path) -> None:
        from roadcore.training.adaptation import adapt_model

        record = adapt_model(scene, OsmMap.load(osm).ways.to_crs(scene.grid.crs), job, folder / _ADAPTED)
        write_json(folder / "record.json", record | {"recipe": recipe, "images": images})

    return cache.entry("adapted", [recipe, images, osm.name], build, lasting=True)


def segmentation_settings(job: Job, adapted: Path | None) -> Segmentation:
    """Return the job's settings, with the adapted model if it was kept."""
    kept = adapted is not None and (adapted / _ADAPTED).exists()
    return job.segmentation.model_copy(update={"model": adapted / _ADAPTED}) if adapted and kept else job.segmentation


def model_record(job: Job, adapted: Path | None) -> dict[str, Any] | None:
    """Describe the model for the manifest."""
    if job.kind != "run":
        return None
    record = adapted and {k: v for k, v in value(adapted, "record").items() if k not in ("recipe", "images")}
    return {
        "method": job.segmentation.method,
        "sha256": _model_hash(segmentation_settings(job, adapted)),
        "adaptation": record,
    }


def list_tiles(imagery: Path) -> list[Window]:
    """List the tiles to segment."""
    return scene_of(imagery).tiles()


def segment(job: Job, imagery: Path, adapted: Path | None, tile: Window) -> Path:
    """Segment one tile. Its key is the content of the images that reach it, and the model's."""
    scene, settings, tile = scene_of(imagery), segmentation_settings(job, adapted), Window(*tile)
    model = None if job.mask else [settings.method, settings.passes, _model_hash(settings), job.filters.sun_azimuth_deg]
    inputs = [scene.key(tiles.with_margin(scene, tile)), scene.grid.bounds(tile), model]
    return Cache(job.out).entry("tiles", inputs, partial(_write_tile, job, scene, tile, settings))


def _write_tile(job: Job, scene: Scene, tile: Window, settings: Segmentation, folder: Path) -> None:
    write_tile(folder, *tiles.segment_tile(scene, tile, settings, job.filters.sun_azimuth_deg))


def mosaic(job: Job, imagery: Path, segmented: list[Path]) -> Path:
    """Gather the tiles: the footprint, the probability raster and an overview of the imagery."""
    scene = scene_of(imagery)
    folders = dict(zip(scene.tiles(), segmented, strict=True))

    def make(folder: Path) -> Outputs:
        evidence = Evidence.stored(scene.grid, folders, is_mask=bool(job.mask))
        covered = footprint(evidence)
        if not covered.area:
            raise InputError(
                f"{scene.rasters[0].path} is empty: every pixel in the area is no-data. Give imagery that covers it."
            )
        writers = {"probability.tif": write_probability, "overview.tif": write_overview}
        in_threads(lambda name: writers[name](folder / name, evidence), writers)
        return {
            "scene": scene.model_dump(),
            "tiles": [(tile, path.name) for tile, path in folders.items()],
            "covered": gpd.GeoDataFrame(geometry=[covered], crs=scene.grid.crs),
        }

    return step(job, "mosaic", [imagery, *segmented], make)


def centerline(job: Job, evidence: Path) -> Path:
    """Extract one graph from all tiles."""

    def make(_: Path) -> Outputs:
        found = evidence_of(evidence)
        return {
            "lines": gpd.GeoDataFrame(geometry=extract_centerlines(found, job.centerline).lines(), crs=found.grid.crs)
        }

    return step(job, "centerline", [evidence, job.centerline], make)


def repair(job: Job, evidence: Path, centerlines: Path) -> Path:
    """Repair gaps and remove false roads."""

    def make(_: Path) -> Outputs:
        found, graph = evidence_of(evidence), Graph.of(frame(centerlines, "lines").geometry)
        gaps = np.array(repair_gaps(graph, found, job.gaps), object)
        has_infrared = any("nir" in raster.roles for raster in scene_of(evidence).rasters)
        remove_false_roads(graph, found, job.filters, has_infrared=has_infrared)
        lines = shapely.simplify(graph.lines(), 0.2 * min(found.grid.pixel_m, 1))
        lines = split_at_shared_points(gpd.GeoDataFrame(geometry=lines)).geometry.to_numpy()  # drops any twins
        gaps = shapely.simplify(gaps[share_near(gaps, lines, 1.0) > 0.9], 0.2)
        along = stations(lines, 2.0)
        columns = {"source": "detected", "confidence": along.mean(found.sample(along.xy)[:, LINE] / 255).round(3)}
        return {
            "streets": with_repairs(gpd.GeoDataFrame(geometry=lines, crs=found.grid.crs).assign(**columns), gaps),
            "gaps": gpd.GeoDataFrame(geometry=gaps, crs=found.grid.crs),
        }

    return step(job, "repair", [centerlines, job.gaps, job.filters], make)


def with_repairs(lines: gpd.GeoDataFrame, gaps: Any) -> gpd.GeoDataFrame:
    """Add `repaired_m`: how much of each detected line is a repaired gap."""
    shapes, metres = lines.geometry.to_numpy(), np.zeros(len(lines))
    if len(gaps) and len(lines):
        middles = shapely.line_interpolate_point(gaps, 0.5, normalized=True)
        gap, line = shapely.STRtree(shapes).query_nearest(middles, max_distance=1.5, all_matches=False)
        metres = np.minimum(np.bincount(line, shapely.length(gaps[gap]), len(lines)), shapely.length(shapes))
    return lines.assign(repaired_m=np.where(lines["source"] == "detected", metres.round(1), 0.0))
