"""The gap repair stage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.gaps import geodesic
from roadcore.gaps.candidates import Candidate, NetworkPoints, candidates_from
from roadcore.gaps.completion import completion_score
from roadcore.gaps.tensor_voting import salient_path
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.segmentation.evidence import Evidence, Patch
from roadcore.settings import Gaps

_LEAST_SALIENCY = 0.6
_MASK_GAP_M, _MASK_TURN_DEG = 8, 20
"""A bare mask has no evidence to give, so only a gap narrower than a building, and dead ahead, is closed."""


@dataclass(frozen=True)
class Join:
    """A path across a gap, a point every metre, with the evidence around it."""

    candidate: Candidate
    path: Array
    patch: Patch


def repair_gaps(graph: Graph, evidence: Evidence, settings: Gaps) -> list[shapely.LineString]:
    """Join dead ends to each other and to the sides of roads, in place. Return the joins."""
    if settings.method == "none" or not graph.edges:
        return []
    network = NetworkPoints(graph)
    scored = [
        (score, join.candidate, join.path)
        for join in possible_joins(network, evidence, settings)
        if (score := _score(join, evidence, settings)) > 0
    ]
    used, taken, joins = set[Node](), set[tuple[int, ...]](), []
    cuts: dict[int, list[int]] = {}
    for _, candidate, path in sorted(scored, key=lambda item: (-item[0], item[1].tip)):
        tips = {node_at(end) for end in candidate.ends[: len(candidate.outward)]}
        cells = set(map(tuple, (polylines.resample(path, 0.5)[8:-8] // 3).astype(int).tolist()))
        if tips & used or cells & taken:
            continue
        used.update(tips)
        taken.update(cells)
        cuts.setdefault(int(network.edge[candidate.target]), []).append(int(network.index[candidate.target]))
        joins.append(path)
    for edge, indexes in cuts.items():
        graph.split(edge, indexes)
    for path in joins:
        graph.add(path)
    graph.dissolve()
    return [shapely.LineString(path) for path in joins]


def possible_joins(network: NetworkPoints, evidence: Evidence, settings: Gaps) -> Iterator[Join]:
    """Yield a path for each candidate that has one."""
    tips, seen = network.graph.dead_ends(), set()
    for group in evidence.groups(np.array(tips).reshape(-1, 2)):
        for tip in (tips[index] for index in group):
            if not evidence.around(np.array(tip), 2 * evidence.grid.pixel_m).valid.all():
                continue  # the road leaves the imagery here
            for candidate in candidates_from(tip, network, settings.reach_m):
                if (pair := frozenset(map(node_at, candidate.ends))) in seen:
                    continue
                seen.add(pair)
                patch = evidence.around(candidate.ends, 6 + 0.15 * candidate.length_m, colour=True)
                path = _path(patch, candidate, evidence, settings)
                if path is not None and (join := _until_contact(Join(candidate, path, patch), network)):
                    yield join


def _path(patch: Patch, candidate: Candidate, evidence: Evidence, settings: Gaps) -> Array | None:
    path: Array | None = candidate.ends
    if settings.method == "tensor_voting":
        salient = candidate.saliency > _LEAST_SALIENCY
        path = salient_path(patch, candidate.ends, candidate.outward, 0.7 * settings.reach_m) if salient else None
    elif settings.method == "geodesic" and not evidence.is_mask:
        path = None if geodesic.is_hopeless(patch, candidate) else geodesic.geodesic_path(patch, candidate)
    if path is None:
        return None
    path = polylines.smooth(polylines.resample(path, 1.0), 3)
    path[[0, -1]] = candidate.ends
    return path


def _until_contact(join: Join, network: NetworkPoints) -> Join | None:
    """End a path at the first road that it meets. None if that makes it another candidate, or no join at all."""
    candidate, path = join.candidate, join.path
    distance, nearest = network.tree.query(path, distance_upper_bound=2.0)
    touching = np.flatnonzero(np.isfinite(distance[3:-3])) + 3
    if not len(touching):
        return join
    target = network.snapped(int(nearest[touching[0]]))
    end = network.xy[target]
    if network.graph.degree(node_at(end)) == 1 or network.detours(candidate.tip, np.array([target]), 60)[0] < 60:
        return None
    path = polylines.resample(np.vstack([path[: touching[0] - 1], end]), 1.0)
    return Join(replace(candidate, target=target, ends=path[[0, -1]], outward=candidate.outward[:1]), path, join.patch)


def _score(join: Join, evidence: Evidence, settings: Gaps) -> float:
    candidate, path, patch = join.candidate, join.path, join.patch
    if not patch.at(patch.valid, path).all():
        return 0.0
    if settings.method == "tensor_voting":
        return candidate.saliency
    if evidence.is_mask:
        bare_m = np.count_nonzero(patch.at(patch.line, path) < 0.25)
        faces = len(candidate.outward) == 2 and candidate.turn_deg < _MASK_TURN_DEG
        return candidate.saliency * (faces and bare_m <= _MASK_GAP_M)
    if settings.method == "completion":
        return completion_score(patch, candidate, path)
    chance = geodesic.support(patch, candidate, path)
    return chance * (chance >= settings.evidence)
