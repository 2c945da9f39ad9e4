"""Where the imagery and the map disagree: roads that are new, not seen, or shifted."""

from collections.abc import Iterator
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, Mask
from roadcore.graph.matching import distance_to_lines, pairs_within
from roadcore.graph.network import Graph
from roadcore.graph.polylines import Stations, left_of, runs, stations, stretches
from roadcore.segmentation.evidence import COVER, LINE, NO_DATA, OPEN, ROOF, Evidence
from roadcore.settings import Changes
from roadcore.sources.maps.ways import PATHS

_STEP_M = 2.0
_PARALLEL = np.cos(np.radians(35))
_PATH_M = 2.5
"""A footway explains only a line right on it: mapped sidewalks must not hide the street between them."""
_SHIFT_M = 14.0
_LOOKALIKE_M = 9.0


@dataclass(frozen=True)
class Change:
    """One proposal. `evidence` says in words why it is made."""

    kind: str
    line: shapely.LineString
    confidence: float
    evidence: str
    osm_id: int | None = None


def find_changes(
    detected: Array, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, evidence: Evidence, settings: Changes
) -> list[Change]:
    """Compare detected lines with the map's `streets`, which have widths, and its other ways."""
    mapped = list(_mapped_changes(detected, streets, evidence, settings))
    shifted = np.array([change.line for change in mapped if change.kind == "shifted"], object)
    found = [*_new_roads(detected, streets, others, shifted, evidence, settings), *mapped]
    return sorted(
        (change for change in found if change.confidence >= settings.propose_from), key=lambda c: -c.confidence
    )


def _explained(along: Stations, lines: Array, reach: Array) -> Mask:
    """Mark the stations that run beside one of the lines, within that line's reach."""
    result = np.zeros(len(along.xy), bool)
    for limit in np.unique(np.ceil(reach / 5) * 5):  # by size, so that one wide road does not widen every search
        chosen = np.ceil(reach / 5) * 5 == limit
        theirs = stations(lines[chosen], _STEP_M)
        own, other, distance, cosine = pairs_within(along, theirs, limit + 0.5)
        result[own[(distance <= np.hypot(reach[chosen][theirs.line[other]], 1)) & (np.abs(cosine) > _PARALLEL)]] = True
    return result


def _close_short_gaps(flags: Mask, stations_long: int) -> Mask:
    flags = flags.copy()
    for start, stop in runs(~flags):
        flags[start:stop] = stop - start <= stations_long and stop - start < len(flags)
    return flags


def _new_roads(
    detected: Array,
    streets: gpd.GeoDataFrame,
    others: gpd.GeoDataFrame,
    shifted: Array,
    evidence: Evidence,
    settings: Changes,
) -> Iterator[Change]:
    along = stations(detected, _STEP_M)
    streets, others = streets[streets["tunnel"].isna()], others[others["tunnel"].isna()]
    kinds = [others["highway"].isin(PATHS), others["highway"].isna()]
    reach = np.concatenate([
        np.maximum(settings.match_m, streets["width_m"] / 2 + 2),
        np.select(kinds, [_PATH_M, _LOOKALIKE_M], min(settings.match_m, 5)),
        np.full(len(shifted), 3.0),
    ])  # fmt: skip
    known = np.concatenate([streets.geometry.to_numpy(), others.geometry.to_numpy(), shifted])
    on_street = np.isfinite(distance_to_lines(along.xy, streets.geometry.to_numpy(), 3.0))
    fresh = ~_explained(along, known, reach) & ~on_street
    closed = np.zeros_like(fresh)
    for index in np.unique(along.line[fresh]):
        closed[along.of(index)] = _close_short_gaps(fresh[along.of(index)], 5)
    pieces = [
        part for part, which in stretches(detected, along, closed) if fresh[which].sum() > min(5, part.length / 4)
    ]
    graph = Graph.of(pieces)
    nodes = list(graph.nodes)
    on_map = np.isfinite(distance_to_lines(np.array(nodes), streets.geometry.to_numpy(), settings.match_m))
    graph.dissolve(keep={node for node, joins in zip(nodes, on_map, strict=True) if joins})
    if graph.edges:
        yield from _judged(graph, streets.geometry.to_numpy(), evidence, settings)


def _judged(graph: Graph, streets: Array, evidence: Evidence, settings: Changes) -> Iterator[Change]:
    """Rank new lines: long, clear ones that link mapped streets first."""
    lines, place = graph.lines(), {edge: index for index, edge in enumerate(graph.edges)}
    along = stations(lines, _STEP_M)
    chance = along.mean(evidence.sample(along.xy)[:, LINE] / 255)
    beside = along.mean(np.isfinite(distance_to_lines(along.xy, streets, _SHIFT_M)))
    nodes = list(graph.nodes)
    meets = dict(
        zip(nodes, np.isfinite(distance_to_lines(np.array(nodes), streets, settings.match_m + 5)), strict=True)
    )
    for group in graph.components():
        total = sum(graph.lengths[edge] for edge in group)
        links = sum(bool(meets[node]) for node in {node for edge in group for node in graph.ends(edge)})
        for edge in group:
            index, size = place[edge], graph.lengths[edge]
            loose = sum(graph.degree(node) == 1 and not meets[node] for node in graph.ends(edge))
            if total < settings.shortest_m or (loose and size < settings.shortest_m / 2):
                continue
            reach = size if loose else (size + total) / 2
            odds = 9 * (chance[index] - 0.985) + 0.8 * np.log(min(reach, 300) / 70) + 0.5 * min(links, 2) - 0.3 * loose
            odds -= 2 * max(beside[index] - 0.5, 0)
            words = f"{size:.0f} m with road probability {chance[index]:.2f}; links to mapped streets: {links}"
            yield Change("new", lines[index], float(1 / (1 + np.exp(-odds))), words)


def _mapped_changes(
    detected: Array, streets: gpd.GeoDataFrame, evidence: Evidence, settings: Changes
) -> Iterator[Change]:
    streets = streets[streets["tunnel"].isna()]
    lines = streets.geometry.to_numpy()
    along = stations(lines, _STEP_M)
    across = np.array([0, -3, 3, -6, 6])[:, None, None] * left_of(along.tangent)
    values = evidence.sample((along.xy + across).reshape(-1, 2)).reshape(5, -1, 3)
    chance, cover = values[..., LINE].max(0) / 255, values[0, :, COVER]
    shift = _shifts(along, detected, lines, streets["width_m"].to_numpy())
    absent = (chance < 0.15) & (values[..., COVER] != NO_DATA).all(0) & ~np.isfinite(shift[:, 0])
    moved = np.isfinite(shift[:, 0]) & (values[0, :, LINE] < 100)
    ids = streets["osm_id"].astype(object).where(streets["osm_id"].notna(), None).tolist()
    for part, which in stretches(lines, along, absent):
        size, visible, best = part.length, np.isin(cover[which], (OPEN, ROOF)).mean(), chance[which].mean()
        if size >= settings.shortest_m and visible > 0.75:
            confidence = visible * (1 - best / 0.3) * 0.8 * size / (size + 40)
            words = f"{size:.0f} m with road probability {best:.2f}, {visible:.0%} of it free of vegetation and shadow"
            yield Change("not_seen", part, float(confidence), words, ids[along.line[which.start]])
    for part, which in stretches(lines, along, moved):
        size, metres = part.length, np.hypot(*shift[which].T).mean()
        if size >= max(1.5 * settings.shortest_m, 2 * _STEP_M):
            seen = shapely.LineString(along.xy[which] + shift[which]).simplify(0.5)
            confidence = 0.9 * size / (size + 50) * min(metres / 7, 1)
            words = f"seen {metres:.0f} m from the mapped line for {size:.0f} m"
            yield Change("shifted", seen, float(confidence), words, ids[along.line[which.start]])


def _shifts(along: Stations, detected: Array, streets: Array, widths: Array) -> Array:
    """Return the vector from each station to a parallel detected line that no street lies on, or NaN."""
    theirs = stations(detected, _STEP_M)
    free = ~_explained(theirs, streets, np.maximum(4.0, widths / 2))
    own, other, distance, cosine = pairs_within(along, theirs, _SHIFT_M)
    order = np.argsort(-distance)
    order = order[np.abs(cosine[order]) > 0.93]
    nearest = np.full(len(along.xy), -1)
    nearest[own[order]] = other[order]
    shift, found = np.full(along.xy.shape, np.nan), np.flatnonzero(np.append(free, False)[nearest])
    normals = left_of(along.tangent[found])
    shift[found] = ((theirs.xy[nearest[found]] - along.xy[found]) * normals).sum(1, keepdims=True) * normals
    return shift
