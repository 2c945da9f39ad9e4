"""Trains the two width models on surface labels, aligned samples and generated strips.

The thresholds and the shares here were set by hand.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
import shapely
import torch
from torch import Tensor, nn

from roadcore.arrays import Array
from roadcore.evaluation.scores import label_lines
from roadcore.geo import Grid, Window
from roadcore.segmentation.exporting import in_torch
from roadcore.settings import Settings
from roadcore.sources.imagery.rasters import detail_pixel_m
from roadcore.sources.imagery.scene import build_scene
from roadcore.training.augment import SKYLIGHT, recolour
from roadcore.training.datasets import Dataset, label_on, labelled_files, masks_of, read_picture
from roadcore.training.loop import bfloat16_if_quicker
from roadcore.training.strips import generated_strip
from roadcore.width import cross_section, ring_descriptor
from roadcore.width.distance_field import row_edges
from roadcore.width.kerb_network import CrossSectionNet, kerb_blueprint
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS, ROWS, Strips, cut_strips, image_strips, place_strips

_BATCH = 64
_SHORTEST_ROAD_M = 20
_STEADY_SHARE, _STEADY_M = 0.3, 0.5
"""A labelled edge is a kerb if the middle half of its rows span less than this share of its distance, plus this."""
_FARTHEST_KERB_M = 18
_SURE_SPREAD = 0.22
"""The model labels a road for itself only if the spread of its width is under this."""
_LEAST_DRAWS = 8
_LABELLED_SHARE, _GENERATED_SHARE, _SELF_LABELLED_SHARE = 0.45, 0.55, 0.15
"""How often strips of each kind are drawn, relative to each other."""
_MOST_GENERATED = 48_000
_SHADE_ODDS, _SHADE_ENDS_ODDS = 0.4, 0.25
_WIDENED_ODDS, _GUTTER_M, _WIDEST_LANE_M = 0.38, 0.5, 3.5


@dataclass(frozen=True)
class StripSet:
    """Strips, the distances to their right and left kerbs (NaN if unknown), and which road each is on."""

    rgb: Array
    kerbs: Array
    road: Array
    is_sharp: bool = False
    """Whether they are real, and cut from pixels as fine as a strip's."""


def labelled_strips(dataset: Dataset) -> StripSet:
    """Cut strips along a dataset's labels. Kerbs are known where a surface label has two steady edges."""
    parts, roads, masks = [], 0, masks_of(dataset)
    for files in labelled_files(dataset):
        if files.is_lines:
            continue
        has_kerbs = dataset.label == "surface"
        pixel_m = detail_pixel_m(dataset.pixel_size_m or ACROSS_M) if has_kerbs else 1.0
        picture = read_picture(files.image, pixel_size_m=dataset.pixel_size_m, resample_m=pixel_m)
        label = (label_on(masks[files.label], picture).road * 255).astype(np.uint8)
        lines = shapely.simplify(label_lines(label > 127, picture.grid), 1.2)
        lines = lines[shapely.length(lines) > _SHORTEST_ROAD_M]
        if has_kerbs:
            step_m, most = (2.0, 60) if pixel_m == ACROSS_M else (16.0, 20)
            strips = place_strips(lines, step_m, most)
            kerbs = _labelled_kerbs(strips, label, picture.grid)
        else:
            strips = place_strips(lines, step_m=30.0, most=6)
            kerbs = np.full((len(strips.line), 2), np.nan)
        scene = build_scene([picture.raster], Settings())
        parts += [(rgb, kerbs[indexes], strips.line[indexes] + roads) for indexes, rgb in image_strips(strips, scene)]
        roads += len(lines)
    empty = (np.empty((0, ROWS, COLUMNS, 3), np.uint8), np.empty((0, 2)), np.empty(0, int))
    rgb, kerbs, road = (np.concatenate(column) for column in zip(empty, *parts, strict=True))
    return StripSet(rgb, kerbs, road, is_sharp=(dataset.pixel_size_m or 1) <= ACROSS_M)


def _labelled_kerbs(strips: Strips, label: Array, grid: Grid) -> Array:
    """Return the distances to each strip's right and left kerb in a surface label: NaN unless both are steady."""
    kerbs = np.full((len(strips.line), 2), np.nan)
    for indexes, pixels in cut_strips(strips, grid, partial(_window, label)):
        edges = np.nan_to_num(np.stack(row_edges(pixels[..., 0]), 1), nan=99)  # (strip, side, row)
        low, middle, high = np.percentile(edges, (25, 50, 75), axis=2)
        steady = ((high - low < _STEADY_SHARE * middle + _STEADY_M) & (middle < _FARTHEST_KERB_M)).all(1)
        kerbs[indexes[steady]] = middle[steady]
    return kerbs


def _window(array: Array, window: Window) -> Array:
    row, col, height, width = window
    return cv2.warpAffine(
        array, np.array([[1.0, 0, -col], [0, 1, -row]]), (width, height), borderMode=cv2.BORDER_REPLICATE
    )


def generate(roadsides: Array, count: int) -> StripSet:
    """Generate strips between real roadsides."""
    rng = np.random.default_rng(0)
    rgb, kerbs = zip(*(generated_strip(roadsides, rng) for _ in range(count)), strict=True)
    return StripSet(np.stack(rgb), np.stack(kerbs), np.arange(count))


def self_labelled(net: CrossSectionNet, strips: StripSet) -> StripSet:
    """Label real strips with their whole road's width as the model sees it, which is surer than any one strip's."""
    forward = in_torch(kerb_blueprint(net))
    probabilities = np.concatenate([forward(rgb) for rgb in np.array_split(strips.rgb, len(strips.rgb) // 256 + 1)])
    kerbs = np.full((len(probabilities), 2), np.nan)
    for road in np.unique(strips.road):
        on = np.flatnonzero(strips.road == road)
        width, spread = cross_section.pooled_width(probabilities[on])
        if len(on) > 2 and spread < _SURE_SPREAD:
            shift = np.median(cross_section.middle_offsets(probabilities[on]))
            kerbs[on] = width / 2 - shift, width / 2 + shift
    return StripSet(strips.rgb, kerbs, strips.road)


def _drawing_list(strips: StripSet) -> Array:
    """List the labelled strips to draw from. Those of short roads are repeated, or long wide roads would be all."""
    known = np.flatnonzero(np.isfinite(strips.kerbs).all(1))
    roads = strips.road[known]
    on_same_road = np.bincount(roads)[roads]
    return np.repeat(known, np.ceil(_LEAST_DRAWS / on_same_road).astype(int))


def _varied(rgb: Array, kerbs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return a strip and its kerbs, at random flipped, stretched across, and moved off centre."""
    flip_across = rng.choice((-1, 1))
    scale = np.exp(rng.normal(0, 0.16))
    right_m, left_m = kerbs[::flip_across] * scale
    shift_m = np.clip(rng.normal(0, 0.8), -0.7 * left_m, 0.7 * right_m)  # the line stays on the road
    flip_along = rng.choice((-1, 1))
    stretch, middle = flip_across * scale, (COLUMNS - 1) / 2
    across = [stretch, 0, middle * (1 - stretch) + shift_m / ACROSS_M]
    along = [0, flip_along, (ROWS - 1) * (flip_along < 0)]
    varied = cv2.warpAffine(rgb, np.array([across, along]), (COLUMNS, ROWS), borderMode=cv2.BORDER_REFLECT)
    return varied, np.array([right_m - shift_m, left_m + shift_m])


def _widened(rgb: Array, kerbs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Add lanes to a real road, by mirroring its carriageway inside each kerb, and paint lines between them.

    The only sharp pictures with labels are of country lanes, from which a network learns that any white line is a kerb.
    """
    source_m, light, kerbs, inside_m = OFFSETS.copy(), np.ones(COLUMNS), kerbs.copy(), kerbs.sum() - 2 * _GUTTER_M
    for index, side in enumerate((-1, 1)):
        fold_m, added_m = kerbs[index] - _GUTTER_M, 2 * rng.uniform(0.25, 1) * min(inside_m, _WIDEST_LANE_M)
        past_m = side * OFFSETS - fold_m
        source_m[past_m > 0] = side * (fold_m + np.abs(past_m[past_m > 0] - added_m / 2) - added_m / 2)
        light[(past_m > 0) & (past_m < added_m)] = np.exp(rng.normal(0, 0.1))
        for line_m in rng.uniform(0, 0.75 * added_m, rng.integers(3)):
            light += rng.uniform(0.1, 0.6) * np.exp(-(((past_m - line_m) / 0.3) ** 2))
        kerbs[index] += added_m
    columns = np.rint((source_m - OFFSETS[0]) / ACROSS_M).astype(int).clip(0, COLUMNS - 1)
    return np.clip(rgb[:, columns] * light[:, None], 0, 255).astype(np.uint8), kerbs


def _in_shade(rgb: Array, kerbs: Array, rng: np.random.Generator) -> Array:
    """Lay a building's shadow along one side of a strip. Its edge runs with the road, as a kerb does."""
    side = rng.integers(2)
    outward_m = OFFSETS * (1 if side else -1)
    edge_m = (
        rng.triangular(-kerbs[1 - side] - 2, 0, kerbs[side] + 2)
        + rng.normal(0, 0.5) * np.linspace(-1, 1, ROWS)[:, None]
    )
    foot_m = max(kerbs[side], edge_m.max()) + rng.uniform(1, 18)
    inside_m = np.minimum(outward_m - edge_m, foot_m - outward_m)
    shade = np.clip(inside_m / rng.uniform(0.4, 1.6) + 0.5, 0, 1)
    if rng.random() < _SHADE_ENDS_ODDS:
        shade[: rng.integers(ROWS // 2)] = 0
    left = rng.uniform(0.18, 0.6) * SKYLIGHT ** rng.uniform(0, 1.5)
    return np.asarray(rgb + shade[..., None] * (rgb * (left - 1) + rng.uniform(0, 12)), np.float32)


def _batch(
    sets: Sequence[StripSet], known: Sequence[Array], shares: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    images, kerbs = np.empty((_BATCH, ROWS, COLUMNS, 3), np.float32), np.empty((_BATCH, 2))
    for slot, which in enumerate(rng.choice(len(sets), _BATCH, p=shares / shares.sum())):
        index = known[which][rng.integers(len(known[which]))]
        strip = sets[which].rgb[index], sets[which].kerbs[index]
        if sets[which].is_sharp and strip[1].min() > 2 * _GUTTER_M and rng.random() < _WIDENED_ODDS:
            strip = _widened(*strip, rng)
        images[slot], kerbs[slot] = _varied(*strip, rng)
        if rng.random() < _SHADE_ODDS:
            images[slot] = _in_shade(images[slot], kerbs[slot], rng)
    for group in images.reshape(-1, 4 * ROWS, COLUMNS, 3):
        group[:] = recolour(group, rng, 0.7)
    return images, kerbs


def _kerb_loss(net: nn.Module, images: Array, kerbs: Array) -> Tensor:
    """Return the cross-entropy against a bell around each true kerb, which is wider for a kerb further off."""
    kerbs = kerbs[..., None]
    blur_m = 0.25 + 0.02 * kerbs
    bell = np.exp(-(((cross_section.EDGES - kerbs.clip(0, 23)) / blur_m) ** 2) / 2)
    truth = torch.from_numpy(bell / bell.sum(-1, keepdims=True)).float()
    with bfloat16_if_quicker():
        logits = net(torch.from_numpy(images).permute(0, 3, 1, 2))
    return nn.functional.cross_entropy(logits.flatten(0, 1), truth.flatten(0, 1))


def _class_loss(net: nn.Module, images: Array, kerbs: Array) -> Tensor:
    truth = torch.from_numpy(ring_descriptor.width_class(kerbs.sum(1)))
    logits = net(torch.from_numpy(ring_descriptor.describe(images)))
    return nn.functional.cross_entropy(logits, truth)


def fit_width_model(
    net: nn.Module,
    sets: Sequence[StripSet],
    shares: Sequence[float],
    steps: int,
    progress: Callable[[float, float], None],
) -> nn.Module:
    """Train a cross-section network, or else a ring descriptor network, on the strips whose kerbs are known."""
    known = [_drawing_list(strips) for strips in sets]
    odds = np.array([share if len(indexes) else 0.0 for share, indexes in zip(shares, known, strict=True)])
    rng = np.random.default_rng(steps)
    loss_of = _kerb_loss if isinstance(net, CrossSectionNet) else _class_loss
    optimiser = torch.optim.AdamW(net.train().parameters(), weight_decay=0.02)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps + 3, pct_start=0.1)
    for step in range(steps):
        images, kerbs = _batch(sets, known, odds, rng)
        loss = loss_of(net, images, kerbs)
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimiser.step()
        rates.step()
        progress(step / steps, loss.item())
    return net.eval()


def train_width_model(
    net: nn.Module, labelled: Sequence[StripSet], steps: int, progress: Callable[[float, float], None]
) -> nn.Module:
    """Train on labelled and generated strips; then, for a cross-section network, also on its own surest labels."""
    measured = [strips for strips in labelled if np.isfinite(strips.kerbs).any()]
    unmeasured = [strips for strips in labelled if len(strips.rgb) and not np.isfinite(strips.kerbs).any()]
    roadsides = np.concatenate([strips.rgb[:: 6 if np.isfinite(strips.kerbs).any() else 1] for strips in labelled])
    weights = np.array([len(strips.rgb) ** 0.25 for strips in measured])
    sets = [*measured, generate(roadsides, min(_MOST_GENERATED, 4 * steps))]
    shares = [*(_LABELLED_SHARE * weights / max(weights.sum(), 1)), _GENERATED_SHARE]
    if not (unmeasured and isinstance(net, CrossSectionNet)):
        return fit_width_model(net, sets, shares, steps, progress)
    fit_width_model(net, sets, shares, steps // 2, lambda done, loss: progress(done / 2, loss))
    sets += [self_labelled(net, strips) for strips in unmeasured]
    shares += [_SELF_LABELLED_SHARE / len(unmeasured)] * len(unmeasured)
    return fit_width_model(net, sets, shares, steps // 2 + 1, lambda done, loss: progress(0.5 + done / 2, loss))
