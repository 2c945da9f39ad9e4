"""What fine-tuning on a town's own map is worth, and how steady a run is."""

import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio
import shapely

import flows
from benchmarks.data import DATA, WORK, open_streets, print_table, scene_case
from benchmarks.updates import LEVELS, Town, recovery, removed_fifth
from roadcore.evaluation.diff import compare_runs
from roadcore.evaluation.scores import clip_lines, line_scores
from roadcore.settings import Changes, Segmentation
from roadcore.sources.imagery.scene import Scene
from roadcore.training.adaptation import adapt_model
from roadcore.training.fine_tuning import FineTuning

_BLOCK_M = 400


def _adapted(scene: Scene, ways: object, name: str) -> tuple[Segmentation, float]:
    model, began = WORK / f"{name}.safetensors", time.monotonic()
    model.unlink(missing_ok=True)
    return Segmentation(
        model=model if adapt_model(scene, ways, FineTuning(), model).kept else None, look_again=True
    ), time.monotonic() - began


def _unseen_ground(name: str) -> dict[str, object]:
    """Withhold the map on every fourth 400 m block, and score on those blocks alone."""
    scene, ways = scene_case(name)
    left, bottom, right, top = scene.grid.bounds()
    x, y = np.meshgrid(np.arange(left, right, _BLOCK_M), np.arange(bottom, top, _BLOCK_M))
    hidden = np.indices(x.shape).sum(0) % 4 == 0
    blocks = shapely.union_all(shapely.box(x[hidden], y[hidden], x[hidden] + _BLOCK_M, y[hidden] + _BLOCK_M))
    given = ways.set_geometry(ways.difference(blocks)).explode()
    adapted, seconds = _adapted(scene, given[given.length > 0], f"{name}_blocks")
    row: dict[str, object] = {}
    for column, segmentation in (("Q before", Segmentation()), ("Q after", adapted)):
        town = Town.of(scene, ways, segmentation)
        reference = clip_lines(open_streets(ways).geometry.to_numpy(), town.ground & blocks)
        row[column] = line_scores(clip_lines(town.detected, blocks), reference)["quality"]
    return row | {"Seconds": round(seconds)}


def _recovered(name: str) -> dict[str, object]:
    scene, ways = scene_case(name)
    removed, level = removed_fifth(ways, 0), LEVELS.index(Changes().propose_from)
    row: dict[str, object] = {}
    for column, segmentation in (
        ("before", Segmentation()),
        ("after", _adapted(scene, ways[~removed], f"{name}_fifth")[0]),
    ):
        town = Town.of(scene, ways, segmentation)
        gone, back, proposed, right = recovery(town, removed)[level]
        row[f"Recall / precision {column}"] = f"{back / gone:.2f} / {right / proposed:.2f}"
    return row


def steadiness() -> None:
    """Compare a run with one on the same scene, re-encoded and moved by a pixel."""
    folder, rows = DATA / "scenes/somerville", {}
    with tempfile.TemporaryDirectory() as scratch, rasterio.open(folder / "imagery.tif") as source:
        profile = source.profile | {
            "transform": source.transform @ rasterio.Affine.translation(1, 0),
            "compress": "jpeg",
            "jpeg_quality": 80,
        }
        with rasterio.open(Path(scratch) / "moved.tif", "w", **profile) as moved:
            moved.write(source.read())
            moved.write_mask(source.dataset_mask())
        for name, osm in (("With OSM", folder / "osm.geojson"), ("Imagery alone", None)):
            options = {"osm": osm, "out": Path(scratch) / name, "adaptation": {"enabled": False}}
            runs = [
                flows.run(imagery=file, **options) for file in (folder / "imagery.tif", Path(scratch) / "moved.tif")
            ]
            rows[name] = {"Changed, %": compare_runs(*runs).summary["changed_pct"]}
    print_table("`diff` of Somerville against itself, re-encoded and moved by a pixel", rows)


def main() -> None:
    """Print the tables."""
    print_table("Adaptation", {"Brig": _unseen_ground("brig") | _recovered("brig")})
    steadiness()
