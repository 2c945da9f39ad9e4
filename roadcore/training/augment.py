"""Random crops whose colour, scale, sharpness and occlusion vary as real imagery does."""

from collections.abc import Sequence

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.training.examples import Example


class CropSampler:
    """Draws batches from groups of examples, each group with its share of the crops."""

    def __init__(
        self, groups: Sequence[Sequence[Example]], shares: Sequence[float], *, side: int, strength: float, seed: int
    ) -> None:
        self.groups, self.side, self.strength = groups, side, strength
        self.shares = np.asarray(shares) / np.sum(shares)
        self.rng = np.random.default_rng(seed)
        sizes = [np.array([len(e.on_road) + 0.1 * len(e.anywhere) for e in group]) for group in groups]
        self.odds = [size / size.sum() for size in sizes]

    def batch(self, size: int) -> tuple[Array, Array]:
        """Return images (n, side, side, 3) in 0..255 and targets (n, side, side, 5) in 0..1."""
        images, targets = zip(*(self._crop() for _ in range(size)), strict=True)
        return np.stack(images), np.stack(targets)

    def _crop(self) -> tuple[Array, Array]:
        rng, side = self.rng, self.side
        group = rng.choice(len(self.groups), p=self.shares)
        example = self.groups[group][rng.choice(len(self.odds[group]), p=self.odds[group])]
        places = (example.on_road, example.at_junction, example.anywhere)[rng.choice(3, p=(0.45, 0.35, 0.2))]
        places = places if len(places) else example.anywhere
        centre = places[rng.integers(len(places))][::-1] + rng.uniform(-0.3, 0.3, 2) * side
        size = np.array(example.pixels.shape[1::-1])
        inset = np.minimum(side * 0.45, size / 2)
        centre = np.clip(centre, inset, size - inset)
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else rng.integers(4) * np.pi / 2
        scale = np.exp(np.clip(rng.normal(0, 0.16 * self.strength), -0.4, 0.4))
        turn = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        turn[:, 0] *= rng.choice((-1, 1))
        matrix = np.column_stack([turn, centre - turn @ (side / 2, side / 2)])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        border = cv2.BORDER_REFLECT if rng.random() < 0.85 else cv2.BORDER_CONSTANT
        pixels, targets = (
            cv2.warpAffine(planes, matrix, (side, side), flags=flags, borderMode=border).astype(np.float32)
            for planes in (example.pixels, example.targets)
        )
        image = np.ascontiguousarray(pixels[..., :3])
        if rng.random() < 0.25 * self.strength:
            _occlude(image, targets[..., 0], rng)
        image = recolour(image, rng, self.strength * (1.0 if rng.random() < 0.6 else 0.3))
        return image, np.dstack([targets, pixels[..., 3]]) / 255


def _occlude(image: Array, line: Array, rng: np.random.Generator) -> None:
    """Lay shadows, and ground from elsewhere in the crop, over the roads."""
    road = np.argwhere(line[::4, ::4] > 128) * 4
    if not len(road):
        return
    cover = np.zeros(line.shape, np.float32)
    for row, col in road[rng.integers(len(road), size=rng.integers(1, 6))]:
        centre = (int(col + rng.integers(-4, 5)), int(row + rng.integers(-4, 5)))
        cv2.ellipse(cover, centre, rng.integers(4, 12, 2).tolist(), rng.uniform(0, 180), 0, 360, 1.0, -1)
    alpha = cv2.GaussianBlur(cover, (0, 0), 0.8)[..., None]
    other = image * rng.uniform(0.25, 0.55) if rng.random() < 0.5 else np.roll(image, rng.integers(30, 90, 2), (0, 1))
    image += alpha * (other - image)


def recolour(image: Array, rng: np.random.Generator, strength: float) -> Array:
    """Vary a float RGB image's saturation, cast, contrast, gamma, sharpness and noise; sometimes make it grey."""
    grey = rng.dirichlet((6, 9, 4))
    saturation = 0.0 if rng.random() < 0.12 * strength else np.exp(rng.normal(0, 0.35 * strength))
    mix = saturation * np.eye(3) + (1 - saturation) * grey[None, :]
    if saturation:
        mix = (mix + rng.normal(0, 0.03 * strength, (3, 3))) * np.exp(rng.normal(0, 0.05 * strength, (3, 1)))
    image = np.clip(cv2.transform(image, mix) / 255, 1e-3, 1.2) ** np.float32(
        np.exp(rng.normal(-0.05, 0.28) * strength)
    )
    mean = image.mean()
    image = (image - mean) * np.exp(rng.normal(0, 0.28 * strength)) + mean + rng.normal(0, 0.06 * strength)
    image = image.astype(np.float32) * 255
    chance = rng.random()
    if chance < 0.25 * strength:
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.4, 1.1))
    elif chance > 0.65:
        image = image + rng.uniform(0.3, 1.3) * (image - cv2.GaussianBlur(image, (0, 0), 1.0))
    if rng.random() < 0.25 * strength:
        image = image + rng.standard_normal((*image.shape[:2], 1), np.float32) * rng.uniform(1, 7)
    return np.clip(image, 0, 255).astype(np.float32)
