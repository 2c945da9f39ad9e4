"""The ways to draw a path across a gap and to judge it.

`completion` goes by distance, and by the edges and superpixels crossed (Manandhar et al. 2019, section 3.3).
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.gaps import geodesic
from roadcore.gaps.candidates import Bridge, Gap, Join, voting_scale_m
from roadcore.gaps.tensor_voting import salient_path
from roadcore.graph.network import Graph
from roadcore.settings import Gaps

# These were set by hand.
_LEAST_SALIENCY = 0.6
_MASK_GAP_M, _MASK_TURN_DEG = 8, 20
"""A bare mask has no evidence to give, so only a gap narrower than a building, and dead ahead, is closed."""
_OFF_MASK = 0.25
ROUNDS = 5
"""The paper goes on until all segments are joined. Here joins may be refused, so it ends when a round makes none."""
_PROBABLE = 0.4
_LEAST_EXPLAINED = 0.8
_SHARPEST_DEG = 35
_CANNY_THRESHOLDS = (120, 240)
_SUPERPIXEL_PX = 100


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
    reads_colours: bool = True


def _straight_path(gap: Gap, _settings: Gaps) -> Array:
    return gap.candidate.ends


def _geodesic_path(gap: Gap, _settings: Gaps) -> Array | None:
    return None if geodesic.is_hopeless(gap) else geodesic.geodesic_path(gap)


def _geodesic_score(join: Join, settings: Gaps) -> float:
    probability = geodesic.support(join)
    return probability if probability >= settings.evidence else 0.0


def _voted_path(gap: Gap, settings: Gaps) -> Array | None:
    candidate = gap.candidate
    if candidate.saliency <= _LEAST_SALIENCY:
        return None
    return salient_path(gap.patch, candidate.ends, candidate.outward, voting_scale_m(settings.reach_m))


def _voted_score(join: Join, _settings: Gaps) -> float:
    return join.gap.candidate.saliency


def _seen_and_voted_score(join: Join, _settings: Gaps) -> float:
    return 0.0 if join.crosses_bare_ground else join.gap.candidate.saliency


_VOTING = GapMethod(path=_voted_path, score=_voted_score, reads_colours=False)


def _completion_score(join: Join, _settings: Gaps) -> float:
    return completion_score(join)


def _hairline_score(join: Join, _settings: Gaps) -> float:
    candidate = join.gap.candidate
    bare_m = np.count_nonzero(join.along(join.gap.patch.line) < _OFF_MASK)
    dead_ahead = candidate.is_pair and candidate.turn_deg < _MASK_TURN_DEG
    return candidate.saliency if dead_ahead and bare_m <= _MASK_GAP_M else 0.0


_HAIRLINES = GapMethod(path=_straight_path, score=_hairline_score)
ON_MASKS = {"auto": _HAIRLINES, "geodesic": _HAIRLINES, "tensor_voting": _VOTING, "completion": _HAIRLINES}
"""The same for a bare mask, where the methods that judge by the image have nothing to go on."""


def completion_score(join: Join) -> float:
    """Return one over the cost of a straight join, so that the cheapest ranks first. 0 refuses it.

    The cost is Eq. 1: the distance in metres, plus the edges crossed (the paper's noise), plus the superpixels
    crossed (its colour). A join must also run under vegetation or shadow or over probable road, and must not turn
    sharply: the paper leaves that check open.
    """
    from skimage.segmentation import slic  # slow to load, and no other method needs it

    gap = join.gap
    explained = join.hidden | (join.along(gap.patch.line) > _PROBABLE)
    if gap.candidate.turn_deg > _SHARPEST_DEG or explained.mean() < _LEAST_EXPLAINED:
        return 0.0
    thin_edges = cv2.Canny(gap.rgb, *_CANNY_THRESHOLDS)
    edges = cv2.dilate(thin_edges, np.ones((2, 2), np.uint8))  # or a path could slip between diagonal pixels
    edges_crossed = np.count_nonzero(np.diff(join.along(edges).astype(int)) > 0)
    superpixels = slic(gap.rgb, n_segments=max(edges.size // _SUPERPIXEL_PX, 2), max_num_iter=4)
    superpixels_crossed = len(np.unique(join.along(superpixels)))
    return float(1 / (gap.candidate.length_m + edges_crossed + superpixels_crossed))


def in_completion_order(cheapest_first: list[Bridge], graph: Graph) -> list[Bridge]:
    """Order joins as the paper's Figures 5 to 7 do, where a segment is a connected part of the network.

    Each segment ranks its own joins by cost. Beginning with the main one, which is the longest, each segment in turn
    gets its first choice, then each its second, and so on. Joins within one segment, which the paper leaves out, come
    last: they close loops, and must not use up a dead end by which a loose segment could have been reached.
    """
    parts = sorted(graph.components(), key=lambda edges: -sum(graph.lengths[edge] for edge in edges))
    segment_of = {edge: number for number, edges in enumerate(parts) for edge in edges}
    choices_made, places = Counter[tuple[int, bool]](), []
    for bridge in cheapest_first:
        (own_edge,) = graph.nodes[bridge.tip]
        own, other = segment_of[own_edge], segment_of[bridge.edge]
        chooser, is_loop = min(own, other) if bridge.is_pair else own, own == other
        places.append((is_loop, choices_made[chooser, is_loop], chooser))
        choices_made[chooser, is_loop] += 1
    return [cheapest_first[index] for index in sorted(range(len(places)), key=places.__getitem__)]


ON_IMAGERY = {
    "auto": GapMethod(path=_voted_path, score=_seen_and_voted_score, reads_colours=False),
    "geodesic": GapMethod(path=_geodesic_path, score=_geodesic_score),
    "tensor_voting": _VOTING,
    "completion": GapMethod(path=_straight_path, score=_completion_score, order=in_completion_order, rounds=ROUNDS),
}
"""The method for each value of the setting `gaps.method`."""
