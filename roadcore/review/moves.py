"""Lays the streets that a move has found along the lines that the reviewer gave them.

They keep today's tags and widths. If the whole map has shifted since, the new lines shift with it, so that they still
meet their neighbours. Every street that ends at a junction which is moved follows, also one that is newer than the
move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from shapely.ops import substring

from roadcore.arrays import Array
from roadcore.graph.vertices import as_complex, line_ends
from roadcore.review.locating import IDENTICAL_M, RIVAL_M, warped

_AT_END_M = 8.0
_THERE_M = 1.5


class Leg(NamedTuple):
    """One street of a move: its line then, that line as carried to today, its new line, and the rows that it is now."""

    before: shapely.LineString
    guide: shapely.LineString
    after: shapely.LineString
    rows: Array


def paired(before: Array, after: Array) -> list[int | None]:
    """Return which new line each old one became, in order. One that was moved into nothing has none."""
    if len(before) == len(after):
        return list(range(len(before)))
    distances = shapely.hausdorff_distance(before[:, None], after[None, :])
    nearest = {int(old): new for new, old in enumerate(distances.argmin(axis=0))}
    return [nearest.get(old) for old in range(len(before))]


def is_there_already(lines: Array, legs: Sequence[Leg]) -> bool:
    """Tell whether the streets lie where the move would put them, as when the map has been mended too."""
    moved_m = max(shapely.hausdorff_distance(leg.before, leg.after, densify=0.1) for leg in legs)
    within_m = min(_THERE_M, moved_m / 2)
    return all(leg.after.within(shapely.MultiLineString(list(lines[leg.rows])).buffer(within_m)) for leg in legs)


def relaid(lines: Array, legs: Sequence[Leg]) -> tuple[dict[int, shapely.LineString], dict[complex, Array]]:
    """Return the new line of each of the legs' rows, and where each node at their ends goes, by `as_complex`."""
    nodes = [_nodes_at_ends(lines[leg.rows], leg.guide) for leg in legs]
    befores, afters = (
        line_ends(np.array(shapes, object)).xy for shapes in zip(*((g.before, g.after) for g in legs), strict=True)
    )
    is_kept = np.hypot(*(afters - befores).T).T < IDENTICAL_M
    drifts = np.array(nodes) - befores
    is_found = np.isfinite(drifts[..., 0])
    telling = drifts[is_found & is_kept] if (is_found & is_kept).any() else drifts[is_found]
    drift = np.median(telling, axis=0) if len(telling) else np.zeros(2)
    # An end that the reviewer left alone stays exactly on today's node. One that they moved goes with the map's drift.
    ends = np.where((is_found & is_kept)[..., None], nodes, afters + drift)

    shapes: dict[int, shapely.LineString] = {}
    moves: dict[complex, Array] = {}
    for leg, own_nodes, own_ends, own_afters in zip(legs, nodes, ends, afters, strict=True):
        target = warped(leg.after, *(own_ends - own_afters))
        for node, end in zip(own_nodes, own_ends, strict=True):
            if np.isfinite(node[0]):
                moves.setdefault(complex(as_complex(node)), end)
        for row in leg.rows:
            shapes[row] = _part_of(target, leg.guide, lines[row], own_nodes, moves)
    return shapes, moves


def _nodes_at_ends(lines: Array, guide: shapely.LineString) -> Array:
    """Return the end of one of the lines that lies at each end of the guide, or NaN: (2, 2)."""
    nodes, wanted = line_ends(lines).xy.reshape(-1, 2), line_ends(np.array([guide])).xy[0]
    away_m = np.hypot(*(nodes[:, None] - wanted).T)
    is_near = away_m.min(axis=1) < min(np.hypot(_AT_END_M, RIVAL_M / 2), guide.length / 2)
    return np.where(is_near[:, None], nodes[away_m.argmin(axis=1)], np.nan)


def _part_of(
    target: shapely.LineString,
    guide: shapely.LineString,
    line: shapely.LineString,
    nodes: Array,
    moves: dict[complex, Array],
) -> shapely.LineString:
    """Return the part of the target that stands for a line on the guide, in the line's own direction.

    The moves of its ends are added to `moves`, or taken from there, so that lines which met still meet exactly.
    """
    ends = line_ends(np.array([line])).xy[0]
    shares = shapely.line_locate_point(guide, shapely.points(ends), normalized=True)
    shares[(ends == nodes[0]).all(axis=1)], shares[(ends == nodes[1]).all(axis=1)] = 0, 1
    if line.is_closed:
        shares = np.array([0.0, 1.0] if shapely.is_ccw(line) == shapely.is_ccw(guide) else [1.0, 0.0])
    part = shapely.get_coordinates(substring(target, shares[0], shares[1], normalized=True))
    first, last = (moves.setdefault(complex(as_complex(end)), part[at]) for end, at in zip(ends, (0, -1), strict=True))
    return shapely.LineString([first, *part[1:-1], last])
