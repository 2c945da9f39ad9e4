"""Tracing from a file of seeds, and the width of what was traced.

A centred line is found through a few points on a road (Miao et al. 2019). The paper's steps run between each two seeds:

1. Colour is taken to HSV (Eq. 1 to 6), and each pixel costs as much as it is unlike the road (Eq. 9).
2. A first geodesic, the cheapest path, links the seeds (Eq. 10). It hugs the inside of bends.
3. A level set grows that path into the road around it (Eq. 11).
4. The density of those pixels (Eq. 16 and 17) peaks in the road's middle, and a second geodesic follows it.

A geodesic knows nothing of curvature, so here the best smooth bow is fitted first, and holds both near it. The kernel
has a fixed size, and the level set is the morphological one. Pixels are 1 m. The weights were set by hand, and
`python -m benchmarks tracing` measures them.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import cv2
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.interpolate import Akima1DInterpolator
from skimage.segmentation import morphological_chan_vese

from roadcore.arrays import Array, Mask, distance_to
from roadcore.centerline.fast_marching import least_time_path
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84
from roadcore.graph import polylines
from roadcore.graph.matching import distance_to_lines
from roadcore.notes import understood, warn
from roadcore.probability import Patch
from roadcore.review.current import accept_all_traced, dismissed_lines
from roadcore.settings import Columns, Settings, Width
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import as_text, parse_numbers
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.vectors import LINES, POINTS, read_vectors
from roadcore.store.files import replacing, written_aside
from roadcore.store.layers import sample_probability
from roadcore.store.runs import Run
from roadcore.text import counted, find_column, folded, listed
from roadcore.width.stage import with_widths

FARTHEST_M = 1000
"""The most that two seeds in a row may lie apart."""
_SAME_SEED_M = 0.5
_SMOOTHING_M = 9
_STRAY_M = 3.0
"""This far from the bow, a path costs twice as much."""
_BUFFER_M = 7.0
"""The farthest that the level set may grow from the first path."""
_KERNEL_M = 2.5
"""The bandwidth, h, of Eq. 17."""
_FIRST_EPSILON, _SECOND_EPSILON = 0.6, 1.2
"""Epsilon in Eq. 9, for each geodesic: the cost of perfect road. The higher it is, the straighter the path."""
_LEAST_DENSITY = 0.85
"""Added to the squared density, so that the second path can cross what the level set left out."""
_COLOUR_WEIGHT, _OFF_ROAD_COST, _ROAD_DISCOUNT = 0.6, 1.5, 0.8
"""With a run's probability, colour counts for less, and sure road takes this share off a pixel's cost."""
_CHROMA_UNIT, _VALUE_UNIT = 0.07, 0.15
"""Differences in saturation and value that count as one unit of unlikeness. Chosen on training tiles."""
_SEED_COLOUR_COST = 0.2
"""Matching only a seed's colour costs this much more than matching the commonest colour between the seeds."""
_MOST_UNLIKE = 3
_ROUGHNESS_COST = 6
_SHARPENING = 0.2
_BEND_COST = 2
_REMOVED_M = 6.0
_GROUPS = ("road", "road_id", "road_name", "group", "line", "line_id", "street", "street_name", "track", "route")
_LABELS = ("name", "id", "label", "title")
"""Columns that name the road in one file, and each point in another."""
_ORDERS = ("order", "seq", "sequence", "vertex_index", "point_order")


class _Wave(NamedTuple):
    """One of the sine waves that a bow is a sum of."""

    tries: int
    """How many sizes are tried."""
    largest: float
    """As a share of the greatest bend."""
    stiffness: float


_WAVES = (
    _Wave(tries=41, largest=1, stiffness=1),
    _Wave(tries=15, largest=0.4, stiffness=3),
    _Wave(tries=5, largest=0.12, stiffness=6),
)
"""With one, two and three bulges between the seeds."""


def trace_roads(scene: Scene, seeds: Sequence[Array], run: Run | None = None) -> gpd.GeoDataFrame:
    """Trace a line through each group of seeds, and measure its width.

    Args:
        scene: The imagery.
        seeds: For each road, the (n, 2) points that it passes through, in order, in the scene's CRS.
        run: A run whose road probability guides the lines, and whose removed streets they avoid.

    Returns:
        A line for each road, with its widths and its `length_m`.
    """
    removed = dismissed_lines(run).to_crs(scene.grid.crs).to_numpy() if run else None
    lines = gpd.GeoDataFrame(geometry=[trace_road(scene, points, run, removed) for points in seeds], crs=scene.grid.crs)
    return with_seen_widths(lines, scene).assign(length_m=lines.length.round(2), source="traced")


def with_seen_widths(lines: gpd.GeoDataFrame, scene: Scene | None) -> gpd.GeoDataFrame:
    """Measure lines on which a person has seen a road. With no imagery, or with a mask, their widths are assumed."""
    if scene is None or scene.rasters[0].is_mask:
        return with_widths(lines, Width())
    return with_widths(lines, Width(method="cross_section"), scene)


def trace_file(
    imagery: Path, seeds: Path, out: Path, settings: Settings, run: Run | None, *, accept: bool
) -> gpd.GeoDataFrame:
    """Trace the roads in a file of seeds, and write and return their lines.

    Args:
        imagery: A file or a folder of images.
        seeds: Lines, or points that are grouped by the name of their road.
        out: A GeoPackage, or a GeoJSON file, which is written in degrees.
        settings: How to read the imagery and the seeds.
        run: A run of the same place. If it was of imagery, its road probability guides the lines.
        accept: Whether to store the lines as that run's accepted changes too.
    """
    if out.suffix.lower() not in (".geojson", ".json", ".gpkg"):
        raise InputError(f"{out} must end in .geojson or .gpkg.")
    scene = open_scene(imagery, settings)
    guided = run if run and run.rasters("probability.tif") else None
    lines = trace_roads(scene, read_seeds(seeds, scene.grid.crs, settings.columns), guided)
    with replacing(out) as scratch, written_aside(scratch) as target:
        (lines if out.suffix.lower() == ".gpkg" else lines.to_crs(WGS84)).to_file(target, layer="traced")
    if run and accept:
        accept_all_traced(run, zip(lines.geometry.to_numpy(), lines["width_m"], strict=True), scene.grid.crs)
    return lines


def trace_road(scene: Scene, seeds: Array, run: Run | None = None, removed: Array | None = None) -> shapely.LineString:
    """Return the line along the middle of the road through some seeds, from the first of them to the last.

    Args:
        scene: The imagery.
        seeds: (n, 2) points on the road, in order along it, in the scene's CRS.
        run: If given, its road probability guides the line too.
        removed: Lines that a reviewer has said are no roads. The probability is not believed along them, and the trace
            is kept off them, except where the seeds themselves follow one.

    Raises:
        InputError: There are not two different seeds, two lie too far apart, or one is off the imagery.
    """
    is_new_place = np.hypot(*np.diff(seeds, axis=0).T) > _SAME_SEED_M
    seeds = seeds[np.concatenate([[True], is_new_place])]
    if len(seeds) < 2:
        raise InputError("A road needs two different seeds or more.")
    along = polylines.distances(seeds)
    if not np.diff(along).max() <= FARTHEST_M:
        raise InputError(f"Two seeds in a row lie more than {FARTHEST_M} m apart. Add seeds between them.")
    curve = Akima1DInterpolator(along, seeds, method="makima") if len(seeds) > 2 else lambda s: polylines.at(seeds, s)
    parts: list[Array] = []
    for start, stop in itertools.pairwise(along):
        guide = curve(np.linspace(start, stop, 24))
        part = _trace_pair(scene, guide, run, np.empty(0, object) if removed is None else removed)
        parts.append(part[1:] if parts else part)
    path = polylines.smooth(polylines.resample(np.vstack(parts), 1.0), _SMOOTHING_M)
    path[[0, -1]] = seeds[[0, -1]]
    return cast(shapely.LineString, shapely.LineString(path).simplify(0.2))


def _trace_pair(scene: Scene, guide: Array, run: Run | None, removed: Array) -> Array:
    """Trace from the first point of `guide`, a smooth curve through the seeds, to its last."""
    room_to_bend_m = min(12 + 0.3 * polylines.length(guide), 120)
    window = scene.grid.around(guide, room_to_bend_m)
    pixels = scene.read(window)
    patch = Patch(scene.grid, window, pixels.rgb)
    points = patch.to_pixel(guide)
    nearly_valid = cv2.dilate(pixels.valid.astype(np.uint8), np.ones((7, 7), np.uint8))
    if not patch.at(nearly_valid, guide[[0, -1]]).all():
        raise InputError("A seed lies outside the imagery. Move it onto the image, and check the seeds' CRS.")
    unlike = _unlikeness(pixels.rgb, points)
    xy = patch.to_map(np.indices(unlike.shape)[::-1].reshape(2, -1).T)
    on_removed = np.isfinite(distance_to_lines(xy, removed, _REMOVED_M)).reshape(unlike.shape)
    if run is not None:
        probability = sample_probability(run.rasters("probability.tif"), xy, scene.grid.crs).reshape(unlike.shape)
        unlike = (_COLOUR_WEIGHT * unlike + _OFF_ROAD_COST) * (1 - _ROAD_DISCOUNT * probability * ~on_removed)
    if on_removed.any():
        is_astray = distance_to(_drawn(points, unlike.shape)) > _REMOVED_M
        unlike = (unlike + _MOST_UNLIKE * (on_removed & is_astray)).astype(unlike.dtype)
    return patch.to_map(_centred_path(_best_bow(points, unlike), unlike))


def _centred_path(bow: Array, unlike: Array) -> Array:
    """March twice between the ends of a bow, in pixels: along the road, and then along its middle."""
    start, end = bow[0], bow[-1]
    stray = 1 + (distance_to(_drawn(bow, unlike.shape)) / _STRAY_M) ** 2
    first = least_time_path(1 / ((unlike + _FIRST_EPSILON) * stray), start, end)
    if first is None:
        return bow
    density = cv2.GaussianBlur(_buffer(unlike, first).astype(np.float32), (0, 0), _KERNEL_M)
    second = least_time_path((density**2 + _LEAST_DENSITY) / (unlike + _SECOND_EPSILON) / stray, start, end)
    return first if second is None else second


def _best_bow(guide: Array, unlike: Array) -> Array:
    """Bend the guide into the bow or S that looks most like road, by trying every mix of a few sine waves."""
    points, length = polylines.resample(guide, 2.0), polylines.length(guide)
    normals = polylines.left_of(polylines.unit(np.gradient(points, axis=0)))
    bulges = np.arange(1, len(_WAVES) + 1)
    waves = np.sin(bulges[:, None] * np.linspace(0, np.pi, len(points)))  # (wave, point)
    greatest = min(0.3 * length, 100)
    sizes = [np.linspace(-greatest, greatest, wave.tries) * wave.largest for wave in _WAVES]
    mixes = np.stack(np.meshgrid(*sizes), -1).reshape(-1, len(_WAVES))  # (bow, wave)
    bows = (points + (mixes @ waves)[..., None] * normals).astype(np.float32)  # (bow, point, 2)
    under_bows = cv2.remap(unlike, bows[..., 0], bows[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    bend = np.linalg.norm(mixes * [wave.stiffness for wave in _WAVES], axis=1) / length
    return np.asarray(bows[(under_bows.mean(1) + _BEND_COST * bend).argmin()], float)


def _drawn(points: Array, shape: tuple[int, ...]) -> Mask:
    return cv2.polylines(np.zeros(shape, np.uint8), [np.rint(points).astype(np.int32)], False, 1) > 0


def _unlikeness(rgb: Array, guide: Array) -> Array:
    """Return how unlike the road each pixel is: far from its colour in HSV, or rough. Ridges are sharpened."""
    smooth = cv2.GaussianBlur(rgb / np.float32(255), (0, 0), 0.8)
    hue, saturation, value = cv2.split(cv2.cvtColor(smooth, cv2.COLOR_RGB2HSV))
    chroma = saturation * (value + 0.3) / 0.8 / _CHROMA_UNIT
    colour = np.dstack([chroma * np.cos(np.radians(hue)), chroma * np.sin(np.radians(hue)), value / _VALUE_UNIT])
    cols, rows = np.rint(polylines.resample(guide, 1.0)).astype(int).T
    on_guide = colour[rows, cols]
    # A seed may lie in shade or on a car, so the guide's commonest colour counts too. Light greys are favoured.
    samples = on_guide[::2]
    support = np.exp(-np.linalg.norm(samples[:, None] - samples, axis=2)).sum(1)
    odds = support * np.exp(-0.5 * chroma[rows, cols][::2]) * value[rows, cols][::2] ** 2
    unlike = np.linalg.norm(colour - samples[odds.argmax()], axis=2)
    for seed_colour in (on_guide[:3].mean(0), on_guide[-3:].mean(0)):
        unlike = np.minimum(unlike, np.linalg.norm(colour - seed_colour, axis=2) + _SEED_COLOUR_COST)
    variance = cv2.blur(value * value, (3, 3)) - cv2.blur(value, (3, 3)) ** 2
    roughness = np.sqrt(np.maximum(variance, 0))
    cost = cv2.GaussianBlur(np.minimum(unlike, _MOST_UNLIKE) + _ROUGHNESS_COST * roughness, (0, 0), 1.5)
    below_surroundings = cv2.GaussianBlur(cost, (0, 0), 6) - cost
    return np.asarray(np.maximum(cost - _SHARPENING * below_surroundings, 0))


def _buffer(unlike: Array, path: Array) -> Mask:
    """Grow the first path into the road around it by Chan and Vese's level set."""
    away = distance_to(_drawn(path, unlike.shape))
    near = away <= _BUFFER_M
    image = np.where(near, unlike, np.percentile(unlike[near], 85))  # what is far off is made plainly not road
    road = morphological_chan_vese(image, num_iter=5, init_level_set=away <= 2, smoothing=0) > 0
    return np.asarray(road & near)


def read_seeds(source: str | Path, crs: str, columns: Columns) -> list[Array]:
    """Return each road's seeds as (n, 2) coordinates in `crs`: a line's vertices, or points with one road's name."""
    if crs == PLAIN_CRS and not columns.crs:
        columns = columns.model_copy(update={"crs": crs})
    frame = read_vectors(source, POINTS, LINES, role="seeds", columns=columns).to_crs(crs).reset_index(drop=True)
    is_point = (frame.geom_type == "Point").to_numpy()
    drawn = [
        part for shape in frame.geometry[~is_point] for part in (shapely.get_parts(shape) if shape.length else [shape])
    ]
    roads = [shapely.get_coordinates(shape) for shape in drawn]
    return roads + (_point_roads(frame[is_point], file_name(source), columns) if is_point.any() else [])


def _point_roads(points: gpd.GeoDataFrame, name: str, columns: Columns) -> list[Array]:
    fields = [str(column) for column in points.columns if column != "geometry" and any(as_text(points[column]))]
    if order := find_column(fields, None, _ORDERS, name):
        points = points.iloc[pd.Series(parse_numbers(points[order], name, ".")).argsort(kind="stable")]
    keys = pd.DataFrame({field: [folded(text) for text in as_text(points[field])] for field in fields}, points.index)
    column = find_column(fields, columns.seed_group, _GROUPS, name) or _label_of_roads(keys)
    sequence = f"the order of the column {order}" if order else "the order of the file"
    if column is None:
        understood("seeds", f"All points are taken for one road, in {sequence}.")
        if possible := [field for field in fields if _could_group(keys[field])]:
            warn(f"If the column {listed(possible)} of {name} tells its roads apart, set columns.seed_group.")
        return [shapely.get_coordinates(points.geometry)]
    roads = [road for _, road in points.groupby(keys[column], sort=False)]
    if alone := [as_text(road[column])[0] for road in roads if len(road) < 2]:
        raise InputError(
            f"In {name}, the {column} {alone[0]!r} has only one point. Add another, or check its spelling."
        )
    understood("seeds", f"The column {column} tells {counted(len(roads), 'road')} apart. Points are in {sequence}.")
    return [shapely.get_coordinates(road.geometry) for road in roads]


def _label_of_roads(keys: pd.DataFrame) -> str | None:
    """Return a column such as `name` if points share its values, so that it cannot be naming each point."""
    labels = [field for field in keys.columns if folded(field) in _LABELS]
    return next((field for field in labels if keys[field][keys[field] != ""].duplicated().any()), None)


def _could_group(keys: pd.Series) -> bool:
    sizes = keys.value_counts()
    return len(sizes) > 1 and sizes.min() > 1
