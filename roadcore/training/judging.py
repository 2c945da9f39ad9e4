"""Judges an adapted model by what its user would get on ground that it was not taught."""

from typing import NamedTuple

import numpy as np
from skimage.morphology import remove_small_objects, skeletonize

from roadcore.arrays import Array, Mask, distance_to
from roadcore.settings import Centerline, Changes
from roadcore.training.fine_tuning import LEAST_GAIN, LEAST_QUALITY
from roadcore.training.windows import LabelledWindow

_MATCH_M = 4
_MISSING_SHARE = 0.2
"""Streets that are found again are weighed against false proposals as if a map lacked this share of its streets."""
_RESAMPLES = 200


class Score(NamedTuple):
    """Lengths in pixels, in one window or in several."""

    mapped: float
    found: float
    """Of the mapped streets, what has a detected line near it."""
    detected: float
    right: float
    """Of the detected lines, what has a mapped street near it."""
    unmapped: float
    """Of the detected lines, what would be proposed as new."""

    @classmethod
    def of(cls, sample: LabelledWindow, line: Array, among: Mask | bool = True) -> "Score":
        """Score a line probability on some of a window's pixels."""
        shortest_px = round(Changes().shortest_m)
        lines = remove_small_objects(skeletonize(line > Centerline().threshold), max_size=shortest_px, connectivity=2)
        new = remove_small_objects(lines & ~sample.explained, max_size=shortest_px, connectivity=2)
        found, right = (
            sample.centre & (distance_to(lines) <= _MATCH_M),
            lines & (distance_to(sample.centre) <= _MATCH_M),
        )
        judged = sample.in_view & among
        return cls(*(float((own & judged).sum()) for own in (sample.centre, found, lines, right, new)))

    @classmethod
    def total(cls, scores: "list[Score] | Array") -> "Score":
        """Add some up."""
        return cls(*np.reshape(scores, (-1, len(cls._fields))).sum(0).tolist())

    @property
    def quality(self) -> float:
        """Completeness and correctness in one figure, from 0 to 1."""
        completeness, correctness = self.found / max(self.mapped, 1), self.right / max(self.detected, 1)
        return completeness * correctness / max(completeness + correctness - completeness * correctness, 1e-9)

    @property
    def proposals(self) -> float:
        """The same for the proposals that it would make to a map that lacked some of these streets."""
        return self.found / max(self.mapped + self.unmapped / _MISSING_SHARE, 1)

    @property
    def is_chance(self) -> bool:
        """Whether the lines match the map no better than unrelated ones would."""
        return self.quality < LEAST_QUALITY


def objection(before: list[Score], after: list[Score]) -> str | None:
    """Say why a model is not to be kept, from the starting model's scores in each window and its own."""
    old, new = Score.total(before), Score.total(after)
    draws = np.random.default_rng(0).integers(len(before), size=(_RESAMPLES, len(before)))
    gains = [Score.total(np.array(after)[own]).quality - Score.total(np.array(before)[own]).quality for own in draws]
    if new.is_chance or new.quality - old.quality <= max(LEAST_GAIN, float(np.std(gains))):
        return "it was not clearly better on the ground that it was not taught"
    if new.proposals < old.proposals:
        return "its proposals were worse on the ground that it was not taught"
    return None
