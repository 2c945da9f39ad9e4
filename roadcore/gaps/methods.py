"""The ways to draw a path across a gap and to judge it, in one table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roadcore.arrays import Array
from roadcore.gaps import geodesic
from roadcore.gaps.candidates import voting_scale_m
from roadcore.gaps.completion import ROUNDS, completion_score, in_completion_order
from roadcore.gaps.join import Bridge, Gap, Join
from roadcore.gaps.tensor_voting import salient_path
from roadcore.graph.network import Graph
from roadcore.settings import Gaps

# These were set by hand.
_LEAST_SALIENCY = 0.6
_MASK_GAP_M, _MASK_TURN_DEG = 8, 20
"""A bare mask has no evidence to give, so only a gap narrower than a building, and dead ahead, is closed."""
_OFF_MASK = 0.25


@dataclass(frozen=True)
class GapMethod:
    """One way to repair gaps."""

    path: Callable[[Gap, Gaps], Array | None]
    """Returns (n, 2) map points from one end of the gap to the other, or None if there is no way across."""
    score: Callable[[Join, Gaps], float]
    """Ranks a join: the highest is made first, and 0 refuses it."""
    order: Callable[[list[Bridge], Graph], list[Bridge]] = lambda best_first, _: best_first
    """Puts the joins in the order in which they get their chance."""
    rounds: int = 1
    """How often, at most, the network is searched for gaps. Each round sees the joins of the last."""


def _straight_path(gap: Gap, _settings: Gaps) -> Array:
    return gap.candidate.ends


def _geodesic_path(gap: Gap, _settings: Gaps) -> Array | None:
    return None if geodesic.is_hopeless(gap) else geodesic.geodesic_path(gap)


def _geodesic_score(join: Join, settings: Gaps) -> float:
    chance = geodesic.support(join)
    return chance if chance >= settings.evidence else 0.0


def _voted_path(gap: Gap, settings: Gaps) -> Array | None:
    candidate = gap.candidate
    if candidate.saliency <= _LEAST_SALIENCY:
        return None
    return salient_path(gap.patch, candidate.ends, candidate.outward, voting_scale_m(settings.reach_m))


def _voted_score(join: Join, _settings: Gaps) -> float:
    return join.gap.candidate.saliency


def _completion_score(join: Join, _settings: Gaps) -> float:
    return completion_score(join)


def _hairline_score(join: Join, _settings: Gaps) -> float:
    candidate = join.gap.candidate
    bare_m = np.count_nonzero(join.along(join.gap.patch.line) < _OFF_MASK)
    dead_ahead = candidate.is_pair and candidate.turn_deg < _MASK_TURN_DEG
    return candidate.saliency if dead_ahead and bare_m <= _MASK_GAP_M else 0.0


_VOTING = GapMethod(path=_voted_path, score=_voted_score)
_HAIRLINES = GapMethod(path=_straight_path, score=_hairline_score)

ON_IMAGERY = {
    "geodesic": GapMethod(path=_geodesic_path, score=_geodesic_score),
    "tensor_voting": _VOTING,
    "completion": GapMethod(path=_straight_path, score=_completion_score, order=in_completion_order, rounds=ROUNDS),
}
"""The method for each value of the setting `gaps.method`."""

ON_MASKS = {"geodesic": _HAIRLINES, "tensor_voting": _VOTING, "completion": _HAIRLINES}
"""The same for a bare mask, where the methods that judge by the image have nothing to go on."""
