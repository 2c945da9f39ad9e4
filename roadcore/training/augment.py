"""Random crops whose colour, scale, sharpness and occlusion vary as real imagery does.

The training pictures are mostly leafy suburbs in even light, so distractors add what other places have, without moving
any road: long shadows, the straight edges of fields, and dull or equalised tones. Images are float RGB in 0..255 at
1 m. The odds and the ranges were set by hand. `strength` scales most of them, and is 1 at full.
"""

import copy
from collections.abc import Sequence

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.training.examples import Example

_PLACE_ODDS = (0.45, 0.35, 0.2)
"""How often a crop is centred near a road, near a junction, and anywhere."""
_RAILWAY_ODDS = 0.2
"""How often a crop is centred near a railway instead, among the pictures of a folder that has any."""
_CAR_PARK_ODDS = 0.25
"""With distractors, how often a crop is centred on a car park, among the pictures of a folder whose lines mark any."""
_OPEN_GROUND_ODDS = 0.15
"""With distractors, how often a crop is centred on ground that is bright but has no road."""
_ANY_ANGLE_ODDS = 0.6
"""Other crops are turned by right angles only."""
_MIRRORED_BORDER_ODDS = 0.85
"""Other crops are black beyond the picture, as at the edge of a scene."""
_OCCLUSION_ODDS = 0.25
_FULL_RECOLOURING_ODDS, _MILD_RECOLOURING = 0.6, 0.3
_GREY_ODDS = 0.12
_BLUR_ODDS, _SHARPEN_ODDS, _NOISE_ODDS = 0.25, 0.35, 0.25
_FIELD_ODDS, _SHADOW_ODDS, _DULL_ODDS, _EQUALISED_ODDS = 0.2, 0.2, 0.15, 0.08
_EARTH = np.array([1.12, 1.0, 0.8], np.float32)
"""How bare soil and stubble differ from grey."""
SKYLIGHT = np.array([0.9, 1.0, 1.2], np.float32)
"""Ground in shadow is lit by the sky alone, and so is bluish."""


class CropSampler:
    """Draws batches from groups of examples, each group with its share of the crops.

    With `distractors`, crops also show more ground that has no road, and get false fields, shadows and haze.
    `side` and `strength` may be changed between batches.
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Example]],
        shares: Sequence[float],
        *,
        side: int,
        strength: float,
        seed: int,
        distractors: bool = False,
    ) -> None:
        self.groups, self.side, self.strength, self.distractors = groups, side, strength, distractors
        self.shares = np.asarray(shares) / np.sum(shares)
        self.rng = np.random.default_rng(seed)
        sizes = [np.array([len(e.on_road) + 0.1 * len(e.anywhere) for e in group]) for group in groups]
        self.odds = [size / size.sum() for size in sizes]

    def forked(self) -> "CropSampler":
        """Return a sampler like this one with random numbers of its own, for another thread."""
        fork = copy.copy(self)
        (fork.rng,) = self.rng.spawn(1)
        return fork

    def batch(self, size: int) -> tuple[Array, Array]:
        """Return images (n, side, side, 3) in 0..255 and targets (n, side, side, 5) in 0..1.

        The targets are line, its weight, surface, its weight, and the emphasis on centerlines.
        """
        images, targets = zip(*(self._crop() for _ in range(size)), strict=True)
        return np.stack(images), np.stack(targets)

    def _crop(self) -> tuple[Array, Array]:
        rng = self.rng
        example, places = self._random_places()
        matrix = self._random_view(self._random_centre(example, places))
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        border = cv2.BORDER_REFLECT if rng.random() < _MIRRORED_BORDER_ODDS else cv2.BORDER_CONSTANT
        pixels, targets = (
            cv2.warpAffine(planes, matrix, (self.side, self.side), flags=flags, borderMode=border).astype(np.float32)
            for planes in (example.pixels, example.targets)
        )
        image, emphasis = np.ascontiguousarray(pixels[..., :3]), pixels[..., 3]
        is_missing = cv2.inRange(image, np.zeros(3), np.zeros(3)) > 0
        if rng.random() < _OCCLUSION_ODDS * self.strength:
            _occlude(image, targets[..., 0], rng)
        if self.distractors:
            image = with_distractors(image, rng, self.strength)
        recolouring = 1.0 if rng.random() < _FULL_RECOLOURING_ODDS else _MILD_RECOLOURING
        image = recolour(image, rng, self.strength * recolouring)
        image[is_missing] = 0
        return image, np.dstack([targets, emphasis]) / 255

    def _random_places(self) -> tuple[Example, Array]:
        """Choose a picture, and the kind of place in it that a crop is to show."""
        rng = self.rng
        number = rng.choice(len(self.groups), p=self.shares)
        group = self.groups[number]
        lookalikes = [(_RAILWAY_ODDS, [example.on_railway for example in group])]
        if self.distractors:
            lookalikes.append((_CAR_PARK_ODDS, [example.on_car_park for example in group]))
        for odds, places_in in lookalikes:
            weights = np.sqrt([len(places) for places in places_in])  # so that one rail yard does not take all
            if weights.any() and rng.random() < odds:
                chosen = rng.choice(len(group), p=weights / weights.sum())
                return group[chosen], places_in[chosen]
        example = group[rng.choice(len(group), p=self.odds[number])]
        if self.distractors and len(example.on_open_ground) and rng.random() < _OPEN_GROUND_ODDS:
            return example, example.on_open_ground
        places = (example.on_road, example.at_junction, example.anywhere)[rng.choice(3, p=_PLACE_ODDS)]
        return example, places if len(places) else example.anywhere

    def _random_centre(self, example: Example, places: Array) -> Array:
        """Return the column and row of a crop's middle near one of `places`, with most of the crop on the picture."""
        centre = places[self.rng.integers(len(places))][::-1] + self.rng.uniform(-0.3, 0.3, 2) * self.side
        height, width = example.pixels.shape[:2]
        size = np.array([width, height])
        inset = np.minimum(self.side * 0.45, size / 2)
        return np.asarray(np.clip(centre, inset, size - inset))

    def _random_view(self, centre: Array) -> Array:
        """Return the affine matrix from a crop's pixels to the picture's: turned, scaled and perhaps mirrored."""
        rng = self.rng
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < _ANY_ANGLE_ODDS else rng.integers(4) * np.pi / 2
        scale = np.exp(np.clip(rng.normal(0, 0.16 * self.strength), -0.4, 0.4))
        turn = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        turn[:, 0] *= rng.choice((-1, 1))
        return np.column_stack([turn, centre - turn @ (self.side / 2, self.side / 2)])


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
    is_shadow = rng.random() < 0.5
    other = image * rng.uniform(0.25, 0.55) if is_shadow else np.roll(image, rng.integers(30, 90, 2), (0, 1))
    image += alpha * (other - image)


def recolour(image: Array, rng: np.random.Generator, strength: float) -> Array:
    """Vary a float RGB image's saturation, cast, contrast, gamma, sharpness and noise; sometimes make it grey."""
    image = cv2.transform(image, _colour_mix(rng, strength)) / 255
    gamma = np.float32(np.exp(rng.normal(-0.05, 0.28) * strength))
    image = np.clip(image, 1e-3, 1.2) ** gamma
    contrast = np.exp(rng.normal(0, 0.28 * strength))
    brightness = rng.normal(0, 0.06 * strength)
    mean = image.mean()
    image = ((image - mean) * contrast + mean + brightness).astype(np.float32) * 255
    focus = rng.random()
    if focus < _BLUR_ODDS * strength:
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.4, 1.1))
    elif focus > 1 - _SHARPEN_ODDS:
        image = image + rng.uniform(0.3, 1.3) * (image - cv2.GaussianBlur(image, (0, 0), 1.0))
    if rng.random() < _NOISE_ODDS * strength:
        image = image + rng.standard_normal((*image.shape[:2], 1), np.float32) * rng.uniform(1, 7)
    return np.clip(image, 0, 255).astype(np.float32)


def _colour_mix(rng: np.random.Generator, strength: float) -> Array:
    """Return a 3 by 3 matrix that changes saturation, leaks the bands into each other, and gives a cast."""
    to_grey = rng.dirichlet((6, 9, 4))
    if rng.random() < _GREY_ODDS * strength:
        return np.tile(to_grey, (3, 1))
    saturation = np.exp(rng.normal(0, 0.35 * strength))
    leak = rng.normal(0, 0.03 * strength, (3, 3))
    cast = np.exp(rng.normal(0, 0.05 * strength, (3, 1)))
    return np.asarray((saturation * np.eye(3) + (1 - saturation) * to_grey + leak) * cast)


def with_distractors(image: Array, rng: np.random.Generator, strength: float) -> Array:
    """Apply each distractor by chance. `strength` scales the odds, and is 1 at full."""
    steps = (
        (_FIELD_ODDS, with_field_edges),
        (_SHADOW_ODDS, with_long_shadows),
        (_DULL_ODDS, dulled),
        (_EQUALISED_ODDS, with_local_contrast),
    )
    for odds, distract in steps:
        if rng.random() < odds * strength:
            image = distract(image, rng)
    return np.clip(image, 0, 255).astype(np.float32)


def with_field_edges(image: Array, rng: np.random.Generator) -> Array:
    """Cut the ground into a grid of plots, and give each its own shade between crop and bare earth."""
    rows, columns = np.indices(image.shape[:2], np.float32)
    angle = rng.uniform(0, np.pi)
    along = columns * np.cos(angle) + rows * np.sin(angle)
    across = rows * np.cos(angle) - columns * np.sin(angle)
    plot_in_row, row_of_plots = (
        np.digitize(axis, np.sort(rng.uniform(axis.min(), axis.max(), rng.integers(1, 7)))) for axis in (along, across)
    )
    plots = (plot_in_row.max() + 1, row_of_plots.max() + 1, 1)
    shades = np.exp(rng.normal(0, 0.2, plots)) * _EARTH ** rng.normal(0.3, 0.8, plots)
    shade = shades.astype(np.float32)[plot_in_row, row_of_plots]
    return np.asarray(image * cv2.GaussianBlur(shade, (0, 0), 0.7))


def with_long_shadows(image: Array, rng: np.random.Generator) -> Array:
    """Lay the shadows of a few tall buildings over the ground, all from one sun."""
    sun = rng.uniform(0, 2 * np.pi)
    street_angle = rng.uniform(0, 90)
    shaded = np.zeros(image.shape[:2], np.float32)
    for _ in range(rng.integers(2, 9)):
        centre = rng.uniform(0, image.shape[1::-1])
        footprint = cv2.boxPoints((centre.tolist(), rng.uniform(10, 50, 2).tolist(), street_angle))
        tip = footprint + rng.uniform(10, 70) * np.array([np.cos(sun), np.sin(sun)])
        cv2.fillConvexPoly(shaded, cv2.convexHull(np.vstack([footprint, tip]).astype(np.int32)), 1.0)
    alpha = cv2.GaussianBlur(shaded, (0, 0), 0.9)[..., None]
    in_shadow = image * rng.uniform(0.2, 0.55) * SKYLIGHT + rng.uniform(0, 18)
    return np.asarray(image + alpha * (in_shadow - image), np.float32)


def dulled(image: Array, rng: np.random.Generator) -> Array:
    """Flatten the tones towards a dark or a hazy tint, as in a satellite image that nobody has stretched."""
    veil = rng.uniform(30, 170) * _EARTH ** rng.normal(0.2, 0.8)
    kept = rng.uniform(0.35, 0.7)
    return np.asarray(kept * image + (1 - kept) * veil, np.float32)


def with_local_contrast(image: Array, rng: np.random.Generator) -> Array:
    """Equalise the lightness locally (CLAHE), which brings out the texture of fields and roofs."""
    lightness, *hues = cv2.split(cv2.cvtColor(np.clip(image, 0, 255).astype(np.uint8), cv2.COLOR_RGB2LAB))
    even = cv2.createCLAHE(rng.uniform(1, 3), (2, 2)).apply(lightness)
    return cv2.cvtColor(cv2.merge([even, *hues]), cv2.COLOR_LAB2RGB).astype(np.float32)
