"""Trains the two width models on surface labels, aligned samples and generated strips."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import shapely
import torch
from torch import nn

from roadcore.arrays import Array
from roadcore.metrics.lines import label_lines
from roadcore.settings import Settings
from roadcore.sources.imagery.pictures import read_label, read_picture
from roadcore.sources.imagery.scene import build_scene
from roadcore.synthetic.strips import generated_strip
from roadcore.training.augment import recolour
from roadcore.training.datasets import Dataset, labelled_files
from roadcore.width import cross_section, ring_descriptor
from roadcore.width.distance_field import row_edges
from roadcore.width.strips import ACROSS_M, COLUMNS, ROWS, cut_strips, image_strips, place_strips

_BATCH = 64


@dataclass(frozen=True)
class StripSet:
    """Strips, the distances to their right and left kerbs (NaN if unknown), and which road each is on."""

    rgb: Array
    kerbs: Array
    road: Array


def labelled_strips(dataset: Dataset) -> StripSet:
    """Cut strips along a dataset's labels. Kerbs are known where a surface label has two steady edges."""
    parts, roads = [], 0
    for files in labelled_files(dataset):
        if files.is_lines:
            continue
        fine = dataset.label == "surface" and (dataset.pixel_size_m or 0.5) < 0.8
        picture = read_picture(files.image, pixel_size_m=dataset.pixel_size_m, resample_m=ACROSS_M if fine else 1.0)
        label = (read_label(files.label, picture) * 255).astype(np.uint8)
        lines = shapely.simplify(label_lines(label > 127, picture.grid), 1.2)
        lines = lines[shapely.length(lines) > 20]
        strips = place_strips(lines, *((2.0, 60) if fine else (16.0, 20) if dataset.label == "surface" else (30.0, 6)))
        kerbs = np.full((len(strips.line), 2), np.nan)
        if dataset.label == "surface":
            for indexes, pixels in cut_strips(strips, picture.grid, lambda w, a=label: _window(a, w)):  # type: ignore[misc]
                edges = np.nan_to_num(np.stack(row_edges(pixels[..., 0]), 1), nan=99)
                low, middle, high = np.percentile(edges, (25, 50, 75), axis=2)
                steady = ((high - low < 0.3 * middle + 0.5) & (middle < 18)).all(1)
                kerbs[indexes[steady]] = middle[steady]
        scene = build_scene([picture.raster], Settings())
        parts += [(rgb, kerbs[indexes], strips.line[indexes] + roads) for indexes, rgb in image_strips(strips, scene)]
        roads += len(lines)
    empty = (np.empty((0, ROWS, COLUMNS, 3), np.uint8), np.empty((0, 2)), np.empty(0, int))
    return StripSet(*(np.concatenate(column) for column in zip(empty, *parts, strict=True)))


def _window(array: Array, window: tuple[int, int, int, int]) -> Array:
    row, col, height, width = window
    return cv2.warpAffine(
        array, np.array([[1.0, 0, -col], [0, 1, -row]]), (width, height), borderMode=cv2.BORDER_REPLICATE
    )


def generate(roadsides: Array, count: int) -> StripSet:
    """Generate strips between real roadsides."""
    rng = np.random.default_rng(0)
    rgb, kerbs = zip(*(generated_strip(roadsides, rng) for _ in range(count)), strict=True)
    return StripSet(np.stack(rgb), np.stack(kerbs), np.arange(count))


def self_labelled(net: nn.Module, strips: StripSet) -> StripSet:
    """Label real strips with their whole road's width as the model sees it, which is surer than any one strip's."""
    chances = np.concatenate(
        [cross_section.kerb_chances(rgb, net.eval()) for rgb in np.array_split(strips.rgb, len(strips.rgb) // 256 + 1)]
    )
    kerbs = np.full((len(chances), 2), np.nan)
    for road in np.unique(strips.road):
        on = np.flatnonzero(strips.road == road)
        width, spread = cross_section.pooled_width(chances[on])
        if len(on) > 2 and spread < 0.22:
            shift = np.median(np.diff(chances[on] @ cross_section.EDGES, axis=1)) / 2
            kerbs[on] = width / 2 - shift, width / 2 + shift
    return StripSet(strips.rgb, kerbs, strips.road)


def _drawing_list(strips: StripSet) -> Array:
    """List the labelled strips to draw from. Those of short roads are repeated, or long wide roads would be all."""
    known = np.flatnonzero(np.isfinite(strips.kerbs).all(1))
    return np.repeat(known, np.ceil(8 / np.bincount(strips.road[known])[strips.road[known]]).astype(int))


def _batch(
    sets: Sequence[StripSet], known: Sequence[Array], shares: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    images, kerbs = np.empty((_BATCH, ROWS, COLUMNS, 3), np.float32), np.empty((_BATCH, 2))
    for slot, which in enumerate(rng.choice(len(sets), _BATCH, p=shares / shares.sum())):
        index = known[which][rng.integers(len(known[which]))]
        flip, scale = rng.choice((-1, 1)), np.exp(rng.normal(0, 0.16))
        edges = sets[which].kerbs[index][::flip] * scale
        shift = np.clip(rng.normal(0, 0.8), 0.6 - edges[1], edges[0] - 0.6)
        middle, up = (COLUMNS - 1) / 2, rng.choice((-1, 1))
        matrix = np.array(
            [[flip * scale, 0, middle * (1 - flip * scale) + shift / ACROSS_M], [0, up, (ROWS - 1) * (up < 0)]]
        )
        images[slot] = cv2.warpAffine(sets[which].rgb[index], matrix, (COLUMNS, ROWS), borderMode=cv2.BORDER_REFLECT)
        kerbs[slot] = edges + np.array([-shift, shift])
    for group in images.reshape(-1, 4 * ROWS, COLUMNS, 3):
        group[:] = recolour(group, rng, 0.7)
    return images, kerbs


def fit_width_model(
    net: nn.Module,
    sets: Sequence[StripSet],
    shares: Sequence[float],
    steps: int,
    progress: Callable[[float, float], None],
) -> nn.Module:
    """Train a cross-section network, or else a ring descriptor network, on the strips whose kerbs are known."""
    known = [_drawing_list(strips) for strips in sets]
    odds, rng = (
        np.array([share * bool(len(k)) for share, k in zip(shares, known, strict=True)]),
        np.random.default_rng(steps),
    )
    optimiser = torch.optim.AdamW(net.train().parameters(), weight_decay=0.02)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps + 3, pct_start=0.1)
    for step in range(steps):
        images, kerbs = _batch(sets, known, odds, rng)
        if isinstance(net, cross_section.CrossSectionNet):
            near = np.exp(
                -(((cross_section.EDGES - kerbs[..., None].clip(0, 23)) / (0.25 + 0.02 * kerbs[..., None])) ** 2) / 2
            )
            truth = torch.from_numpy(near / near.sum(-1, keepdims=True)).float().flatten(0, 1)
            logits = net(torch.from_numpy(images).permute(0, 3, 1, 2)).flatten(0, 1)
        else:
            truth = torch.from_numpy(ring_descriptor.width_class(kerbs.sum(1)))
            logits = net(torch.from_numpy(ring_descriptor.describe(images)))
        loss = nn.functional.cross_entropy(logits, truth)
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
    sets = [*measured, generate(roadsides, min(48_000, 4 * steps))]
    shares = [*(0.3 * weights / max(weights.sum(), 1)), 0.7]
    if not (unmeasured and isinstance(net, cross_section.CrossSectionNet)):
        return fit_width_model(net, sets, shares, steps, progress)
    net = fit_width_model(net, sets, shares, steps // 2, lambda done, loss: progress(done / 2, loss))
    sets += [self_labelled(net, strips) for strips in unmeasured]
    shares += [0.15 / len(unmeasured)] * len(unmeasured)
    return fit_width_model(net, sets, shares, steps // 2 + 1, lambda done, loss: progress(0.5 + done / 2, loss))
