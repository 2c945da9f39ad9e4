"""Makes whole streets of the lines that the map lacks: one line for each, ranked, and joined to what it meets."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree
from scipy.special import expit

from roadcore.arrays import Array
from roadcore.conflation.joining import REACH_M, attach
from roadcore.conflation.unmapped import STEP_M
from roadcore.graph.matching import distance_to_lines, lines_near
from roadcore.graph.network import Graph, linked_groups
from roadcore.graph.polylines import as_shapes, end_points, heading, stations, unit
from roadcore.graph.tags import is_structure
from roadcore.probability import RoadProbability
from roadcore.profiles import along_lines, mean_probability
from roadcore.settings import Changes
from roadcore.sources.maps.ways import PATHS

# These were set by hand.
_SHARPEST_DEG, _HEADING_M = 40, 15
_BREAK_M = 25
"""Two ends that face each other this near are one street's, which a mapped path or a tree has broken."""
_TOUCHING_M = 0.01
_LINK_SLACK_M = 5
"""A new line stops short of the street that it joins, so a link may lie this much beyond `match_m`."""
_BESIDE_M = 14.0
_NEUTRAL_PROBABILITY = 0.985
"""Nearly every detected line has a high mean probability, so anything less than this counts against it."""
_NEUTRAL_LENGTH_M, _LONG_ENOUGH_M = 70, 300
_ENOUGH_LINKS = 2
"""Two links to mapped streets make a through route, and more add nothing."""
_HARMLESS_SHARE_BESIDE = 0.5
"""A line that runs beside a mapped street for more than this share is likely its sidewalk or service lane."""


class RoadFeatures(NamedTuple):
    """What a new road is ranked by. But for the constant, each is 0 for an ordinary line."""

    constant: float
    probability: float
    log_length: float
    links: float
    loose_ends: float
    share_beside: float


WEIGHTS = RoadFeatures(
    constant=-0.07, probability=5.78, log_length=1.07, links=0.64, loose_ends=-0.47, share_beside=-2.54
)
"""The log-odds that a unit of each feature adds, as `python -m benchmarks fit_confidence` prints them."""


class NewRoad(NamedTuple):
    """A proposed street, with its rank from 0 to 1 and what that rests on."""

    line: shapely.LineString
    confidence: float
    evidence: str
    features: RoadFeatures


def new_roads(
    graph: Graph, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, probability: RoadProbability, settings: Changes
) -> list[NewRoad]:
    """Propose the strokes of the unmapped network, from `propose_from` up. The graph is changed."""
    mapped = streets.geometry.to_numpy()
    lines = _whole_streets(graph, mapped, settings)
    if not len(lines):
        return []
    features = _features(lines, mapped, probability, settings)
    confidence = expit(features @ np.array(WEIGHTS))
    kept = np.flatnonzero(confidence >= settings.propose_from)
    lines, unjoined = _joined(lines[kept], streets, others)
    roads = []
    for line, loose, index in zip(lines, unjoined, kept, strict=True):
        own = RoadFeatures(*features[index].tolist())
        words = f"{line.length:.0f} m with road probability {own.probability + _NEUTRAL_PROBABILITY:.2f}"
        words += ("", "; one end joins nothing", "; neither end joins anything")[loose]
        roads.append(NewRoad(line, float(confidence[index]), words, own))
    return roads


def _whole_streets(graph: Graph, mapped: Array, settings: Changes) -> Array:
    """Close breaks, drop stubs and small islands, and join what is left into strokes."""
    graph.dissolve(keep=_near(graph, mapped, settings.match_m))
    _close_breaks(graph)
    on_streets = _near(graph, mapped, settings.match_m + _LINK_SLACK_M)
    for edge in graph.dangling_edges():
        tip, root = sorted(graph.ends(edge), key=graph.degree)
        is_stub = graph.lengths[edge] < settings.shortest_m / 2 and graph.degree(root) > 2
        if is_stub and (tip not in on_streets or root in on_streets):
            graph.remove(edge)
    for group in graph.components():
        if sum(graph.lengths[edge] for edge in group) < settings.shortest_m:
            for edge in group:
                graph.remove(edge)
    graph.dissolve(keep=_near(graph, mapped, settings.match_m))
    lines = as_shapes(graph.strokes(_SHARPEST_DEG, _HEADING_M))
    return np.asarray(lines[shapely.length(lines) >= settings.shortest_m / 2])


def _near(graph: Graph, lines: Array, within_m: float) -> set[tuple[float, float]]:
    nodes = list(graph.nodes)
    near = np.isfinite(distance_to_lines(np.reshape(nodes, (-1, 2)), lines, within_m))
    return {node for node, is_near in zip(nodes, near, strict=True) if is_near}


def _close_breaks(graph: Graph) -> None:
    """Join the dead ends that face each other, nearest first."""
    tips = graph.dead_ends()
    xy = np.reshape(tips, (-1, 2))
    ahead = [-heading(graph.leaving(tip, graph.nodes[tip][0]), _HEADING_M) for tip in tips]
    pairs = sorted(KDTree(xy).query_pairs(_BREAK_M), key=lambda pair: (np.hypot(*(xy[pair[0]] - xy[pair[1]])), pair))
    for one, other in pairs:
        across = unit(xy[other] - xy[one])
        is_straight = min(ahead[one] @ across, -ahead[other] @ across) > np.cos(np.radians(_SHARPEST_DEG / 2))
        if is_straight and graph.degree(tips[one]) == graph.degree(tips[other]) == 1:
            graph.add(xy[[one, other]])


def _features(lines: Array, mapped: Array, probability: RoadProbability, settings: Changes) -> Array:
    """Describe each line, as rows of `RoadFeatures`.

    Its links to mapped streets are those of all the new lines that it is connected to. A short line in the middle of a
    new estate takes some credit for their length too, but a dead end takes none.
    """
    along, length_m, tips = stations(lines, STEP_M), shapely.length(lines), end_points(lines).reshape(-1, 2)
    owner = np.tile(np.arange(len(lines)), 2)
    tip, met = shapely.STRtree(lines).query(shapely.points(tips), "dwithin", _TOUCHING_M)
    group = linked_groups(np.column_stack([owner[tip], met]), len(lines))
    on_street = np.isfinite(distance_to_lines(tips, mapped, settings.match_m + _LINK_SLACK_M))
    is_loose = ~on_street & ~np.isin(np.arange(len(tips)), tip[owner[tip] != met])
    crossed = shapely.STRtree(mapped).query(lines, "crosses")[0]
    is_crossing = np.bincount(crossed, minlength=len(lines)) > np.bincount(owner, on_street)
    links = np.bincount(group, np.bincount(owner, on_street) + is_crossing)[group]
    loose_ends = np.bincount(owner, is_loose)
    credited_m = np.where(loose_ends, length_m, (length_m + np.bincount(group, length_m)[group]) / 2)
    share_beside = along.mean(np.isfinite(distance_to_lines(along.xy, mapped, _BESIDE_M)))
    return np.column_stack(
        [
            np.ones(len(lines)),
            along_lines("weigh", mean_probability, lines, probability) - _NEUTRAL_PROBABILITY,
            np.log(np.minimum(credited_m, _LONG_ENOUGH_M) / _NEUTRAL_LENGTH_M),
            np.minimum(links, _ENOUGH_LINKS),
            loose_ends,
            np.maximum(share_beside - _HARMLESS_SHARE_BESIDE, 0),
        ]
    )


def _joined(lines: Array, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame) -> tuple[Array, Array]:
    """Lead the lines' ends onto the streets that they meet, or else onto other ways. Count each one's loose ends."""
    loose = np.ones((2, len(lines)), bool)
    is_path = others["highway"].isin(PATHS)
    for ways in (streets, others[others["highway"].notna() & ~is_path], others[is_path]):
        ways = ways.iloc[lines_near(ways.geometry.to_numpy(), lines, REACH_M)]
        tips = end_points(lines).reshape(-1, 2)
        stay = {tuple(tip) for tip in tips[~loose.ravel()].tolist()}
        lines, met = attach(lines, ways.geometry.to_numpy(), is_structure(ways), stay=stay)
        everything = np.concatenate([lines, met])
        tip, _ = shapely.STRtree(everything).query(
            shapely.points(end_points(lines).reshape(-1, 2)), "dwithin", _TOUCHING_M
        )
        loose &= (np.bincount(tip, minlength=loose.size).reshape(loose.shape) < 2) & ~shapely.is_closed(lines)
    return lines, loose.sum(0)
