"""A gap with the probability around it, and a path across one: what every method works on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadcore.arrays import Array, Mask
from roadcore.gaps.candidates import Candidate
from roadcore.graph.network import Node, node_at
from roadcore.probability import SHADOW, VEGETATION, Patch

_COLOUR_UNIT = 90
"""The difference in red, green and blue, added up, at which likeness falls to 1/e. Set by hand."""


@dataclass(frozen=True)
class Gap:
    """A candidate, and a patch of probability in colour that holds both its ends."""

    candidate: Candidate
    patch: Patch

    @property
    def rgb(self) -> Array:
        """The patch's colours."""
        assert self.patch.rgb is not None  # noqa: S101
        return self.patch.rgb

    @cached_property
    def likeness(self) -> Array:
        """How like the road at the gap's ends each pixel's colour is, from 0 to 1."""
        tip, target = self.candidate.ends
        behind_tip = tip - np.arange(6)[:, None] * self.candidate.outward[0]
        samples = self.patch.at(self.rgb, np.vstack([behind_tip, target, target, target]))
        road_colour = np.median(samples, 0).astype(np.float32)
        return np.asarray(np.exp(np.abs(self.rgb - road_colour) @ np.full(3, -1 / _COLOUR_UNIT, np.float32)))


@dataclass(frozen=True)
class Join:
    """A path across a gap: (n, 2) map points, about a metre apart, so that a count of points is a length."""

    gap: Gap
    path: Array

    def along(self, plane: Array) -> Array:
        """Return the values under the path of an array that has the shape of the gap's patch."""
        return self.gap.patch.at(plane, self.path)

    @property
    def hidden(self) -> Mask:
        """Which of the path's points lie under vegetation or shadow."""
        return np.isin(self.along(self.gap.patch.cover), (VEGETATION, SHADOW))


class Bridge(NamedTuple):
    """A join that has been judged, without its pixels: those around every gap of a city would fill the memory."""

    score: float
    path: Array
    is_pair: bool
    """Whether it ends at a dead end too."""
    edge: int
    """The edge that it ends on."""
    point: int
    """Its place among that edge's points."""

    @property
    def tip(self) -> Node:
        """The dead end that it starts from."""
        return node_at(self.path[0])

    @property
    def tips(self) -> set[Node]:
        """The dead ends that it would use up."""
        return {self.tip, node_at(self.path[-1])} if self.is_pair else {self.tip}
