"""Checks the intersections, and the pairing of divided roads, against the bare lines of the `streets` layer.

The rules for merging junctions are many, and to repeat them would be to repeat their faults. But most junctions are
plain, and every rule gives the same answer there, so those are held to an exact one. The tangled ones are held to
bounds.
"""

import numpy as np
import pandas as pd
import shapely

from data_contracts.outputs import (
    Array,
    Outputs,
    checked_shapes,
    holds_but_for,
    is_near,
    lines_of,
    points_along,
    rules,
)

_SMALL_FACE_M = 260
"""A face with a shorter outline may be a roundabout, a turning loop or the island of a turning lane."""
_LONG_ARM_M = 40
_TANGLE_M, _WIDEST_TANGLE_M = 100, 400
_ODD_PLAIN, _ODD_CLEAR = 0.01, 0.03
"""The shares of plain and of clear junctions that may go without an intersection."""
_ODD_LENGTH = 0.015
"""The share of all street length that may be paired otherwise than this simple test would have it."""


def junction_facts(outputs: Outputs) -> pd.DataFrame:
    """Return a row for each point where three or more lines end, with whether an intersection is there for it."""
    streets, settings = outputs["streets"], rules(outputs)
    junctions = _junctions(outputs)
    places = np.asarray(shapely.points(junctions[["x", "y"]].to_numpy()))
    lines = lines_of(streets)
    faces = shapely.get_parts(shapely.polygonize(lines[shapely.length(lines) < 2 * _SMALL_FACE_M]))
    small = faces[shapely.length(faces) < max(_SMALL_FACE_M, 4 * settings.get("slip_m", 0))]
    on_small_face = is_near(places, shapely.boundary(small), 0.01)
    neighbours = np.bincount(shapely.STRtree(places).query(places, "dwithin", settings["merge_m"])[0])

    plain = (junctions["simple_arms"] == junctions["arms"]).to_numpy() & ~on_small_face & (neighbours == 1)
    clear = (junctions["long_arms"] >= 2).to_numpy() & ~on_small_face
    points = outputs["intersections"].geometry.to_numpy()
    lacks_own = plain & ~is_near(places, points, 0.01)
    lacks_any = clear & ~is_near(places, points, _TANGLE_M)
    facts = junctions.assign(
        plain_is_counted=holds_but_for(lacks_own, 1, _ODD_PLAIN * len(points)),
        clear_is_counted=holds_but_for(lacks_any, 1, _ODD_CLEAR * len(points)),
    )
    return facts.set_axis([f"{x:.0f}, {y:.0f}" for x, y in junctions[["x", "y"]].to_numpy()])


def _junctions(outputs: Outputs) -> pd.DataFrame:
    """Return each junction's place and its arms: all, the ordinary two-way ones, and the long of those."""
    streets = outputs["streets"][~shapely.is_missing(lines_of(outputs["streets"]))]
    lines = streets.geometry.to_numpy()
    is_link = streets["highway"].astype("str").str.endswith("_link")
    simple = ~_is_oneway(streets) & (streets["divided"] == 0) & streets["junction"].isna() & ~is_link
    simple &= ~shapely.is_closed(lines)
    xy = np.vstack([shapely.get_coordinates(shapely.get_point(lines, end)) for end in (0, -1)])
    arms = {"arms": np.ones(len(lines)), "simple_arms": simple, "long_arms": simple & (streets.length > _LONG_ARM_M)}
    ends = pd.DataFrame(xy, columns=["x", "y"]).assign(**{name: np.tile(arm, 2) for name, arm in arms.items()})
    nodes = ends.groupby(["x", "y"], as_index=False).sum()
    return nodes[nodes["arms"] > 2]


def intersection_facts(outputs: Outputs) -> pd.DataFrame:
    """Return the intersections, with whether each is at a junction, and is the only one there."""
    table, points = checked_shapes(outputs["intersections"], shapely.GeometryType.POINT)
    junctions = np.asarray(shapely.points(_junctions(outputs)[["x", "y"]].to_numpy()))
    at_junction = np.where(
        table["nodes"] > 1, is_near(points, junctions, _WIDEST_TANGLE_M), is_near(points, junctions, 0.01)
    )
    tree, lines = shapely.STRtree(points), lines_of(outputs["streets"])
    twins = np.bincount(tree.query(points, "dwithin", 0.01)[0], minlength=len(points)) > 1

    length_m = shapely.length(lines)  # both ends of a mere hair of a line are at one intersection
    short = lines[(length_m > 0.02) & (length_m < rules(outputs)["merge_m"] - 0.01) & ~shapely.is_closed(lines)]
    (line, one), (same_line, other) = (tree.query(shapely.get_point(short, end), "dwithin", 0.01) for end in (0, -1))
    linked = np.isin(np.arange(len(points)), [*one[np.isin(line, same_line)], *other[np.isin(same_line, line)]])
    counted_once = ~twins & holds_but_for(linked, 1, 2 * _ODD_PLAIN * len(points))
    return table.assign(at_junction=at_junction, counted_once=counted_once & (table["nodes"].sum() <= len(junctions)))


def divided_is_plausible(outputs: Outputs) -> Array:
    """Mark the streets whose `divided` share fits what lies beside their middle.

    A line that counts for half or less has a parallel line beside it. And a one-way line with an opposed one of the
    same name close beside it does not count in full.
    """
    streets, reach_m = outputs["streets"], rules(outputs)["divided_m"]
    lines, divided = lines_of(streets), streets["divided"].to_numpy(float)
    flow = streets["oneway"].map({"yes": 1.0, "-1": -1.0}).fillna(0).to_numpy(float)
    flow = flow * streets["junction"].isna().to_numpy()
    asked = np.flatnonzero(((divided > 0.5) | (flow != 0)) & ~shapely.is_missing(lines))
    middles = points_along(lines[asked])
    tree = shapely.STRtree(lines)
    which, other = tree.query(middles, "dwithin", 2 * reach_m + 1)
    own = asked[which]
    here, own_way = (values[which] for values in _foot_and_heading(lines[asked], middles))
    is_beside, apart_m, cosine = _abreast(here, own_way, *_foot_and_heading(lines[other], middles[which]))
    names = streets["name"].astype("str").to_numpy()
    is_twin = is_beside & (cosine * flow[own] * flow[other] < -0.97) & (names[own] == names[other])
    is_twin &= (apart_m > 3) & (apart_m < 0.8 * reach_m)

    has_neighbour, has_twin = (np.isin(np.arange(len(lines)), own[pairs]) for pairs in (is_beside, is_twin))
    for alone in np.flatnonzero((divided > 0.9) & ~has_neighbour & ~shapely.is_missing(lines)):
        has_neighbour[alone] = _is_beside_a_bend(lines[alone], tree, reach_m)
    may_pair = _is_oneway(streets).to_numpy() | (streets["source"] == "detected").to_numpy()
    wrong = ((divided > 0.9) & ~has_neighbour) | ((divided > 0) & ~may_pair) | (has_twin & (divided == 0))
    return holds_but_for(wrong, shapely.length(lines) / 2, _ODD_LENGTH * np.nansum(shapely.length(lines)))


def _abreast(here: Array, own_way: Array, there: Array, their_way: Array) -> tuple[Array, Array, Array]:
    """Return whether pairs of places lie side by side on parallel lines, their distance, and their ways' cosine."""
    apart_m, cosine = np.hypot(*(there - here).T), (own_way * their_way).sum(1)
    ahead_m = np.abs(((there - here) * own_way).sum(1))
    return (ahead_m < 3 + 0.5 * apart_m) & (apart_m > 1) & (np.abs(cosine) > 0.8), apart_m, cosine


def _is_beside_a_bend(line: shapely.LineString, tree: shapely.STRtree, reach_m: float) -> bool:
    """Try every place on the lines near a line's middle. The nearest place on one that bends need not be parallel."""
    middle = points_along(np.array([line]))
    others = np.array([near for near in tree.geometries[tree.query(middle[0], "dwithin", reach_m)] if near != line])
    if not len(others):
        return False
    xy, owner = shapely.get_coordinates(shapely.segmentize(others, 2), return_index=True)
    theirs = _foot_and_heading(others[owner], np.asarray(shapely.points(xy)))
    is_beside, apart_m, _ = _abreast(*_foot_and_heading(np.array([line]), middle), *theirs)
    return bool((is_beside & (apart_m < reach_m)).any())


def _is_oneway(streets: pd.DataFrame) -> pd.Series:
    return streets["oneway"].isin(["yes", "-1"])


def _foot_and_heading(lines: Array, points: Array) -> tuple[Array, Array]:
    """Return the point on each line that is nearest to a given point, and the line's direction there."""
    along = shapely.line_locate_point(lines, points)
    behind, foot, ahead = (
        shapely.get_coordinates(shapely.line_interpolate_point(lines, np.maximum(along + step, 0)))
        for step in (-3, 0, 3)
    )
    return foot, (ahead - behind) / np.maximum(np.hypot(*(ahead - behind).T), 1e-9)[:, None]
