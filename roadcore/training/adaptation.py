"""Teaches the model a place from that place's own labels (after Manandhar et al. 2019).

The ground is split into two folds. A copy of the model learns each, and is judged on the other, so that all of the
ground both teaches and judges. What is kept is the mean of the two copies' weights (Wortsman et al. 2022).
"""

import copy
import math
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import geopandas as gpd
import numpy as np
import shapely
import torch
from affine import Affine
from scipy.cluster.vq import kmeans, vq
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, distance_to, optional
from roadcore.config import sections
from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.notes import warn
from roadcore.parallel import mapping_with
from roadcore.probability import LINE
from roadcore.segmentation.devices import chosen_device
from roadcore.segmentation.exporting import in_torch
from roadcore.segmentation.inference import RoadFinder, padded_for_network
from roadcore.segmentation.network import RoadNet, load_network, road_blueprint
from roadcore.segmentation.weights import BLIND, SHIPPED_MODEL, plots_learnt, save_weights
from roadcore.settings import Adaptation, Rasters, Segmentation, SourceSettings
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.maps.read import map_bounds, read_map
from roadcore.sources.values import RasterLike, VectorLike, raster_source, vector_source
from roadcore.text import listed
from roadcore.training.augment import CropSampler
from roadcore.training.examples import Example, from_lines
from roadcore.training.fine_tuning import AdaptationResult, FineTuning
from roadcore.training.judging import Score, objection
from roadcore.training.loop import Schedule, fit
from roadcore.training.patches import train_patches
from roadcore.training.windows import LABELS, PLOTS_FOLD, LabelledWindow, labelled_windows

_FOLDS = (0, 1)
_FEWEST_KM = 0.75
"""In each fold."""
_STEPS_PER_KM = 25
_LINE_PX_PER_KM = 900
"""A drawn line has fewer pixels than metres, as it steps diagonally."""
_SCHEDULE = Schedule(minutes=math.inf, rate=6e-4, batch=6, frozen_blocks=3, optimiser="muon", fine_tunes=True)
_CROP_PX, _AUGMENTATION = 128, 0.35
_KINDS_OF_GROUND = 4
_REACH_PX = 16
"""How far off a street still shapes a pixel's labels."""
_DISAGREE = (
    "Hardly any mapped street lies on a road in the imagery, so the model was not adapted. "
    "Check in preview.png that the map and the imagery line up."
)


class _Restraint(NamedTuple):
    """One way to hold a trained model back. Each is judged, and the best is kept."""

    share: float
    """How far its weights go from the starting ones. Half of the way keeps more of the original training."""
    caution: float
    """By how much its log-odds of a line are lowered. Labels of roads that hardly show teach a model to guess."""

    def of(self, start: RoadNet, trained: RoadNet) -> RoadNet:
        net = _between(start, trained, self.share)
        net.state_dict()["head.bias"][LINE] -= self.caution
        return net


_RESTRAINTS = (_Restraint(1, 0), _Restraint(1, 2), _Restraint(0.5, 0), _Restraint(0.5, 1.5))


def adapt(
    imagery: RasterLike,
    osm: VectorLike,
    out: str | Path,
    *,
    transform: Affine | None = None,
    crs: Any = None,
    method: str = "network",
    labels: gpd.GeoDataFrame | None = None,
    **options: Any,
) -> Path | None:
    """Teach a model a place from that place's own map (after Manandhar et al. 2019).

    Such a model finds more roads, but is no witness to the map, so figures that rest on it are `check` at best.

    Args:
        imagery: As for `segment`.
        osm: The map: a file, a GeoDataFrame or an OSMnx graph.
        out: The `.safetensors` file to write.
        transform: For an array, the affine transform from its pixels to the map.
        crs: The CRS of an array, or of a file that names none.
        method: `network` fine-tunes our own. `patch` trains the paper's classifier of patches.
        labels: Shapes on the imagery that overrule the map, with a column `label`: `street` and `no street` for lines,
            and `checked plot` for a polygon that has no streets but those given here.
        options: The [settings](settings.md) of `adaptation`, `segmentation` and `rasters`, such as `steps`.

    Returns:
        What to give `segment` as its `model`: `out`, or None if the model got no better on ground that it was not
        taught.
    """
    budget, segmentation, rasters = sections(options | {"method": method}, Adaptation, Segmentation, Rasters)
    if segmentation.is_onnx or segmentation.method == "region_merging":
        raise InputError("Only roadcore's own networks can be trained. Leave out the model and the method.")
    source, rasters = raster_source(imagery, transform, crs, rasters)
    scene = open_scene(source, SourceSettings(rasters=rasters))
    ways = read_map(vector_source(osm), map_bounds(None, scene.grid)).ways.to_crs(scene.grid.crs)
    if labels is not None and not optional(labels, "label").isin(LABELS).all():
        raise InputError(f"Each row of the labels needs a `label` that is one of: {listed(LABELS)}.")
    tuning = FineTuning(segmentation, budget, reviewed=None if labels is None else labels.to_crs(scene.grid.crs))
    with tempfile.TemporaryDirectory() as folder:
        outcome = adapt_model(scene, ways, tuning, model := Path(folder, "model"))
        if outcome.warning:
            warn(outcome.warning)
        return Path(shutil.copyfile(model, out)) if outcome.kept else None


def adapt_model(scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, out: Path) -> AdaptationResult:
    """Fine-tune on the ways, which are in the scene's CRS, and write the model to `out` if it is judged better."""
    began, start = time.monotonic(), tuning.segmentation.model or SHIPPED_MODEL
    plots = _plots(scene, tuning)
    samples = _windows(scene, ways, tuning, plots)
    km = [sum((own.centre & own.in_view & (own.fold == k)).sum() for own in samples) / _LINE_PX_PER_KM for k in _FOLDS]
    if tuning.segmentation.method == "patch":
        if not (examples := _examples(samples, None)):
            raise InputError("The patch method learns from OSM, and no street lies on the imagery. Use another method.")
        save_weights(out, train_patches(examples, 4 * tuning.budget.most_steps).state_dict(), "patch")
        return AdaptationResult(kept=True, street_km=round(sum(km), 1))
    if min(km) < _FEWEST_KM:
        return AdaptationResult(kept=False, reason=f"only {sum(km):.1f} km of mapped streets lie on the imagery")

    steps = max(min(tuning.budget.most_steps, int(_STEPS_PER_KM * sum(km))) // len(_FOLDS), 1)
    starts = [load_network(start, blind=fold != PLOTS_FOLD) for fold in _FOLDS]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # so that sums are added up in one order, on any number of cores
    try:
        with ThreadPoolExecutor(min(threads, len(_FOLDS))) as pool:
            tried = list(pool.map(lambda k: _learn(starts[k], samples, k, steps, tuning.budget.seed), _FOLDS))
    finally:
        torch.set_num_threads(threads)

    before = [Score.of(sample, sample.before[..., 0]) for sample in samples]
    scores = {
        way: [Score.total(list(both)) for both in zip(*(own[way][1] for own in tried), strict=True)]
        for way in _RESTRAINTS
    }
    objections = {way: objection(before, own) for way, own in scores.items()}
    best = max(scores, key=lambda way: (not objections[way], Score.total(scores[way]).quality))
    old, new = Score.total(before), Score.total(scores[best])
    outcome = AdaptationResult(
        kept=not objections[best],
        reason=objections[best],
        warning=_DISAGREE if old.is_chance and new.is_chance else None,
        **_figures(old, "before"),
        **_figures(new, "after"),
        steps=steps * len(_FOLDS),
        street_km=round(sum(km), 1),
    )
    if outcome.kept:
        one, other = nets = [own[best][0] for own in tried]
        state, about = _between(one, other, 0.5).state_dict(), dict[str, Any]()
        if not plots.is_empty:
            state |= {BLIND + name: value for name, value in nets[1 - PLOTS_FOLD].state_dict().items()}
            about["plots"] = project(plots, scene.grid.crs, WGS84).wkt
        save_weights(out, state, "roadnet", adapted=outcome.model_dump(exclude_none=True), **about)
    return outcome.model_copy(update={"seconds": round(time.monotonic() - began)})


def judge_model(
    scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, adapted: Path | None
) -> tuple[float, float | None]:
    """Return the quality of the starting model against today's labels, and that of any adapted one."""
    samples = _windows(scene, ways, tuning, shapely.Polygon())
    before = Score.total([Score.of(sample, sample.before[..., 0]) for sample in samples]).quality
    if adapted is None:
        return before, None
    segment = RoadFinder(tuning.segmentation.model_copy(update={"model": adapted}))
    return before, Score.total([Score.of(sample, segment(sample.rgb)[..., 0]) for sample in samples]).quality


def _windows(scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, plots: BaseGeometry) -> list[LabelledWindow]:
    with mapping_with(None):  # their probability is in memory, and no cache's or cluster's
        return labelled_windows(scene, ways, tuning, plots)


def _plots(scene: Scene, tuning: FineTuning) -> BaseGeometry:
    """Return the audit's plots, and those of this place that the starting model has learnt."""
    learnt = plots_learnt(tuning.segmentation.model or SHIPPED_MODEL, scene.grid)
    if (reviewed := tuning.reviewed) is None:
        return learnt
    return shapely.union_all([learnt, *reviewed.geometry[reviewed["label"].isin(["plot", "checked plot"])]])


def _figures(score: Score, when: str) -> dict[str, Any]:
    shares = {"quality": score.quality, "found": score.found / score.mapped, "unmapped": score.unmapped / score.mapped}
    return {f"{name}_{when}": round(share, 4) for name, share in shares.items()}


def _learn(
    start: RoadNet, samples: list[LabelledWindow], fold: int, steps: int, seed: int
) -> dict[_Restraint, tuple[RoadNet, list[Score]]]:
    """Train on one fold. Return the model under each restraint, with its score on the other fold in each window."""
    groups = _by_kind_of_ground(_examples(samples, fold))
    shares = [math.sqrt(sum(len(example.on_road) for example in group)) for group in groups]
    sampler = CropSampler(groups, shares, side=_CROP_PX, strength=_AUGMENTATION, seed=len(_FOLDS) * seed + fold)
    trained, _ = fit(copy.deepcopy(start), sampler, replace(_SCHEDULE, steps=steps))
    nets = {way: way.of(start, trained) for way in _RESTRAINTS}
    return {way: (net, _scores(net, samples, 1 - fold)) for way, net in nets.items()}


def _scores(net: RoadNet, samples: list[LabelledWindow], fold: int) -> list[Score]:
    forward = in_torch(road_blueprint(net), chosen_device())

    def score(sample: LabelledWindow, among: Mask) -> Score:
        height, width = among.shape
        return Score.of(sample, forward(padded_for_network(sample.rgb)[None])[0, 0, :height, :width], among)

    return [score(own, own.fold == fold) if (own.fold == fold).any() else Score.total([]) for own in samples]


def _between(one: RoadNet, other: RoadNet, share: float) -> RoadNet:
    """Return the network whose weights lie a share of the way from one's to the other's."""
    net = copy.deepcopy(one).eval()
    for own, theirs in zip(net.state_dict().values(), other.state_dict().values(), strict=True):
        if own.is_floating_point():
            own.lerp_(theirs, share)
    return net


def _examples(samples: list[LabelledWindow], fold: int | None) -> list[Example]:
    """Teach the line head from the labels. The surface head, of which they know nothing, is held to what it was."""
    examples = []
    for sample in samples:
        taught = sample.in_view & (fold is None or sample.fold == fold)
        if (sample.centre & taught).any():
            example = from_lines(
                sample.rgb, sample.centre & (distance_to(taught) <= _REACH_PX), taught & ~sample.suspect
            )
            targets = example.targets.copy()
            targets[..., 2], targets[..., 3] = sample.before[..., 1] * 255, targets[..., 1] // 2
            examples.append(replace(example, targets=targets, on_road=_in_dispute(example, sample)))
    return examples


def _in_dispute(example: Example, sample: LabelledWindow) -> Array:
    """List places for crops: on the streets, twice on those that the model misses, and where it sees what is none."""
    line, (rows, columns) = sample.before[..., 0], example.on_road.T
    missed = example.on_road[cv2.dilate(line, np.ones((7, 7), np.uint8))[rows, columns] < 0.5]
    false = np.argwhere((line > 0.5) & (example.targets[..., 1] == 255) & (distance_to(sample.centre) > 8))[::50]
    return np.concatenate([example.on_road, missed, false])


def _by_kind_of_ground(examples: list[Example]) -> list[list[Example]]:
    """Group windows by their colours and their streets' colour, so that a rare kind is not drowned by a common one."""
    looks = np.array(
        [np.r_[own.pixels[*own.anywhere.T, :3].mean(0), own.pixels[*own.on_road.T, :3].mean(0)] for own in examples]
    )
    centres, _ = kmeans(looks, min(_KINDS_OF_GROUND, len(looks)), seed=0)
    kinds, _ = vq(looks, centres)
    return [[examples[index] for index in np.flatnonzero(kinds == kind)] for kind in np.unique(kinds)]
