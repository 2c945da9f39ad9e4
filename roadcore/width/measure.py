"""The width stage: a width, an interval and a source for each stretch."""

from collections.abc import Callable, Iterable

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.matching import distance_to_lines
from roadcore.graph.network import Graph
from roadcore.parallel import streamed
from roadcore.segmentation.evidence import SURFACE, Evidence
from roadcore.settings import Width
from roadcore.sources.imagery.scene import Scene
from roadcore.width.distance_field import row_edges, typical
from roadcore.width.fallback import assumed_widths, lane_counts
from roadcore.width.self_similarity import commonest, similar_edges
from roadcore.width.strips import Strips, cut_strips, image_strips, place_strips

Estimate = tuple[Array, Array]
"""Each line's width, NaN if unknown, and the standard deviation of its logarithm."""

_Z80 = 1.28
"""Intervals are meant to hold the truth four times in five."""
_FLOOR = {"cross_section": 0.13, "distance_field": 0.3, "self_similarity": 0.45, "ring_descriptor": 0.25, "mask": 0.02}
"""Error that remains however well a road's strips agree, from held-out training pictures."""
_NARROWEST_LANE_M = 2.5
_ALONG_A_STREET = 0.3
"""How much a street's width changes from one stretch to the next."""


def with_widths(
    streets: gpd.GeoDataFrame,
    settings: Width,
    scene: Scene | None = None,
    evidence: Evidence | None = None,
    gaps: Array | None = None,
) -> gpd.GeoDataFrame:
    """Add `width_m`, `width_low_m`, `width_high_m` and `width_source`.

    Tunnels and repaired `gaps` are not measured: they take the width of the street around them.
    """
    assumed = assumed_widths(streets, settings)
    width, spread, source = (assumed[column].to_numpy().copy() for column in assumed.columns)
    if scene is not None and evidence is not None and len(streets):
        lines = streets.geometry.to_numpy()
        method = "distance_field" if evidence.is_mask else settings.method
        strips = place_strips(lines, 8.0, 24) if method == "ring_descriptor" else place_strips(lines)
        hidden = streets.reindex(columns=["tunnel"])["tunnel"].notna().to_numpy()[strips.line]
        if gaps is not None:
            hidden |= np.isfinite(distance_to_lines(strips.middles, gaps, 1.0))
        found = measure(
            "cross_section" if method == "blend" else method, strips.only(~hidden), len(lines), scene, evidence
        )
        measured, carried = np.isfinite(found[0]), _from_neighbours(lines, found)
        reached = np.isfinite(carried[0])
        if method == "blend":
            others = carried, _localised((width, spread), found, streets)
            found = combine([found, *(_unless_contradicted(other, found) for other in others)])
            found = np.fmax(found[0], _NARROWEST_LANE_M * lane_counts(streets)), found[1]
        else:
            found = np.where(measured, found[0], carried[0]), np.where(measured, found[1], carried[1])
        width, spread = (
            np.where(np.isfinite(found[0]), new, old) for new, old in zip(found, (width, spread), strict=True)
        )
        source = np.select([measured, reached], [method, "neighbours"], source)
    margin = np.exp(_Z80 * spread)
    return streets.assign(
        width_m=width.round(2),
        width_low_m=(width / margin).round(2),
        width_high_m=(width * margin).round(2),
        width_source=pd.array(source, "str"),
    )


def measure(method: str, strips: Strips, count: int, scene: Scene, evidence: Evidence) -> Estimate:
    """Measure `count` lines on their strips by one method."""
    pixels: Iterable[tuple[Array, Array]] = image_strips(strips, scene)
    each: Callable[[Array], Array]
    pool: Callable[[Array], tuple[float, float]]
    if method == "distance_field":
        pixels = cut_strips(strips, evidence.grid, lambda window: evidence.read(window).planes[..., SURFACE].copy())
        each, pool = lambda surface: np.add(*row_edges(surface[..., 0])), typical
    elif method == "self_similarity":
        each, pool = lambda rgb: np.add(*similar_edges(rgb)), commonest
    elif method == "ring_descriptor":
        from roadcore.width.ring_descriptor import class_chances, coherent_width

        each, pool = class_chances, coherent_width
    else:
        from roadcore.width.cross_section import kerb_chances, pooled_width

        each, pool = kerb_chances, pooled_width
    results: dict[int, Array] = {}
    for indexes, found in streamed(lambda batch: (batch[0], each(batch[1])), pixels):
        results.update(zip(indexes.tolist(), found, strict=True))
    width, spread = np.full((2, count), np.nan)
    for line, group in strips.by_line():
        if seen := [results[index] for index in range(group.start, group.stop) if index in results]:
            width[line], scatter = pool(np.array(seen))
            spread[line] = np.hypot(_FLOOR["mask" if evidence.is_mask else method], scatter / len(seen) ** 0.25)
    return width, spread


def combine(estimates: list[Estimate]) -> Estimate:
    """Average estimates by their certainty. Their errors are related, so together they are no surer than the best."""
    logs, spreads = np.log([width for width, _ in estimates]), np.array([spread for _, spread in estimates])
    weights = np.where(np.isfinite(logs), np.nan_to_num(spreads, nan=1) ** -2.0, 0)
    total = np.where(weights.any(0), weights.sum(0), np.nan)
    return np.exp((weights * np.nan_to_num(logs)).sum(0) / total), (weights.max(0) * total / total) ** -0.5


def _unless_contradicted(other: Estimate, found: Estimate) -> Estimate:
    """Drop what a measurement rules out: a lane may well continue a wide road, or be unlike its class."""
    return np.where(np.abs(np.log(other[0] / found[0])) > 2 * found[1], np.nan, other[0]), other[1]


def _from_neighbours(lines: Array, found: Estimate) -> Estimate:
    """Estimate each stretch from those that continue it straight ahead."""
    graph = Graph.of(lines)
    beside = np.full((2, len(lines)), -1)
    for node, edges in graph.nodes.items():
        if len(set(edges)) > 1:
            headings = np.array([polylines.heading(graph.leaving(node, edge), 12) for edge in edges])
            for edge, cosines in zip(edges, headings @ headings.T, strict=True):
                if cosines.min() < -0.85 or len(edges) == 2:
                    beside[graph.ends(edge).index(node), edge] = edges[cosines.argmin()]
    width, spread = np.append(found[0], np.nan), np.append(np.hypot(found[1], _ALONG_A_STREET), np.nan)
    return combine([(width[side], spread[side]) for side in beside])


def _localised(assumed: Estimate, found: Estimate, streets: gpd.GeoDataFrame) -> Estimate:
    """Scale the assumed widths of each class to this place's measurements: a village's lanes are not a city's."""
    ratio = pd.Series(np.log(found[0] / assumed[0])).where(shapely.length(streets.geometry.to_numpy()) > 30)
    groups = ratio.groupby(streets.reindex(columns=["highway"])["highway"].fillna("").to_numpy())
    count = groups.transform("count")
    return assumed[0] * np.exp((groups.transform("median") * count / (count + 3)).fillna(0).to_numpy()), assumed[1]
