"""Teaches the model a place from that place's own map (after Manandhar et al. 2019)."""

import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import torch
from affine import Affine
from skimage.morphology import skeletonize
from torch import nn

from roadcore.arrays import Array, Mask, distance_to, is_in_the_open
from roadcore.config import sections
from roadcore.conflation.alignment import scene_offset
from roadcore.errors import InputError
from roadcore.evaluation.scores import quality
from roadcore.geo import Window
from roadcore.graph.polylines import stations
from roadcore.notes import warn
from roadcore.probability import OPEN, ArrayTile, RoadProbability
from roadcore.segmentation.cloud import cloud_mask
from roadcore.segmentation.devices import chosen_device
from roadcore.segmentation.exporting import in_torch
from roadcore.segmentation.inference import RoadFinder
from roadcore.segmentation.network import RoadNet, load_network, road_blueprint
from roadcore.segmentation.patch_network import cut_patches, patch_logits, patch_network
from roadcore.segmentation.weights import SHIPPED_MODEL, save_weights
from roadcore.settings import Adaptation, Rasters, Segmentation, SourceSettings
from roadcore.sources.imagery.scene import Pixels, Scene, open_scene
from roadcore.sources.maps.read import map_bounds, read_map
from roadcore.sources.maps.ways import is_street
from roadcore.sources.values import RasterLike, VectorLike, raster_source, vector_source
from roadcore.training import fine_tuning
from roadcore.training.augment import CropSampler
from roadcore.training.examples import Example, from_lines
from roadcore.training.fine_tuning import AdaptationResult, FineTuning, Validation
from roadcore.training.loop import Schedule, fit
from roadcore.training.samples import MapLabels

_WINDOW_PX, _BLOCK_PX = 768, 192
_MOST_WINDOWS = 16
_FEWEST_KM = 2.0
_STEPS_PER_KM = 25
_LINE_PX_PER_KM = 900
"""A drawn line has fewer pixels than metres, as it steps diagonally."""
_MATCH_M = 4
_TRIAL_MARGIN_PX, _STRIDE_PX = 32, 16
_DISAGREE = (
    "Hardly any mapped street lies on a road in the imagery, so the model was not adapted. "
    "Check in preview.png that the map and the imagery line up."
)
# These were set by hand.
_LEAST_KNOWN = 0.9
_LEAST_ROAD = 0.25
"""A patch is road if at least this share of it lies on the line's band."""
_PER_CLASS = 64
_RATE = 2e-3


@dataclass(frozen=True)
class _Sample:
    rgb: Array
    centre: Mask
    known: Mask
    held_out: Mask
    before: Array
    """The starting model's line and surface probability."""


class _Trials:
    """Scores the model part-way through its training, with one look at the held-out blocks alone."""

    def __init__(self, samples: list[_Sample], start: RoadNet) -> None:
        self._blocks = [block for sample in samples for block in _held_out_blocks(sample)]
        self._before, self._due = self._score(start), list(fine_tuning.TRIALS)
        self.has_given_up = False

    def show_no_gain(self, done: float, net: RoadNet) -> bool:
        """Tell whether training should stop at this share of its length."""
        if self._due and done >= self._due[0].share_done:
            self.has_given_up = self._score(net) < self._before + self._due.pop(0).least_gain
        return self.has_given_up

    def _score(self, net: RoadNet) -> float:
        forward = in_torch(road_blueprint(net), chosen_device())
        return _quality(self._blocks, [forward(block.rgb[None])[0].transpose(1, 2, 0) for block in self._blocks])


def _held_out_blocks(sample: _Sample) -> Iterator[_Sample]:
    """Cut out each held-out block, with a margin, to sides that the network takes."""
    height, width = (side - side % _STRIDE_PX for side in sample.known.shape)
    for row, col in _BLOCK_PX * np.argwhere(sample.held_out[:height:_BLOCK_PX, :width:_BLOCK_PX]):
        block = Window(row, col, _BLOCK_PX, _BLOCK_PX).grown(_TRIAL_MARGIN_PX).meet(Window(0, 0, height, width))
        yield _Sample(*(plane[block.within(Window(0, 0, height, width))] for plane in vars(sample).values()))


def adapt(
    imagery: RasterLike,
    osm: VectorLike,
    out: str | Path,
    *,
    transform: Affine | None = None,
    crs: Any = None,
    method: str = "network",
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
        options: The [settings](settings.md) of `adaptation`, `segmentation` and `rasters`, such as `budget_s`.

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
    with tempfile.TemporaryDirectory() as folder:
        outcome = adapt_model(scene, ways, FineTuning(segmentation, budget), model := Path(folder, "model"))
        if outcome.warning:
            warn(outcome.warning)
        return Path(shutil.copyfile(model, out)) if outcome.kept else None


def adapt_model(scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, out: Path) -> AdaptationResult:
    """Fine-tune on the map, and write the model to `out` if it does better on blocks that it was not taught.

    The ways are in the scene's CRS. One 192 m block in seven is held out, by its place on the grid. At most 16 windows
    of 768 m are used, so the cost does not grow with the scene.
    """
    began = time.monotonic()
    start = tuning.segmentation.model or SHIPPED_MODEL
    samples = _samples(scene, ways, tuning, RoadFinder(start, tuning.segmentation))
    km = sum(int((sample.centre & sample.known).sum()) for sample in samples) / _LINE_PX_PER_KM
    examples = [example for example in map(_example, samples) if len(example.on_road)]
    if tuning.segmentation.method == "patch":
        if not examples:
            raise InputError("The patch method learns from OSM, and no street lies on the imagery. Use another method.")
        save_weights(out, train_patches(examples, 4 * tuning.budget.steps).state_dict(), "patch")
        return AdaptationResult(kept=True, street_km=round(km, 1))
    if km < _FEWEST_KM or not any((s.centre & s.known & s.held_out).any() for s in samples):
        return AdaptationResult(kept=False, reason=f"only {km:.1f} km of mapped streets lie on the imagery")

    sampler = CropSampler([examples], [1], side=160, strength=0.35, seed=0)
    most_steps = min(tuning.budget.steps, int(_STEPS_PER_KM * km))
    schedule = Schedule(tuning.budget.budget_s / 60, most_steps, rate=1.2e-3, batch=8, fine_tunes=True)
    net = load_network(start)
    trials = _Trials(samples, net)
    tuned, steps = fit(net, sampler, schedule, gives_up=trials.show_no_gain)
    save_weights(out, tuned.state_dict(), "roadnet")
    validation = _validation(samples, None if trials.has_given_up else out, tuning)
    outcome = AdaptationResult(
        kept=validation.is_won,
        reason="training was stopped early, as it gained nothing" if trials.has_given_up else None,
        warning=_DISAGREE if validation.is_void else None,
        quality_before=validation.before,
        quality_after=validation.after,
        steps=steps,
        street_km=round(km, 1),
        seconds=round(time.monotonic() - began),
    )
    if outcome.kept:
        save_weights(out, tuned.state_dict(), "roadnet", adapted=outcome.model_dump(exclude_none=True))
    else:
        out.unlink()
    return outcome


def judge_model(scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, adapted: Path | None) -> Validation:
    """Score the starting model, and one adapted earlier on the same grid, against a map's held-out blocks.

    Nothing is trained. The ways are in the scene's CRS. With no `adapted` file, only the starting model is scored.
    """
    start = tuning.segmentation.model or SHIPPED_MODEL
    samples = _samples(scene, ways, tuning, RoadFinder(start, tuning.segmentation))
    return _validation(samples, adapted, tuning)


def _validation(samples: list[_Sample], adapted: Path | None, tuning: FineTuning) -> Validation:
    before = _quality(samples, [sample.before for sample in samples])
    if adapted is None:
        return Validation(before=before)
    segment = RoadFinder(adapted, tuning.segmentation)
    return Validation(before=before, after=_quality(samples, [segment(sample.rgb) for sample in samples]))


def _samples(scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, segment: RoadFinder) -> list[_Sample]:
    """Label the windows that hold the most street, after moving the map by its offset from them."""
    grid = scene.grid.model_copy(update={"tile_px": _WINDOW_PX})
    lines = ways.geometry.to_numpy()[is_street(ways, tuning.rules) & is_in_the_open(ways)]
    cells = (grid.to_pixel(stations(lines, 20).xy) // _WINDOW_PX).astype(int)
    cells, counts = np.unique(cells, axis=0, return_counts=True)
    order = np.argsort(-counts * np.random.default_rng(0).uniform(0.3, 1, len(counts)))
    windows, planes = dict[Window, Pixels](), {}
    for col, row in cells[order].tolist():
        window = Window(row * _WINDOW_PX, col * _WINDOW_PX, _WINDOW_PX, _WINDOW_PX).meet(grid.whole)
        if (
            len(windows) < _MOST_WINDOWS
            and min(window[2:]) >= 48
            and (pixels := scene.read(window)).valid.mean() > 0.05
        ):
            pixels = replace(pixels, valid=pixels.valid & ~cloud_mask(pixels.rgb, pixels.valid))
            windows[window] = pixels
            planes[window] = np.dstack([segment(pixels.rgb) * 255, pixels.valid * OPEN]).astype(np.uint8)
    probability = RoadProbability.of_tiles(grid, {own: ArrayTile(planes[own], windows[own].rgb) for own in windows})
    offset = scene_offset(lines, probability) if tuning.align else (0.0, 0.0)
    labels = MapLabels.of(
        ways.set_geometry(shapely.transform(ways.geometry.to_numpy(), lambda xy: xy + offset)), tuning.rules
    )
    samples = []
    for window, pixels in windows.items():
        before = planes[window][..., :2] / np.float32(255)
        centre, doubtful = labels.draw(grid, window, before[..., 0])
        rows, cols = (np.indices(centre.shape) + np.array(window[:2])[:, None, None]) // _BLOCK_PX
        samples.append(_Sample(pixels.rgb, centre, pixels.valid & ~doubtful, (rows * 3 + cols) % 7 == 3, before))
    return samples


def _example(sample: _Sample) -> Example:
    """Teach the line head from the map. The surface head, of which the map knows nothing, is held to what it was."""
    example = from_lines(sample.rgb, sample.centre, sample.known & ~sample.held_out)
    targets = example.targets.copy()
    targets[..., 2], targets[..., 3] = sample.before[..., 1] * 255, targets[..., 1] // 2
    return replace(example, targets=targets)


def _quality(samples: list[_Sample], probabilities: list[Array]) -> float:
    """Return the quality, within 4 m, of the thinned prediction on the held-out blocks."""
    totals = np.zeros(4)
    for sample, probability in zip(samples, probabilities, strict=True):
        judged, found = sample.held_out & sample.known, skeletonize(probability[..., 0] > 0.5)
        complete, correct = (
            distance_to(found)[sample.centre & judged] <= _MATCH_M,
            distance_to(sample.centre)[found & judged] <= _MATCH_M,
        )
        totals += complete.sum(), len(complete), correct.sum(), len(correct)
    completeness, correctness = totals[::2] / np.maximum(totals[1::2], 1)
    return round(quality(float(completeness), float(correctness)), 4)


def train_patches(examples: Sequence[Example], steps: int) -> nn.Sequential:
    """Train on equal numbers of road patches and patches with no road at all."""
    rng = np.random.default_rng(0)
    road, other = [], []
    for example in examples:
        patches = cut_patches(example.pixels[..., :3])
        shares = cut_patches(example.targets[..., :2]).mean((3, 4)) / 255
        road_share, known_share = np.moveaxis(shares, -1, 0)
        known = known_share > _LEAST_KNOWN
        road.append(patches[known & (road_share >= _LEAST_ROAD)])
        other.append(patches[known & (road_share == 0)])
    classes = [np.concatenate(other), np.concatenate(road)]
    torch.manual_seed(0)
    net = patch_network()
    optimiser = torch.optim.Adam(net.parameters(), _RATE)
    truth = torch.arange(2).repeat_interleave(_PER_CLASS)
    for _ in range(steps):
        batch = np.concatenate([patches[rng.integers(len(patches), size=_PER_CLASS)] for patches in classes])
        turned = np.rot90(batch, int(rng.integers(4)), (2, 3))
        loss = nn.functional.cross_entropy(patch_logits(net, turned), truth)
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    return net.eval()
