"""Applies reviewers' corrections to a street network, each whole or not at all, and says what became of each.

A correction is an intention about a street, and no copy of it. So it is applied to the street as the sources have it
today, and lapses when they no longer do. Only a line that a reviewer drew stands by itself.

Moved streets are laid along the lines that the reviewer gave them. They keep today's tags and widths. If the whole map
has shifted since, the new lines shift with it, so that they still meet their neighbours. Every street that ends at a
junction which is moved follows, also one that is newer than the move.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from roadcore.arrays import Array, Mask, optional
from roadcore.geo import WGS84, crs_of, project
from roadcore.graph.matching import NONE, cut_at, lines_near, share_near
from roadcore.graph.polylines import as_complex, line_ends, move_vertices
from roadcore.review.drawn import joined, with_drawn
from roadcore.review.history import Correction, Cut, Drawn, Mark, Segment, lines_of
from roadcore.review.locating import (
    IDENTICAL_M,
    MOVED_M,
    RIVAL_M,
    SAME_WAY_M,
    Outcome,
    View,
    as_rows,
    cut_out,
    in_metres,
    locate,
    warped,
)
from roadcore.width.estimates import ASSUMED, WIDTH_COLUMNS

log = logging.getLogger(__name__)
_NEARBY_M = SAME_WAY_M + 5
"""No correction has any effect farther than this from its lines."""
_DRAG_ERROR_M = 0.5
_TELLING_M, _TELLING_SHARE = 15.0, 0.4
"""Less of a stretch than both of these is only its ragged end."""
_NOT_FROM_IMAGERY = (*ASSUMED, "neighbours", "survey", "reviewer")
_EARLIER, _LIMIT = "corrected_before_removal", "widest_m"
_AT_END_M = 8.0
_THERE_M = 1.5


@dataclass(frozen=True)
class Corrected:
    """Lines whose `corrected` says what was done to them, and those `removed`, whose `corrected` says why."""

    lines: gpd.GeoDataFrame
    removed: gpd.GeoDataFrame
    outcomes: list[Outcome]
    """One for each correction."""


class Leg(NamedTuple):
    """One street of a move: its line then, that line as carried to today, its new line, and the rows that it is now."""

    before: shapely.LineString
    guide: shapely.LineString
    after: shapely.LineString
    rows: Array


def apply_corrections(
    streets: gpd.GeoDataFrame, corrections: Sequence[Correction], view: View | None = None
) -> Corrected:
    """Apply corrections, in order, to lines in a metric CRS.

    Each is applied only to the lines near it, so the time grows in step with their number. `view` is what the run can
    see of the ground.

    Returns:
        The lines that stand, those that were removed, and what became of each correction.
    """
    view, streets = view or View(), _with_text(streets, "corrected", "highway")
    removed, outcomes = [streets.iloc[:0]], dict[int, Outcome]()
    for numbers, shapes in _waves(corrections, crs_of(streets).to_string()):
        streets, removed, restored = _with_restored(streets, removed, {own: corrections[own] for own in numbers})
        is_near = np.isin(np.arange(len(streets)), lines_near(streets.geometry.to_numpy(), shapes, _NEARBY_M))
        done = _applied_safely(streets[is_near], [corrections[number] for number in numbers], view)
        streets = pd.concat([streets[~is_near], _with_widths_in_view(done.lines, view)], ignore_index=True)
        removed.append(done.removed)
        outcomes |= zip(numbers, done.outcomes, strict=True)
        outcomes |= dict.fromkeys(restored, Outcome.APPLIED)
    in_order = [outcomes[number] for number in range(len(corrections))]
    return Corrected(_within_rights_of_way(streets), pd.concat(removed, ignore_index=True), in_order)


def _with_restored(
    streets: gpd.GeoDataFrame, removed: list[gpd.GeoDataFrame], wave: dict[int, Correction]
) -> tuple[gpd.GeoDataFrame, list[gpd.GeoDataFrame], list[int]]:
    """Bring back, with all that they had, the removed streets that a wave restores. Say which corrections did."""
    wanted = [(number, mark) for number, own in wave.items() if own.tool == "restore" for mark in own.marked]
    if not wanted or not (is_gone := (pool := pd.concat(removed, ignore_index=True))["corrected"] == "removed").any():
        return streets, removed, []
    located = locate(pool[is_gone], [mark for _, mark in wanted], any_source=np.zeros(len(wanted), bool))
    gone, stretch = cut_out(pool[is_gone], located, np.ones(len(wanted), bool))
    back = gone[stretch != NONE]
    back = _noted(back.assign(corrected=back[_EARLIER]).drop(columns=_EARLIER), np.ones(len(back), bool), "restored")
    restored = [wanted[own][0] for own in stretch[stretch != NONE]]
    return joined(streets, back), [pool[~is_gone], gone[stretch == NONE]], restored


def _within_rights_of_way(streets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut each width to the right of way that was given after it. Only the last one counts, so a slip can be mended."""
    if _LIMIT not in streets:
        return streets
    limit_m = streets[_LIMIT].to_numpy(float)
    uncut_m = optional(streets, "uncut_width_m").astype(float).fillna(streets["width_m"].where(streets[_LIMIT].notna()))
    width_m = uncut_m.where(streets[_LIMIT].notna(), streets["width_m"])
    widths = streets[WIDTH_COLUMNS].assign(width_m=width_m, width_high_m=np.fmax(streets["width_high_m"], width_m))
    cut = {name: np.fmin(widths[name], limit_m) for name in WIDTH_COLUMNS}
    return streets.assign(**cut, uncut_width_m=uncut_m).drop(columns=_LIMIT)


def _with_text(frame: gpd.GeoDataFrame, *columns: str) -> gpd.GeoDataFrame:
    return frame.assign(**frame.reindex(columns=list(columns)).astype("str"))


def _waves(corrections: Sequence[Correction], crs: str) -> Iterator[tuple[list[int], Array]]:
    """Yield batches of corrections that can be applied at once: each comes after every earlier one that it is near."""
    shapes = project(np.array([lines_of(correction) for correction in corrections], object), WGS84, crs)
    # A place on the far side of the world has no coordinates here, and is near nothing.
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = shapely.MultiLineString()
    wave = np.zeros(len(corrections), int)
    for later, earlier in shapely.STRtree(shapes).query(shapes, "dwithin", _NEARBY_M).T:
        if earlier < later:
            wave[later] = max(wave[later], wave[earlier] + 1)
    for number in np.unique(wave):
        yield np.flatnonzero(wave == number).tolist(), shapes[wave == number]


def _applied_safely(streets: gpd.GeoDataFrame, wave: list[Correction], view: View) -> Corrected:
    """Apply a wave. If its geometry defeats that, find the correction at fault by halving, and leave it unmatched."""
    try:
        return _applied(streets, wave, view)
    except (shapely.errors.ShapelyError, ValueError, IndexError) as error:
        if len(wave) == 1:
            log.warning("A correction could not be applied: %s", error)
            return Corrected(streets, streets.iloc[:0], [Outcome.UNMATCHED])
    first = _applied_safely(streets, wave[: len(wave) // 2], view)
    second = _applied_safely(first.lines, wave[len(wave) // 2 :], view)
    return Corrected(second.lines, pd.concat([first.removed, second.removed]), first.outcomes + second.outcomes)


def _applied(streets: gpd.GeoDataFrame, wave: list[Correction], view: View) -> Corrected:
    """Apply corrections of which none is near another."""
    stretches = [stretch for correction in wave for stretch in correction.stretches]
    owner = np.repeat(np.arange(len(wave)), [len(correction.stretches) for correction in wave])
    tools = np.array([correction.tool for correction in wave])
    located = locate(streets, stretches, any_source=tools[owner] == "width")  # a width is true of the ground

    telling_m = np.minimum(_TELLING_M, _TELLING_SHARE * shapely.length(located.guides))
    has_source = np.array([view.has_map if own.is_mapped else view.has_imagery for own in stretches], bool)
    is_found = located.found_m > telling_m
    is_seen = view.reaches(located.guides) & (is_found | has_source)
    seen, contested, found = (
        np.bincount(owner, is_seen & flags, len(wave)) > 0
        for flags in (True, located.contested_m > telling_m, is_found)
    )
    outcomes = np.select(
        [~seen, contested, found], [Outcome.OUT_OF_VIEW, Outcome.UNMATCHED, Outcome.APPLIED], Outcome.NOT_NEEDED
    )
    is_wanted = (outcomes == Outcome.APPLIED)[owner] & is_found

    streets, stretch = cut_out(streets, located, is_wanted)
    of_row = np.append(owner, NONE)[stretch]
    tool_of_row = np.append(tools, "")[of_row]
    streets, is_changed = _marked(streets, stretches, stretch)
    streets, is_moved, moved_from = _moved(streets, wave, owner, located.guides, stretch)
    gone = pd.concat(
        [
            streets[tool_of_row == "remove"].assign(**{_EARLIER: lambda own: own["corrected"]}, corrected="removed"),
            moved_from.assign(corrected="moved"),
        ]
    )
    streets, cuts = _split(streets, stretches, located.guides, stretch)
    is_changed |= is_moved | (tool_of_row == "remove") | (np.bincount(cuts, minlength=len(stretch)) > 1)
    outcomes[(outcomes == Outcome.APPLIED) & ~np.isin(np.arange(len(wave)), of_row[is_changed])] = Outcome.NOT_NEEDED

    is_left, is_moved = (tool_of_row != "remove")[cuts] & (streets.length > 0).to_numpy(), is_moved[cuts]
    streets = joined(streets[is_left & ~is_moved], streets[is_left & is_moved])
    is_found |= share_near(located.guides, view.proposed, MOVED_M) > _TELLING_SHARE  # it was rejected, and not lost
    standing = [_standing_lines(correction, is_found[owner == number]) for number, correction in enumerate(wave)]
    streets = _with_standing(streets, standing, outcomes, tools, view)
    return Corrected(streets, _with_text(gone, "corrected"), [Outcome(outcome) for outcome in outcomes])


def _noted(streets: gpd.GeoDataFrame, rows: Mask, word: str) -> gpd.GeoDataFrame:
    """Add a word to some rows' `corrected`."""
    if not rows.any():
        return streets
    words = [
        ",".join(dict.fromkeys([*filter(None, before.split(",")), word])) if chosen else before or None
        for before, chosen in zip(streets["corrected"].fillna(""), rows, strict=True)
    ]
    return streets.assign(corrected=pd.array(words, "str"))


def _marked(streets: gpd.GeoDataFrame, stretches: Sequence[Segment], stretch: Array) -> tuple[gpd.GeoDataFrame, Mask]:
    """Give classes, widths and rights of way to the rows of marks, and return which rows that changed."""
    marks = [own.model_dump() if isinstance(own, Mark) else {} for own in stretches]
    given = pd.DataFrame([*marks, {}], columns=["highway", "width_m", "right_of_way_m"]).iloc[stretch]
    highway = given["highway"].astype("str").set_axis(streets.index)
    width_m, right_of_way_m = given[["width_m", "right_of_way_m"]].to_numpy(float).T
    is_reclassed = (highway.notna() & (highway != streets["highway"])).to_numpy()
    has_width, has_right_of_way = np.isfinite(width_m), np.isfinite(right_of_way_m)

    streets = streets.assign(highway=highway.fillna(streets["highway"]))
    if has_width.any():
        streets.loc[has_width, WIDTH_COLUMNS] = width_m[has_width, None] + np.array([0, -1, 1]) * _DRAG_ERROR_M
        streets.loc[has_width, "width_source"] = "reviewer"
    if has_right_of_way.any() or has_width.any():
        streets = streets.reindex(columns=list(dict.fromkeys([*streets, "right_of_way_m", "uncut_width_m", _LIMIT])))
        streets.loc[has_width, ["uncut_width_m", _LIMIT]] = np.nan
        for column in ("right_of_way_m", _LIMIT):
            streets.loc[has_right_of_way, column] = right_of_way_m[has_right_of_way]
    for rows, word in ((is_reclassed, "class"), (has_width, "width"), (has_right_of_way, "right_of_way")):
        streets = _noted(streets, rows, word)
    return streets, is_reclassed | has_width | has_right_of_way


def _moved(
    streets: gpd.GeoDataFrame, wave: list[Correction], owner: Array, guides: Array, stretch: Array
) -> tuple[gpd.GeoDataFrame, Mask, gpd.GeoDataFrame]:
    """Carry out the moves. Return the streets, which of them were moved, and those as they were."""
    lines, is_moved = streets.geometry.to_numpy().copy(), np.zeros(len(streets), bool)
    rows_of = pd.Series(stretch).groupby(stretch).indices
    for number in np.unique(owner[stretch[stretch != NONE]]):
        correction = wave[number]
        if correction.tool != "move":
            continue
        before, after = in_metres(correction.removed, streets), in_metres(correction.drawn, streets)
        legs = [
            Leg(old, guides[own], after[new], np.asarray(rows_of[own]))
            for own, old, new in zip(np.flatnonzero(owner == number), before, paired(before, after), strict=True)
            if own in rows_of and new is not None
        ]
        if not legs or is_there_already(lines, legs):
            continue
        shapes, nodes = relaid(lines, legs)
        away = [place for place, to in nodes.items() if place != complex(as_complex(to))]
        followers = np.flatnonzero(np.isin(as_complex(line_ends(lines).xy), away).any(axis=1))
        if len(followers):
            lines[followers] = move_vertices(lines[followers], nodes)
        lines[list(shapes)] = list(shapes.values())
        is_moved[[*followers, *shapes]] = True
    return _noted(streets.set_geometry(lines, crs=streets.crs), is_moved, "moved"), is_moved, streets[is_moved]


def _split(
    streets: gpd.GeoDataFrame, stretches: Sequence[Segment], guides: Array, stretch: Array
) -> tuple[gpd.GeoDataFrame, Array]:
    """Carry out the splits. Return the pieces, and the row that each is from."""
    parts = [[line] for line in streets.geometry]
    for row in np.flatnonzero(stretch != NONE):
        if isinstance(cut := stretches[stretch[row]], Cut):
            (line,), (before,) = parts[row], in_metres([cut], streets)
            share = before.project(project(shapely.Point(cut.at), WGS84, crs_of(streets).to_string()), normalized=True)
            point = guides[stretch[row]].interpolate(share, normalized=True)
            if 1 < (along_m := line.project(point)) < line.length - 1 and line.distance(point) < MOVED_M:
                parts[row] = list(cut_at(cast(shapely.LineString, line), np.array([along_m])))
    counts = np.array([len(part) for part in parts], int)
    rows = np.repeat(np.arange(len(parts)), counts)
    if len(rows) == len(parts):
        return streets, rows
    shapes = np.array([shape for part in parts for shape in part], object)
    return _noted(as_rows(streets, rows, shapes), counts[rows] > 1, "split"), rows


def _standing_lines(correction: Correction, is_found: Mask) -> list[Drawn]:
    """Return the lines that need no street under them: those drawn, and those moved that the imagery has since lost."""
    if correction.tool != "move":
        return list(correction.drawn)
    if len(correction.drawn) != len(is_found):
        return []
    is_detected = [line.columns.get("source") == "detected" for line in correction.drawn]
    return [line for line, stands in zip(correction.drawn, is_detected & ~is_found, strict=True) if stands]


def _with_standing(
    streets: gpd.GeoDataFrame, standing: list[list[Drawn]], outcomes: Array, tools: Array, view: View
) -> gpd.GeoDataFrame:
    """Add each correction's standing lines, and set the `outcomes` of those that have any."""
    lines = [line for own in standing for line in own]
    owner = np.repeat(np.arange(len(standing)), [len(own) for own in standing])
    may_stand = (tools == "draw") | np.isin(outcomes, [Outcome.APPLIED, Outcome.NOT_NEEDED])
    is_added = view.reaches(in_metres(lines, streets)) & may_stand[owner]
    streets, added_m = with_drawn(streets, [line for line, added in zip(lines, is_added, strict=True) if added])
    outcomes[owner[is_added & (tools[owner] == "draw")]] = Outcome.NOT_NEEDED
    outcomes[owner[is_added][added_m > 0]] = Outcome.APPLIED
    return streets


def _with_widths_in_view(streets: gpd.GeoDataFrame, view: View) -> gpd.GeoDataFrame:
    """Say where the width came from, for a line that is called measured and lies where this run has no imagery.

    A drawn line was measured on earlier imagery. Any other is a piece that a correction has cut from a measured street.
    """
    is_measured = ~streets["width_source"].isin(_NOT_FROM_IMAGERY)
    is_unseen = is_measured & ~(view.reaches(streets.geometry.to_numpy()) & view.has_imagery)
    came_from = np.where(streets["source"] == "drawn", "earlier_imagery", "neighbours")
    return streets.assign(width_source=streets["width_source"].mask(is_unseen, came_from))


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
