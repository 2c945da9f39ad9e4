"""How well roads are found with no OSM, and each stage's methods side by side."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
import shapely

from benchmarks.data import WORK, Case, cases, detected_lines, open_streets, print_table, scene_case, segmented
from roadcore.arrays import Array
from roadcore.centerline.stage import extract_centerlines
from roadcore.evaluation.scores import clip_lines
from roadcore.evaluation.stage import network_scores
from roadcore.gaps.stage import bridge_gaps
from roadcore.probability import RoadProbability
from roadcore.segmentation.tiles import segmenter
from roadcore.settings import Centerline, Filters, Gaps, Segmentation, Settings
from roadcore.sources.imagery.scene import Scene
from roadcore.training.adaptation import adapt_model
from roadcore.training.fine_tuning import FineTuning

_NAMES = {
    "completeness": "Completeness",
    "correctness": "Correctness",
    "quality": "Q",
    "apls": "APLS",
    "iou": "IoU",
    "length_error": "Length error",
    "intersection_error": "Intersection error",
}


def score_case(case: Case, probability: RoadProbability, settings: Settings) -> dict[str, float | None]:
    """Score one picture."""
    road = probability.patch(probability.grid.whole).line > settings.centerline.threshold
    iou = (road & case.label & case.known).sum() / ((road | case.label) & case.known).sum()
    return network_scores(clip_lines(detected_lines(probability, settings), case.ground), case.reference) | {"iou": iou}


def mean_scores(scores: Sequence[dict[str, float | None]]) -> dict[str, float]:
    """Average over pictures. Errors are absolute."""
    table = pd.DataFrame(scores).astype(float).abs().mean()
    return {title: float(table[name]) for name, title in _NAMES.items() if name in table}


def score_set(pictures: Sequence[Case], settings: Settings) -> dict[str, float]:
    """Score a set of pictures."""
    return mean_scores([score_case(case, segmented(case.scene, settings.segmentation), settings) for case in pictures])


def scene_reference(name: str) -> tuple[Scene, Array, shapely.Geometry]:
    """Return one of the scenes that come with OSM, the streets that it should show, and the ground that it covers."""
    scene, ways = scene_case(name)
    ground = segmented(scene, Segmentation()).covered
    return scene, clip_lines(open_streets(ways).geometry.to_numpy(), ground), ground


def _scene_scores(name: str) -> dict[str, float]:
    scene, reference, _ = scene_reference(name)
    return mean_scores([network_scores(detected_lines(segmented(scene, Segmentation()), Settings()), reference)])


def _seconds_per_km2(began: float, pictures: Sequence[Case]) -> dict[str, str]:
    km2 = sum(case.known.sum() for case in pictures) / 1e6
    return {"Core-seconds per km²": f"{(time.process_time() - began) / km2:.2f}"}


def _segmentation(pictures: Sequence[Case]) -> None:
    rows = {}
    for name, method in (
        ("`network` (default)", "network"),
        ("`region_merging`", "region_merging"),
        ("`patch`, learnt from each tile's OSM", "patch"),
    ):
        scores = []
        for case in pictures:
            settings = Settings(segmentation=Segmentation(method=method))
            if method == "patch":
                model = WORK / f"patch_{case.name}.safetensors"
                if not model.exists():
                    adapt_model(*scene_case(case.name), FineTuning(settings.segmentation), model)
                settings = Settings(segmentation=Segmentation(method=method, model=model))
            scores.append(score_case(case, segmented(case.scene, settings.segmentation), settings))
        segment = segmenter(settings.segmentation)
        segment(np.ascontiguousarray(case.picture.rgb[:64, :64]))
        began = time.process_time()
        segment(case.picture.rgb)
        rows[name] = _seconds_per_km2(began, [case])
        rows[name] = mean_scores(scores) | rows[name]
    print_table("Segmentation", rows)


def _later_stages(pictures: Sequence[Case]) -> None:
    probabilities, rows = [segmented(case.scene, Segmentation()) for case in pictures], {}
    for method in ("fast_marching", "thinning"):
        began = time.process_time()
        for probability in probabilities:
            extract_centerlines(probability, Centerline(method=method))
        seconds = _seconds_per_km2(began, pictures)
        rows[f"`{method}`"] = score_set(pictures, Settings(centerline=Centerline(method=method))) | seconds
    print_table("Centerline", rows)
    rows = {}
    for method in ("auto", "tensor_voting", "geodesic", "completion", "none"):
        graphs = [extract_centerlines(probability, Centerline()) for probability in probabilities]
        began = time.process_time()
        for graph, probability in zip(graphs, probabilities, strict=True):
            bridge_gaps(graph, probability, Gaps(method=method))
        seconds = _seconds_per_km2(began, pictures)
        rows[f"`{method}`"] = score_set(pictures, Settings(gaps=Gaps(method=method))) | seconds
    rows["The default, false roads kept"] = score_set(
        pictures, Settings(filters=Filters(island_m=0, confidence=0, car_parks=False))
    )
    print_table("Gap repair", rows)


def choose_gap_method() -> None:
    """Print the table that the default is chosen by, of training pictures that no network has learnt from."""
    sets = {name: list(cases(name)) for name in ("tuning", "dubai-tuning", "vegas")}
    rows = {}
    for method in ("auto", "tensor_voting", "geodesic", "completion", "none"):
        by_set = {name: score_set(pictures, Settings(gaps=Gaps(method=method))) for name, pictures in sets.items()}
        rows[f"`{method}`"] = dict(pd.DataFrame(by_set).mean(axis=1)) | {f"Q, {s}": by_set[s]["Q"] for s in sets}
    print_table("Gap repair, on held-out training pictures", rows)


def main() -> None:
    """Print the tables."""
    pictures = list(cases("massachusetts"))
    rows = {
        "Massachusetts": score_set(pictures, Settings()),
        "Dubai, city": score_set(list(cases("dubai_city")), Settings()),
        "Dubai, harbour": score_set(list(cases("dubai")), Settings()),
    }
    print_table("Detection", rows | {name.title(): _scene_scores(name) for name in ("somerville", "brig", "nairobi")})
    _later_stages(pictures)
    choose_gap_method()
    _segmentation(pictures)
