"""Places where something speaks against a street network, and how much."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import stations

_COARSE_STEP_M = 15.0


class Kind(StrEnum):
    """What a mark is of. The amounts of the first nine are metres of street, and those of the last three are m²."""

    STREET_UNSEEN = "street_unseen"
    STREET_MISSING = "street_missing"
    STREET_AS_LANE = "street_as_lane"
    LANE_SEEN = "lane_seen"
    DOUBLED = "doubled"
    COPIED = "copied"
    MISFIT = "misfit"
    LANE = "lane"
    ALLEY = "alley"
    JUNCTION_UNSEEN = "junction_unseen"
    JUNCTION_MISSING = "junction_missing"
    UNJOINED = "unjoined"
    FAR_BUILDING = "far_building"
    FAR_PEOPLE = "far_people"
    OPEN_COUNTRY = "open_country"
    FRINGE = "fringe"
    OBSCURED = "obscured"


class Marks(NamedTuple):
    """Points, (n, 2), each with an amount in its kind's unit."""

    xy: Array
    amount: Array

    @classmethod
    def at(cls, xy: Array, amount: Array | float = 1.0) -> "Marks":
        """Mark some points, and leave out those whose amount is nothing."""
        amounts = np.broadcast_to(np.asarray(amount, float), len(xy))
        return cls(np.reshape(xy, (-1, 2))[amounts > 0], amounts[amounts > 0])

    @classmethod
    def along(cls, lines: Array) -> "Marks":
        """Mark the whole length of some lines."""
        points = stations(lines, _COARSE_STEP_M)
        return cls.at(points.xy, points.span)

    @classmethod
    def joined(cls, parts: Iterable["Marks"]) -> "Marks":
        """Put the marks of several blocks together."""
        every = [cls(np.empty((0, 2)), np.empty(0)), *parts]
        return cls(np.concatenate([xy for xy, _ in every]), np.concatenate([amount for _, amount in every]))


def is_near(shapes: Array, others: Array, metres: float) -> Mask:
    """Mark the shapes that lie within some distance of any of the others."""
    return np.isin(np.arange(len(shapes)), shapely.STRtree(others).query(shapes, "dwithin", metres)[0])


def is_far_from(xy: Array, lines: Array, metres: Array | float) -> Mask:
    """Mark the points that lie farther than some tens of metres from all the lines. It is right to a few metres."""
    if not len(xy) or not len(lines):
        return np.ones(len(xy), bool)
    tree = KDTree(stations(lines, _COARSE_STEP_M).xy)
    return np.asarray(tree.query(xy, distance_upper_bound=np.max(metres) + 1)[0] > metres)
