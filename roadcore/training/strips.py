"""Generated strips of road with known kerbs, set between real roadsides.

Surface labels are scarce, and few of them show sidewalks, parked cars or street trees, which these do.
"""

import itertools
from typing import NamedTuple

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.width.strips import COLUMNS, ROWS

_PX = 4
"""Pixels to the metre while drawing."""
_HEIGHT, _WIDTH = ROWS * _PX, COLUMNS * _PX // 2
_ACROSS = (np.arange(_WIDTH) - (_WIDTH - 1) / 2) / _PX
_SIDE_LANES = {
    "parking": (0.45, 2, 2.5),
    "cycle": (0.5, 1.3, 2.6),
    "hatched": (0.3, 0.6, 2.4),
    "shoulder": (0.6, 0.3, 1),
}
"""The odds of each kind of lane beside a kerb, and its least and greatest width."""
_TOWN_LANES = ["parking", "cycle", "hatched"]
Colour = tuple[float, float, float]
_GREEN, _RED = (0.85, 1.1, 0.8), (1.15, 0.8, 0.75)


class _Canvas:
    """A strip being drawn. Positions are in metres: x from the line, y along it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.image = rng, np.zeros((_HEIGHT, _WIDTH, 3), np.float32)

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def grey(self, low: float, high: float, tint: float = 0.03) -> Array:
        return np.asarray(self.rng.uniform(low, high) * (1 + self.rng.normal(0, tint, 3)))

    def box(self, x0: float, x1: float, colour: Array, y0: float = 0, y1: float = ROWS, alpha: float = 1) -> None:
        left, right = (int(np.clip(round(x * _PX + _WIDTH / 2), 0, _WIDTH)) for x in sorted((x0, x1)))
        part = self.image[max(round(y0 * _PX), 0) : max(round(y1 * _PX), 0), left:right]
        part += alpha * (colour.astype(np.float32) - part)

    def noise(self, grain_m: float, along: float = 1) -> Array:
        shape = (int(ROWS / grain_m / along) + 2, int(COLUMNS / 2 / grain_m) + 2)
        return cv2.resize(self.rng.standard_normal(shape, np.float32), (_WIDTH, _HEIGHT))


def generated_strip(roadsides: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return a strip and the distances to its right and left kerbs. `roadsides` are real strips along roads."""
    canvas = _Canvas(rng)
    urban = canvas.chance(0.7)
    width = float(np.clip(rng.lognormal(np.log(10), 0.38) if urban else rng.lognormal(np.log(3.6), 0.5), 1, 30))
    shift = float(np.clip(rng.normal(0, 0.14 * width if urban else 0.1 * width), -0.34 * width, 0.34 * width))
    kerbs = np.array([width / 2 - shift, width / 2 + shift])
    real = cv2.resize(roadsides[rng.integers(len(roadsides))], (_WIDTH, _HEIGHT), interpolation=cv2.INTER_CUBIC)
    paving = np.median(real[::4, _WIDTH // 2], 0) if canvas.chance(0.6) else canvas.grey(55, 185)
    if not urban and canvas.chance(0.2):
        paving = canvas.grey(120, 210) * (1.08, 0.98, 0.82)
    walk = _walk_style(canvas, paving) if urban else (0.0, 0.0, paving)
    for side, kerb in zip((-1, 1), kerbs, strict=True):
        style = walk if canvas.chance(0.75) or not urban else _walk_style(canvas, paving)
        _roadside(canvas, real, side, kerb, style, paving)
    _carriageway(canvas, real, kerbs, paving)
    _markings(canvas, kerbs, paving, urban=urban)
    if urban:
        _cars(canvas, kerbs)
    _overhang(canvas, kerbs)
    if canvas.chance(0.4):
        _bend(canvas, kerbs)
    return _photograph(canvas), kerbs


def _walk_style(canvas: _Canvas, paving: Array) -> tuple[float, float, Array]:
    """Choose the verge's width, and the sidewalk's width and colour: concrete, brick or asphalt."""
    rng = canvas.rng
    concrete = canvas.grey(paving.mean() + 6, paving.mean() + 80, 0.02) * (1.03, 1.0, 0.93)
    colour = (
        concrete,
        paving.mean() * canvas.grey(0.8, 1.25) * (1.17, 0.95, 0.87),
        paving * canvas.grey(0.8, 1.25, 0.02),
    )
    verge = rng.uniform(0.6, 2.5) * canvas.chance(0.3)
    return verge, float(np.exp(rng.normal(0.75, 0.3))) * canvas.chance(0.88), colour[rng.choice(3, p=(0.58, 0.32, 0.1))]


def _roadside(
    canvas: _Canvas, real: Array, side: int, kerb: float, style: tuple[float, float, Array], paving: Array
) -> None:
    rng, (verge, walk, colour) = canvas.rng, style
    edge, here = kerb + verge + walk, side * _ACROSS > 0
    beyond = rng.uniform(7, 11) + np.maximum(side * _ACROSS[here] - edge, 0)
    canvas.image[:, here] = real[:, (side * (23.5 - np.abs(23.5 - beyond)) * _PX + _WIDTH / 2).astype(int)]
    grass = canvas.grey(50, 130, 0.08) * (0.95, 1.05, 0.72)
    if canvas.chance(0.3):  # a lawn, a field, a ditch or a car park
        ground = grass if canvas.chance(0.65) else canvas.grey(60, 190, 0.07)
        canvas.box(side * edge, side * (edge + rng.uniform(1, 14)), ground, alpha=rng.uniform(0.6, 1))
    for _ in range(rng.integers(4) * bool(walk)):  # houses, which also put sharp edges outside the road
        front, y, long = edge + rng.exponential(2.5), rng.uniform(-8, 22), rng.uniform(7, 22)
        canvas.box(side * front, side * (front + rng.uniform(7, 16)), canvas.grey(45, 235, 0.06), y, y + long, 0.85)
    canvas.box(side * kerb, side * (kerb + verge), grass)
    canvas.box(side * (kerb + verge), side * edge, colour)
    if not walk and canvas.chance(0.35):
        canvas.box(side * kerb, side * (kerb + rng.uniform(0.4, 2)), canvas.grey(90, 190) * (1.08, 1, 0.82), alpha=0.6)
    for _ in range(rng.poisson(0.7)):  # driveways and side roads
        y, start = rng.uniform(-3, 23), kerb + (verge + walk) * canvas.chance(0.6)
        canvas.box(
            side * start, side * (edge + rng.uniform(4, 20)), paving * rng.uniform(0.7, 1.3), y, y + rng.uniform(2.5, 7)
        )
    if not walk and canvas.chance(0.4):  # banks, ditches and furrows that run beside a country road
        for start, stop in itertools.pairwise(kerb + np.cumsum([0, *rng.exponential(1.6, rng.integers(1, 6))])):
            canvas.box(side * start, side * stop, canvas.grey(60, 165, 0.04) * (1.02, 1.02, 0.82), alpha=0.75)
    if walk and canvas.chance(0.5):
        canvas.box(side * kerb, side * (kerb + 0.25), canvas.grey(130, 220), alpha=0.6)
    if canvas.chance(0.12):  # the other carriageway
        start = kerb + rng.uniform(1.5, 7)
        canvas.box(side * kerb, side * start, grass if canvas.chance(0.5) else colour)
        canvas.box(side * start, side * (start + rng.uniform(5, 11)), paving)


def _carriageway(canvas: _Canvas, real: Array, kerbs: Array, paving: Array) -> None:
    rng, low, high = canvas.rng, -kerbs[0], kerbs[1]
    canvas.box(low, high, paving)
    if canvas.chance(0.5):  # the real road's own shadows and wear, spread across ours
        on = (low < _ACROSS) & (high > _ACROSS)
        middle = cv2.resize(real[:, _WIDTH // 2 - 6 : _WIDTH // 2 + 6], (int(on.sum()), _HEIGHT)).astype(np.float32)
        canvas.image[:, on] += (middle - middle.mean((0, 1))) * rng.uniform(0.3, 1)
    for _ in range(rng.poisson(0.8)):  # repairs
        x, y = rng.uniform(low, high), rng.uniform(-20, 20)
        canvas.box(x, min(x + rng.uniform(0.7, 4), high), paving * rng.uniform(0.78, 1.2), y, y + rng.uniform(3, 40))
    if canvas.chance(0.4):  # gutters, or worn parking lanes
        inset, tone = rng.uniform(0.2, 1) * min(2.3, (high - low) / 5), paving * rng.uniform(0.78, 1.15)
        canvas.box(low, low + inset, tone, alpha=0.8)
        canvas.box(high - inset, high, tone, alpha=0.8)


def _markings(canvas: _Canvas, kerbs: Array, paving: Array, *, urban: bool) -> None:
    """Paint from each kerb inwards. Parking, cycle lanes and hatching look like sidewalks, and are carriageway."""
    rng, inner = canvas.rng, kerbs.copy()
    if not (kerbs.sum() > 5 and canvas.chance(0.15 + kerbs.sum() / 15)):
        return
    paint, patchy = _Paint(canvas, canvas.grey(195, 255), rng.uniform(0.35, 1)), canvas.chance(0.5)
    for index, side in enumerate((-1, 1)):
        for kind in rng.permutation(_TOWN_LANES if urban else ["shoulder"]):
            odds, narrowest, widest = _SIDE_LANES[kind]
            wide = rng.uniform(narrowest, widest)
            if inner.sum() - wide > 3 and canvas.chance(odds):
                start, stop = side * inner[index], side * (inner[index] - wide)
                paint.lane(kind, start, stop, paving if patchy else None)
                paint.stripe(stop, dashed=canvas.chance(0.12))
                inner[index] -= wide
    lanes = max(int(inner.sum() / 3.1), 1)
    edges = np.linspace(-inner[0], inner[1], lanes + 1)
    for start, stop in itertools.pairwise(edges):
        kind = rng.choice(("traffic", "hatched", "cycle", "bus"), p=(0.85, 0.06, 0.04, 0.05)) if urban else "traffic"
        paint.lane(kind, start, stop, paving if patchy else None)
    for lane, x in enumerate(edges[1:-1], 1):
        if lane == lanes // 2 and canvas.chance(0.55):
            paint.stripe(x, tint=(1, 0.9, 0.55), half=0.2)
        else:
            paint.stripe(x, dashed=canvas.chance(0.5))
    if urban and inner.sum() > 6 and canvas.chance(0.12):
        _tram_tracks(canvas, edges.mean(), paving)
    if canvas.chance(0.12 * urban):
        y = rng.uniform(0, 21)
        for x in np.arange(0.3 - kerbs[0], kerbs[1] - 0.5, 1.2):
            canvas.box(x, x + 0.6, paint.white, y, y + 3, 0.8)


class _Paint(NamedTuple):
    """One street's road paint, which is as worn all over."""

    canvas: _Canvas
    white: Array
    strength: float

    def stripe(self, x: float, *, dashed: bool = False, half: float = 0.13, tint: Colour = (1, 1, 1)) -> None:
        rng = self.canvas.rng
        alpha = self.strength * rng.uniform(0.6, 1)
        for y in np.arange(rng.uniform(-9, 0), ROWS, 9) if dashed else [0]:
            self.canvas.box(x - half, x + half, self.white * tint, y, y + (3 if dashed else ROWS), alpha)

    def lane(self, kind: str, start: float, stop: float, paving: Array | None) -> None:
        """Fill a lane. With `paving`, it may have been laid at another time than its neighbours."""
        canvas, rng, middle = self.canvas, self.canvas.rng, (start + stop) / 2
        if paving is not None and canvas.chance(0.6):
            canvas.box(start, stop, paving * np.exp(rng.normal(0.03, 0.16)), alpha=0.8)
        if kind in ("cycle", "bus") and canvas.chance(0.6):
            tint, y = _GREEN if kind == "cycle" and canvas.chance(0.7) else _RED, rng.uniform(-30, 15)
            canvas.box(start, stop, canvas.grey(115, 200) * tint, y, y + rng.uniform(8, 80), rng.uniform(0.5, 0.95))
        if kind == "hatched":
            canvas.box(start, stop, self.white, alpha=rng.uniform(0, 0.25))
            for y in np.arange(rng.uniform(0, 2), ROWS, rng.uniform(1, 4)):
                canvas.box(start, stop, self.white, y, y + 0.3, self.strength)
        elif canvas.chance(0.2):  # an arrow or a word
            y, half = rng.uniform(0, 21), rng.uniform(0.15, 0.3) * abs(stop - start)
            canvas.box(middle - half, middle + half, self.white, y, y + rng.uniform(1.5, 4), 0.6 * self.strength)


def _tram_tracks(canvas: _Canvas, middle: float, paving: Array) -> None:
    centres = middle + np.array([-1.6, 1.6]) if canvas.chance(0.7) else np.array([middle])
    if canvas.chance(0.6):
        canvas.box(centres[0] - 1.3, centres[-1] + 1.3, paving * canvas.grey(0.7, 1.35), alpha=0.85)
    steel = paving * canvas.rng.choice((0.5, 1.4))
    for x in (*(centres - 0.72), *(centres + 0.72)):
        canvas.box(x - 0.13, x + 0.13, steel, alpha=0.7)


def _bend(canvas: _Canvas, kerbs: Array) -> None:
    """Let the road flare and wander about its line, as near a junction, where strips are also short and stretched."""
    rng, along = canvas.rng, np.linspace(-1, 1, _HEIGHT)[:, None]
    wander, right, left = (rng.normal(0, m) * along + rng.normal(0, m) * (along**2 - 0.25) for m in (0.7, 0.8, 0.8))
    outward = np.clip(_ACROSS / np.where(_ACROSS < 0, kerbs[0], kerbs[1]), -1, 1)
    moved_m = (wander + outward * np.where(_ACROSS < 0, right, left)) * min(kerbs.sum() / 10, 1.5)
    rows = (_HEIGHT - 1) / 2 * (1 + along * (rng.uniform(0.3, 1) if canvas.chance(0.6) else 1))
    x, y = (own.astype(np.float32) for own in np.broadcast_arrays(np.arange(_WIDTH) - moved_m * _PX, rows))
    canvas.image[:] = cv2.remap(canvas.image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def _cars(canvas: _Canvas, kerbs: Array) -> None:
    rng, width = canvas.rng, kerbs.sum()
    shadow, full = rng.normal(0, 0.5, 2), rng.uniform(0.15, 1)
    lanes = [(side * (kerb - rng.uniform(1.0, 1.3)), full) for side, kerb in zip((-1, 1), kerbs, strict=True)]
    lanes = [lanes[i] for i in rng.permutation(2)[: int(width > 5.2) + int(width > 7.2)] if canvas.chance(0.72)]
    lanes += [(1.2 - kerbs[0] + rng.random() * (width - 2.4), 0.15)] * canvas.chance(0.4)
    lanes += [(side * (kerbs[int(side > 0)] + rng.uniform(4, 9)), 0.4) for side in (-1, 1) if canvas.chance(0.15)]
    for lane, share in lanes:
        for y in np.arange(rng.uniform(-6, 0), ROWS, rng.uniform(5.5, 6.8)):
            if canvas.chance(share):
                x, long, dark = lane + rng.normal(0, 0.12), rng.uniform(4.1, 5), canvas.grey(15, 45)
                body = (canvas.grey(15, 70, 0.12), canvas.grey(150, 255), canvas.grey(60, 160, 0.3))[
                    rng.choice(3, p=(0.45, 0.35, 0.2))
                ]
                canvas.box(x - 0.9 + shadow[0], x + 0.9 + shadow[0], dark, y + shadow[1], y + long + shadow[1], 0.7)
                canvas.box(x - 0.9, x + 0.9, body, y, y + long)
                canvas.box(x - 0.7, x + 0.7, dark, y + 1.1, y + 1.8, 0.8)
                canvas.box(x - 0.7, x + 0.7, dark, y + long - 1.1, y + long - 0.6, 0.8)


def _overhang(canvas: _Canvas, kerbs: Array) -> None:
    """Add the shadows of buildings, and trees in leaf or bare with theirs."""
    rng, image = canvas.rng, canvas.image
    shade, crowns = np.zeros((2, _HEIGHT, _WIDTH), np.float32)
    side, reach = rng.choice((-1, 1)), rng.uniform(-3, min(kerbs.sum(), 9))
    for _ in range(rng.integers(1, 4) * canvas.chance(0.42)):
        tip, y = kerbs[int(side > 0)] - reach + rng.normal(0, 1), rng.uniform(-10, 20)
        long, skew = rng.uniform(6, 30), rng.uniform(-6, 6)
        corners = np.array(
            [
                [side * tip, y],
                [side * tip, y + long],
                [side * (tip + 12), y + long + skew],
                [side * (tip + 12), y + skew],
            ]
        )
        cv2.fillPoly(shade, [(corners * _PX + (_WIDTH / 2, 0)).astype(np.int32)], 1.0)
    for _ in range(rng.integers(1, 5) * canvas.chance(0.5)):
        side = rng.choice((-1, 1))
        x = side * (kerbs[int(side > 0)] + rng.uniform(0.3, 4))
        cv2.circle(
            crowns, (int(x * _PX + _WIDTH / 2), int(rng.uniform(0, _HEIGHT))), int(rng.uniform(2, 6) * _PX), 1.0, -1
        )
    twigs = canvas.noise(rng.uniform(0.3, 0.9))
    bare = canvas.chance(0.6)
    if crowns.any():
        crowns = np.clip(3 * cv2.blur(crowns, (9, 9)) * (1 + 0.4 * twigs) - 1, 0, 1)
        crowns = crowns * np.clip(rng.uniform(0.2, 0.7) + 0.35 * twigs, 0, 1) if bare else crowns
        shade = np.maximum(shade, np.roll(crowns, rng.integers(-20, 21, 2), (0, 1)))
    image *= 1 - shade[..., None] * (rng.uniform(0.4, 0.78) * np.array([1.03, 1, 0.92])).astype(np.float32)
    leaves = canvas.grey(60, 150) * (1.06, 1, 0.9) if bare else canvas.grey(40, 110, 0.08) * (0.85, 1.1, 0.65)
    image += crowns[..., None] * (leaves.astype(np.float32) * (1 + 0.25 * twigs[..., None]) - image)


def _photograph(canvas: _Canvas) -> Array:
    """Add grain and a slight slant, and resample as a camera of 0.25 to 1.3 m would."""
    rng = canvas.rng
    image: Array = canvas.image * (1 + rng.uniform(0.01, 0.06) * (canvas.noise(1.0, 3) + canvas.noise(0.4)))[..., None]
    slant = rng.normal(0, 0.02)
    image = cv2.warpAffine(
        image, np.array([[1, slant, -slant * _HEIGHT / 2], [0, 1, 0]]), (_WIDTH, _HEIGHT), borderMode=cv2.BORDER_REFLECT
    )
    pixel_m = rng.uniform(0.8, 1.3) if canvas.chance(0.42) else rng.uniform(0.25, 0.6)
    image = cv2.GaussianBlur(image, (0, 0), pixel_m * _PX * rng.uniform(0.15, 0.4))
    image = cv2.resize(image, (round(COLUMNS / 2 / pixel_m), round(ROWS / pixel_m)), interpolation=cv2.INTER_AREA)
    image = image + rng.standard_normal((*image.shape[:2], 1), np.float32) * rng.uniform(0, 5)
    return np.asarray(cv2.resize(image, (COLUMNS, ROWS)).clip(0, 255), np.uint8)
