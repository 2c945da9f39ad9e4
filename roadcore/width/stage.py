"""`measure_widths`: a width, an interval and a source for each line.

The rules of the blend were set by hand. `python -m benchmarks widths` measures them against surveyed kerbs.
"""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine

from roadcore.arrays import Array, optional
from roadcore.config import sections
from roadcore.errors import InputError
from roadcore.geo import crs_to_measure_in
from roadcore.graph import polylines
from roadcore.graph.matching import repaired_gaps
from roadcore.graph.polylines import end_points
from roadcore.notes import warn
from roadcore.probability import RoadProbability
from roadcore.provenance import provenance_of, with_provenance
from roadcore.settings import Columns, Rasters, SourceSettings, Width
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.values import RasterLike, VectorLike, raster_source
from roadcore.sources.vectors import read_rows
from roadcore.width.estimates import WIDTH_COLUMNS, Estimate, assumed_widths, combine, least_widths_m
from roadcore.width.reading import measured_widths
from roadcore.width.surveys import calibrate

_TELLING = ["highway", "lanes", "width", "oneway", "tunnel", "tags", "status", "repaired_at"]
_Z80 = 1.28
"""Intervals are meant to hold the truth four times in five: a normal error is within 1.28 deviations that often."""
_ALONG_A_STREET = 0.3
"""How much a street's width changes from one stretch to the next, as a spread."""
_STRAIGHT_ON = -0.85
"""One stretch continues another if the cosine between their headings from a junction is below this: a turn of 32°."""
_HEADING_M = 12
_SURE_SPREAD = 0.17
"""A measurement with a smaller spread has found clear kerbs."""
_USUAL_ROOM = 1.3
"""Lanes usually have this many times the least room. Only a sure measurement is believed if it gives them less."""
_VAGUE_SPREAD = 0.5
"""An assumed width with a greater spread rests on nothing that the map says."""
_DISCORD = 0.5
"""This share of the gap between a blended width and the map's is added to its spread."""
_CONTRADICTION = 2
"""A measurement rules out a width that is more than this many spreads away."""
_TELLING_LENGTH_M = 30
"""Shorter stretches are mostly junction, and say little about their class."""
_TWIN_SAMPLES, _TWIN_MARGIN_M = np.linspace(0.2, 0.8, 5), 1.5
_TWIN_SPREAD = 0.4
_PRIOR_SEGMENTS = 3
"""A class's usual width counts for as much as this many stretches measured here."""
_SCALE_STEP = 0.02
"""A class is scaled in steps of this share. Else one new image would move every width in a city by a centimetre, and
the surface of every block would be made again."""


def measure_widths(
    lines: VectorLike,
    imagery: RasterLike | RoadProbability | Scene | None = None,
    *,
    transform: Affine | None = None,
    crs: Any = None,
    roads: RoadProbability | None = None,
    method: str = "blend",
    **options: Any,
) -> gpd.GeoDataFrame:
    """Measure the width between the kerbs of any lines.

    A line that cannot be measured takes the width of those that continue it, or else what its `lanes`, `width` or
    `highway` suggest, if it has such columns. Tunnels and repaired gaps are not measured.

    Args:
        lines: A GeoDataFrame, an OSMnx graph or a file, in any CRS.
        imagery: As for `segment`, or a `RoadProbability`. By default, the imagery that the lines were found in. With
            none, every width is assumed.
        transform: For an array, the affine transform from its pixels to the map.
        crs: The CRS of an array, or of a file that names none.
        roads: The road probability, which tells where no road shows. By default, the one that the lines came from.
        method: `blend` weighs our `cross_section` network against the neighbours and the map. The papers' methods are
            `distance_field` (Zhou, Sun and Fu 2019), `ring_descriptor` (Luo et al. 2018) and `self_similarity` (Dai et
            al. 2020). A mask is always measured by its distance field.
        options: The [settings](settings.md) of `width` and `rasters`, such as `survey`, a file to calibrate to.

    Returns:
        The same rows in the same CRS, with `width_m`, the ends `width_low_m` and `width_high_m` of its 80% interval,
        and `width_source`.
    """
    settings, rasters = sections(options | {"method": method}, Width, Rasters)
    rows, known = read_rows(lines), provenance_of(lines)
    roads = imagery if isinstance(imagery, RoadProbability) else roads or known.roads
    if imagery is None or isinstance(imagery, RoadProbability):
        scene = imagery.imagery if imagery else known.imagery or (roads.imagery if roads else None)
    elif isinstance(imagery, Scene):
        scene = imagery
    else:
        source, rasters = raster_source(imagery, transform, crs, rasters)
        scene = open_scene(source, SourceSettings(rasters=rasters))
    guide = guide_for(roads, scene)

    tags = pd.DataFrame(rows).filter(_TELLING).reset_index(drop=True)
    parts = gpd.GeoDataFrame(tags, geometry=rows.geometry.force_2d().array).explode()
    parts = parts[(parts.geom_type == "LineString") & ~parts.is_empty]
    if parts.empty and len(rows):
        raise InputError("There are no lines to measure. Give lines, and not points or polygons.")
    source_grid = scene.grid if scene else guide and guide.grid
    parts = parts.to_crs(source_grid.crs if source_grid else crs_to_measure_in(parts))
    if source_grid and len(parts) and not parts.intersects(shapely.box(*source_grid.bounds())).any():
        warn("None of the lines lies on the imagery, so their widths are assumed. Check their place and their CRS.")
    measured = with_widths(parts.reset_index(drop=True), settings, scene, guide, repaired_gaps(parts))
    if settings.survey:
        measured = calibrate(measured, settings.survey, Columns())[0]
    widths = _by_row(measured.set_axis(parts.index)).reindex(range(len(rows)))
    rows = rows.assign(**{str(name): column.array for name, column in widths.items()})
    return with_provenance(rows, known, roads=roads, imagery=scene, width=settings)


def guide_for(roads: RoadProbability | None, scene: Scene | None) -> RoadProbability | None:
    """Return the probability to measure with. Imagery is read in the place of a mask, or of one in another CRS."""
    return None if scene and roads and (roads.is_mask or roads.crs != scene.grid.crs) else roads


def _by_row(parts: gpd.GeoDataFrame) -> pd.DataFrame:
    """Average the widths of each row's parts by their lengths. The longest says where they are from."""
    if parts.index.is_unique:
        return pd.DataFrame(parts[[*WIDTH_COLUMNS, "width_source"]])
    length_m = parts.length.clip(lower=1e-9)
    totals = parts[WIDTH_COLUMNS].mul(length_m, axis=0).groupby(level=0).sum()
    source = parts["width_source"].iloc[np.argsort(length_m.to_numpy())].groupby(level=0).last()
    return totals.div(length_m.groupby(level=0).sum(), axis=0).round(2).assign(width_source=source)


def with_widths(
    streets: gpd.GeoDataFrame,
    settings: Width,
    scene: Scene | None = None,
    probability: RoadProbability | None = None,
    gaps: Array | None = None,
) -> gpd.GeoDataFrame:
    """Return the streets with `width_m`, its 80% interval `width_low_m` to `width_high_m`, and `width_source`.

    A stretch is measured on the imagery if it can be. Failing that, it takes the width of the stretches that
    continue it, and failing that the width that its lanes, its tag or its class suggest. `width_source` says which.
    The default method, `blend`, averages all three by their certainty.

    Args:
        streets: Lines from junction to junction, in metres, in the scene's CRS. The columns `highway`, `lanes`,
            `width` and `tunnel` are used if they are there. Tunnels are not measured.
        settings: The method, and the width of a lane.
        scene: The imagery. Without it, only a mask is measured.
        probability: What segmentation found. If it is a mask, the method is always `distance_field`.
        gaps: Shapely lines of repaired gaps. The road is hidden there, so they are not measured.

    >>> street = gpd.GeoDataFrame({"highway": ["residential"]}, geometry=[shapely.LineString([(0, 0), (100, 0)])])
    >>> with_widths(street, Width())[["width_m", "width_low_m", "width_high_m", "width_source"]]
       width_m  width_low_m  width_high_m width_source
    0      7.5         5.11         11.01        class
    """
    fallback = assumed_widths(streets, settings)
    estimate = assumed = Estimate(fallback["width_m"].to_numpy(), fallback["spread"].to_numpy())
    source = fallback["width_source"].to_numpy()
    if scene and not probability:
        probability = RoadProbability.of_tiles(scene.grid, {})
    if probability and (scene or probability.is_mask) and len(streets):
        name = "distance_field" if probability.is_mask else settings.method
        measured = measured_widths(streets, name, settings.precision, scene, probability, gaps)
        if name == "blend":
            measured = _unless_too_narrow(measured, least_widths_m(streets))
            measured = _doubted_if_twinned(streets.geometry.to_numpy(), measured)
        carried = _from_neighbours(streets.geometry.to_numpy(), measured)
        found = _blended(measured, carried, assumed, streets) if name == "blend" else measured.otherwise(carried)
        estimate = found.otherwise(assumed)
        source = np.select([measured.known, carried.known], [name, "neighbours"], source)
    margin = np.exp(_Z80 * estimate.spread)
    return streets.assign(
        width_m=estimate.width_m.round(2),
        width_low_m=(estimate.width_m / margin).round(2),
        width_high_m=(estimate.width_m * margin).round(2),
        width_source=pd.array(source, "str"),
    )


def _unless_too_narrow(measured: Estimate, least_m: Array) -> Estimate:
    """Drop a measurement that has no room for the mapped lanes. It has taken a marking or a shadow for a kerb."""
    needed_m = least_m * np.where(measured.spread < _SURE_SPREAD, 1, _USUAL_ROOM)
    return Estimate(np.where(measured.width_m < needed_m, np.nan, measured.width_m), measured.spread)


def _doubted_if_twinned(lines: Array, measured: Estimate) -> Estimate:
    """Doubt a width that takes in another line along most of its length.

    That is one street found twice, as on each side of a shadow's edge, or two carriageways read as one.
    """
    known = np.flatnonzero(measured.known & (shapely.length(lines) > _TELLING_LENGTH_M))
    points = shapely.line_interpolate_point(lines[known, None], _TWIN_SAMPLES, normalized=True)
    reach_m = np.repeat(measured.width_m[known] / 2 + _TWIN_MARGIN_M, len(_TWIN_SAMPLES))
    point, other = shapely.STRtree(lines).query(points.ravel(), "dwithin", reach_m)
    pairs = np.column_stack([known[point // len(_TWIN_SAMPLES)], other])
    pairs, counts = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0, return_counts=True)
    has_twin = np.isin(np.arange(len(lines)), pairs[counts > len(_TWIN_SAMPLES) / 2, 0])
    return Estimate(measured.width_m, np.hypot(measured.spread, _TWIN_SPREAD * has_twin))


def _blended(measured: Estimate, carried: Estimate, assumed: Estimate, streets: gpd.GeoDataFrame) -> Estimate:
    """Average a measurement with what the neighbours and the map suggest. The more they differ, the less sure it is."""
    least_m, local = least_widths_m(streets), _localised(assumed, measured, streets)
    carried = _unless_too_narrow(carried, least_m)
    hints = [_unless_contradicted(hint, measured) for hint in (carried, local)]
    blend = combine([measured, *hints])
    discord = np.abs(np.log(blend.width_m / local.width_m)) * (assumed.spread < _VAGUE_SPREAD)
    return Estimate(np.fmax(blend.width_m, least_m), np.hypot(blend.spread, _DISCORD * discord))


def _unless_contradicted(hint: Estimate, measured: Estimate) -> Estimate:
    """Drop what a measurement rules out: a lane may well continue a wide road, or be unlike its class."""
    ruled_out = np.abs(np.log(hint.width_m / measured.width_m)) > _CONTRADICTION * measured.spread
    return Estimate(np.where(ruled_out, np.nan, hint.width_m), hint.spread)


def _from_neighbours(lines: Array, measured: Estimate) -> Estimate:
    """Estimate each stretch from those that continue it straight ahead."""
    onward = _continuations(lines)
    # -1, for no line, reads the appended NaN.
    width_m = np.append(measured.width_m, np.nan)
    spread = np.append(np.hypot(measured.spread, _ALONG_A_STREET), np.nan)
    return combine([Estimate(width_m[end], spread[end]) for end in onward])


def _continuations(lines: Array) -> Array:
    """Return the line that continues each line at its start and at its end, as (2, line). -1 is for none."""
    lengths = shapely.length(lines)
    reach = np.minimum(_HEADING_M, lengths)
    xy = [shapely.get_coordinates(shapely.line_interpolate_point(lines, along)) for along in (reach, lengths - reach)]
    tips = end_points(lines).reshape(-1, 2)
    headings = polylines.unit(np.concatenate(xy) - tips)
    ends = pd.DataFrame({"x": tips[:, 0], "y": tips[:, 1], "end": np.arange(len(tips))})
    pairs = ends.merge(ends, on=["x", "y"])
    own, other = pairs["end_x"].to_numpy(), pairs["end_y"].to_numpy()
    cosine, degree = (headings[own] * headings[other]).sum(1), np.bincount(own)[own]
    is_loop_alone = (degree == 2) & (own % len(lines) == other % len(lines))
    continues = np.flatnonzero((own != other) & ~is_loop_alone & ((cosine < _STRAIGHT_ON) | (degree == 2)))
    straightest_last = continues[np.argsort(-cosine[continues], kind="stable")]
    onward = np.full(len(tips), -1)
    onward[own[straightest_last]] = other[straightest_last] % len(lines)
    return onward.reshape(2, -1)


def _localised(assumed: Estimate, measured: Estimate, streets: gpd.GeoDataFrame) -> Estimate:
    """Scale the assumed widths of each class to this place's measurements: a village's lanes are not a city's.

    Doubtful measurements err together, so they have a say only where the map gives nothing to go on.
    """
    telling = shapely.length(streets.geometry.to_numpy()) > _TELLING_LENGTH_M
    telling &= (measured.spread < _SURE_SPREAD) | (assumed.spread > _VAGUE_SPREAD)
    log_ratio = pd.Series(np.log(measured.width_m / assumed.width_m)).where(telling)
    classes = optional(streets, "highway").astype("str").fillna("")
    by_class = log_ratio.groupby(classes.to_numpy())
    count = by_class.transform("count")
    shrunk = by_class.transform("median") * count / (count + _PRIOR_SEGMENTS)
    log_scale = _SCALE_STEP * np.rint(shrunk.fillna(0).to_numpy() / _SCALE_STEP)
    return Estimate(assumed.width_m * np.exp(log_scale), assumed.spread)
