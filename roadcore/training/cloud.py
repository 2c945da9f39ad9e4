"""Trains the cloud network on clear pictures, over which cloud is laid afresh for every crop."""

from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field
from torch.nn import functional

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.segmentation.cloud import cell_features
from roadcore.segmentation.cloud_network import CloudNet
from roadcore.training.augment import recolour
from roadcore.training.datasets import Dataset, Picture, labelled_files, read_picture
from roadcore.training.skies import Veiled, in_cloud_shadow, optical_depth_of, under_cloud, with_pale_ground

HIDDEN_BELOW = 0.3
"""Ground is hidden where less than this share of its light gets through. At this share, the road network has lost
about a tenth of the road that it finds on clear training pictures."""
_SOFTNESS = 0.04
"""The target passes from seen to hidden over a few times this much transmittance, as no eye could place it better."""

# The rest was set by hand.
_SIDE_PX, _BATCH, _RATE = 320, 20, 4e-3
_NEW_CROPS, _KEPT_CROPS = 4, 4000
"""A crop costs far more to make than to learn from, so each step makes a few, and draws its batch from the latest."""
_BLANK_GROUND_ODDS, _PALE_GROUND_ODDS, _SHADOW_ODDS = 0.3, 0.3, 0.15
_CLOUD_ODDS, _CLOUD_ON_PALE_ODDS = 0.8, 0.2
"""Where ground is as blank as cloud, the network must lean towards ground."""
_BLANK_CELL_PX, _BLANK_DETAIL, _BRIGHT = 32, 1.2, 150
_BLUR_ODDS, _JPEG_ODDS, _GREY_ODDS, _EDGE_ODDS = 0.15, 0.3, 0.06, 0.15
_TONE_CURVE_ODDS = 0.35
_CLEAR_SKY_WEIGHT = 1.5
"""Ground that is wrongly set aside under a clear sky costs this many times more than any other error."""
_LEAST_VALID, _FEWEST_BLANK_PLACES = 0.5, 4


class RealCloud(BaseModel):
    """A picture of real cloud over dark, wooded ground, from which the cloud can be lifted."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: Path
    pixel_size_m: float | None = Field(None, gt=0)


class CloudyCrop(NamedTuple):
    """8-bit RGB, where it is valid, and the transmittance of the cloud over it."""

    rgb: Array
    valid: Mask
    transmittance: Array

    def by_cell(self) -> Array:
        """Return the network's features and, as a last plane, the transmittance."""
        features = cell_features(self.rgb, self.valid)
        return np.dstack(
            [features, cv2.resize(self.transmittance, features.shape[1::-1], interpolation=cv2.INTER_AREA)]
        )


class CloudSampler:
    """Draws crops of clear ground from groups of pictures, each group with its share, and clouds some of them."""

    def __init__(
        self, groups: Sequence[Sequence[Picture]], shares: Sequence[float], real_depths: Sequence[Array], seed: int = 0
    ) -> None:
        self._groups, self._shares, self._real_depths = groups, np.divide(shares, np.sum(shares)), real_depths
        self._rng = np.random.default_rng(seed)
        self._blank_places = [
            (picture, places) for group in groups for picture in group for places in _blank_places(picture)
        ]

    def crop(self) -> CloudyCrop:
        """Return a new crop."""
        rng = self._rng
        is_blank = bool(self._blank_places) and rng.random() < _BLANK_GROUND_ODDS
        ground, valid = self._blank_ground() if is_blank else self._any_ground()
        ground = recolour(ground, rng, rng.uniform(0, 1.2) ** 2)
        is_made_pale = not is_blank and rng.random() < _PALE_GROUND_ODDS
        if is_made_pale:
            ground = with_pale_ground(ground, rng)
        if rng.random() < (_CLOUD_ON_PALE_ODDS if is_blank or is_made_pale else _CLOUD_ODDS):
            image, transmittance = under_cloud(ground, self._real_depths, rng)
        else:
            ground = in_cloud_shadow(ground, rng) if rng.random() < _SHADOW_ODDS else ground
            image, transmittance = Veiled(ground, np.ones(valid.shape, np.float32))
        image = _as_photographed(image, rng)
        if rng.random() < _EDGE_ODDS:
            valid[:, : int(_SIDE_PX / 2 * rng.random() ** 2) + 1] = False
        image[~valid] = 0
        return CloudyCrop(image, valid, transmittance)

    def _any_ground(self) -> tuple[Array, Mask]:
        rng = self._rng
        group = self._groups[rng.choice(len(self._groups), p=self._shares)]
        for _ in range(20):  # half of some pictures is missing
            picture = group[int(rng.integers(len(group)))]
            ground, valid = self._around(picture, rng.uniform(0, picture.valid.shape[::-1]))
            if valid.mean() > _LEAST_VALID:
                break
        return ground, valid

    def _blank_ground(self) -> tuple[Array, Mask]:
        rng = self._rng
        picture, places = self._blank_places[rng.integers(len(self._blank_places))]
        return self._around(picture, places[rng.integers(len(places))] + rng.uniform(-0.4, 0.4, 2) * _SIDE_PX)

    def _around(self, picture: Picture, centre: Array) -> tuple[Array, Mask]:
        rng = self._rng
        view = cv2.getRotationMatrix2D(centre.tolist(), 90 * int(rng.integers(4)), np.exp(rng.normal(0.05, 0.2)))
        view[:, 2] = view[:, 2] + (_SIDE_PX / 2 - centre)
        rgb, valid = (
            cv2.warpAffine(plane, view, (_SIDE_PX, _SIDE_PX), flags=how, borderMode=cv2.BORDER_REFLECT)
            for plane, how in ((picture.rgb, cv2.INTER_CUBIC), (picture.valid.view(np.uint8), cv2.INTER_NEAREST))
        )
        return rgb.astype(np.float32), valid > 0


def _blank_places(picture: Picture) -> list[Array]:
    """List the columns and rows at which a clear picture has no detail: its dark ones, and three times its bright ones.

    Such ground is rare, and a network that seldom sees it takes it for cloud.
    """
    grey = cv2.cvtColor(picture.rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    planes = cv2.merge([grey, cv2.absdiff(grey, cv2.blur(grey, (3, 3))), picture.valid.astype(np.float32)])
    by_cell = cv2.blur(planes, (_BLANK_CELL_PX,) * 2)[:: _BLANK_CELL_PX // 2, :: _BLANK_CELL_PX // 2]
    brightness, detail, valid = np.moveaxis(by_cell, 2, 0)
    is_blank, is_bright = (detail < _BLANK_DETAIL) & (valid > 0.99), brightness > _BRIGHT
    dark, bright = (np.argwhere(is_blank & kind)[:, ::-1] * _BLANK_CELL_PX // 2 for kind in (~is_bright, is_bright))
    return [places for places in (dark, bright, bright, bright) if len(places) >= _FEWEST_BLANK_PLACES]


def _as_photographed(image: Array, rng: np.random.Generator) -> Array:
    """Add what a camera and its provider add after the cloud: a tone curve, blur, noise, a loss of colour, a dark
    line at the picture's edge, and compression.
    """
    if rng.random() < _TONE_CURVE_ODDS:
        black, gamma = rng.uniform(0, 0.15), np.exp(rng.normal(0.05, 0.15))
        image = 255 * cv2.pow(np.maximum(image / 255 - black, 0) / (1 - black), gamma) + rng.uniform(1, 10)
    if rng.random() < _BLUR_ODDS:
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.5, 1.4))
    noise = 2 * rng.random() ** 1.5 * rng.standard_normal((*image.shape[:2], 1), np.float32)
    photo = np.clip(image + noise + 0.5, 0, 255).astype(np.uint8)
    if rng.random() < _EDGE_ODDS:
        photo[: rng.integers(1, 4)] //= np.uint8(rng.integers(2, 8))
    if rng.random() < _GREY_ODDS:
        photo = cv2.cvtColor(cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
    if rng.random() < _JPEG_ODDS:
        _, encoded = cv2.imencode(".jpg", photo, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(65, 96))])
        photo = np.asarray(cv2.imdecode(encoded, cv2.IMREAD_COLOR))
    return np.asarray(photo)


def cloud_sampler(datasets: Sequence[Dataset], clouds: Sequence[RealCloud]) -> CloudSampler:
    """Read the datasets' pictures, which must all be clear, and lift the cloud off the cloudy ones."""
    groups = [
        [read_picture(files.image, pixel_size_m=data.pixel_size_m, resample_m=1) for files in labelled_files(data)]
        for data in datasets
    ]
    depths = []
    for cloud in clouds:
        depths.append(optical_depth_of(read_picture(cloud.path, pixel_size_m=cloud.pixel_size_m, resample_m=1).rgb))
        if not (depths[-1][::8, ::8] > 0.5).any():
            raise InputError(f"{cloud.path} shows no cloud that is brighter than its ground. Take it out of `clouds`.")
    return CloudSampler(groups, [dataset.share for dataset in datasets], depths)


def train_cloud_model(sampler: CloudSampler, steps: int, progress: Callable[[float, float], None]) -> CloudNet:
    """Train a new cloud network, on the processor."""
    net = CloudNet().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = torch.optim.AdamW(net.parameters(), _RATE, weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps + 1, pct_start=0.1)
    rng = np.random.default_rng(0)
    kept = deque((sampler.crop().by_cell() for _ in range(_BATCH)), _KEPT_CROPS)
    for step in range(steps):
        kept.extend(sampler.crop().by_cell() for _ in range(_NEW_CROPS))
        turned = [np.rot90(kept[index], int(rng.integers(4))) for index in rng.integers(len(kept), size=_BATCH)]
        batch = torch.from_numpy(np.stack(turned)).permute(0, 3, 1, 2)
        valid, transmittance = functional.avg_pool2d(batch[:, -2:], 2).unbind(1)
        loss = _loss(net(batch[:, :-1]), transmittance, valid)
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimiser.step()
        schedule.step()
        progress((step + 1) / steps, loss.item())
    return net.eval()  # type: ignore[no-any-return]


def _loss(logits: torch.Tensor, transmittance: torch.Tensor, valid: torch.Tensor) -> torch.Tensor:
    hidden = torch.sigmoid((HIDDEN_BELOW - transmittance) / _SOFTNESS)
    truth = torch.stack([hidden, 1 - transmittance], dim=1)
    weight = valid * torch.where(transmittance > 0.99, _CLEAR_SKY_WEIGHT, 1.0)
    return functional.binary_cross_entropy_with_logits(logits, truth, weight[:, None])
