"""Windows of a scene, labelled by its map and its reviewers, and split into two folds."""

from dataclasses import dataclass, replace

import cv2
import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, distance_to, is_in_the_open
from roadcore.conflation.alignment import map_offsets
from roadcore.drawing import Drawing
from roadcore.geo import Grid, Window
from roadcore.graph.polylines import stations
from roadcore.offsets import Offsets
from roadcore.parallel import in_threads
from roadcore.probability import OPEN, ArrayTile, RoadProbability
from roadcore.segmentation.cloud import cloud_mask
from roadcore.segmentation.inference import RoadFinder
from roadcore.sources.imagery.scene import Pixels, Scene
from roadcore.sources.maps.ways import is_street, is_unpaved
from roadcore.training.fine_tuning import FineTuning
from roadcore.training.samples import MapLabels

_WINDOW_PX, _MOST_WINDOWS = 384, 64
_STATION_M = 20
_UNPAVED_WEIGHT, _REVIEWED_WEIGHT = 4, 20
"""How much more a metre of unpaved street, and one that a person has judged, count in the choice of windows."""
_LEAST_VALID = 0.05
_OVERRULED_M, _EXPLAINED_M = 4, 7
LABELS = ("street", "no street", "checked plot", "plot")
PLOTS_FOLD = 1
"""An audit's plots all lie in this fold, so that the other fold's model can be measured on them."""
_AROUND_PLOT_M = 30
"""So does this much ground around each, which is as far as a line on it can shape the labels."""


@dataclass(frozen=True)
class LabelledWindow:
    """One window's planes."""

    rgb: Array
    before: Array
    """The starting model's line and surface probability."""
    centre: Mask
    """The streets, as lines of one pixel."""
    in_view: Mask
    """The ground that has imagery, and no way that may or may not be a street."""
    suspect: Mask
    """Where the starting model sees a road that the map may lack."""
    explained: Mask
    """Beside a mapped way of any kind, where nothing would be proposed."""
    fold: Array


def labelled_windows(
    scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning, plots: BaseGeometry
) -> list[LabelledWindow]:
    """Label up to 64 windows of 384 m. Each lies in the fold of its half of the place, but for the `plots`."""
    grid = scene.grid.model_copy(update={"tile_px": _WINDOW_PX})
    streets = ways[is_street(ways, tuning.rules) & is_in_the_open(ways)]
    reviewed = gpd.GeoDataFrame({"label": []}, geometry=[]) if tuning.reviewed is None else tuning.reviewed
    segment = RoadFinder(tuning.segmentation)

    def seen(window: Window) -> tuple[Pixels, Array]:
        pixels = scene.read(window)
        pixels = replace(pixels, valid=pixels.valid & ~cloud_mask(pixels.rgb, pixels.valid))
        return pixels, np.dstack([segment(pixels.rgb) * 255, pixels.valid * OPEN]).astype(np.uint8)

    found: dict[Window, tuple[Pixels, Array]] = {}
    waiting = _by_chance(scene, grid, streets, reviewed)
    while waiting and (room := _MOST_WINDOWS - len(found)):
        batch, waiting = waiting[:room], waiting[room:]
        pairs = zip(batch, in_threads(seen, batch), strict=True)
        found |= {window: own for window, own in pairs if own[0].valid.mean() > _LEAST_VALID}
    tiles = {window: ArrayTile(planes, pixels.rgb) for window, (pixels, planes) in found.items()}
    probability = RoadProbability.of_tiles(grid, tiles, footprints=scene.footprints())
    offsets = map_offsets(streets.geometry.to_numpy(), probability) if tuning.align else Offsets()
    labels = MapLabels.of(offsets.onto_imagery(ways), tuning.rules)
    said = {name: Drawing(reviewed.geometry.to_numpy()[reviewed["label"] == name]) for name in LABELS}
    said["plot"] = Drawing(shapely.get_parts(plots.buffer(_AROUND_PLOT_M)))
    windows = sorted(found)
    samples = in_threads(lambda window: _labelled(grid, window, *found[window], labels, said), windows)
    halves = _halves(
        np.reshape(windows, (-1, 4))[:, :2], np.array([(own.centre & own.in_view).sum() for own in samples])
    )
    return [
        replace(own, fold=np.where(own.fold, PLOTS_FOLD, half).astype(np.uint8))
        for own, half in zip(samples, halves, strict=True)
    ]


def _halves(corners: Array, lengths: Array) -> Array:
    """Part some windows across their longer side into two halves, 0 and 1, with about as much street in each.

    Neighbouring windows look alike, so folds that were mingled would hide what a model loses on other kinds of ground.
    """
    if not len(corners):
        return np.empty(0, int)
    order = np.lexsort(corners.T[np.argsort(np.ptp(corners, axis=0), kind="stable")])
    halves = np.zeros(len(corners), int)
    halves[order] = lengths[order].cumsum() - lengths[order] / 2 > lengths.sum() / 2
    return halves


def _by_chance(scene: Scene, grid: Grid, streets: gpd.GeoDataFrame, reviewed: gpd.GeoDataFrame) -> list[Window]:
    """Put the windows that have streets in a random order, which an edit of the map hardly changes.

    A window's chance goes by the root of its street length, so that the thin edges of a city are drawn as well as its
    centre (Efraimidis and Spirakis 2006).
    """
    judged = reviewed.geometry.to_numpy()[reviewed["label"].isin(["street", "no street"])]
    along = stations(np.concatenate([streets.geometry.to_numpy(), judged]), _STATION_M)
    weights = np.r_[np.where(is_unpaved(streets), _UNPAVED_WEIGHT, 1), np.full(len(judged), _REVIEWED_WEIGHT)]
    edges = [np.arange(0, side + _WINDOW_PX, _WINDOW_PX) for side in (grid.height, grid.width)]
    columns, rows = grid.to_pixel(along.xy).T
    amount = np.histogram2d(rows, columns, edges, weights=weights[along.line])[0]
    rank = np.random.default_rng(0).exponential(size=amount.shape) / np.sqrt(amount.clip(1e-9))
    order = np.argwhere(amount > 0)[np.argsort(rank[amount > 0])] * _WINDOW_PX
    windows = (Window(row, column, _WINDOW_PX, _WINDOW_PX).meet(grid.whole) for row, column in order.tolist())
    return [window for window in windows if min(window[2:]) >= 48 and scene.under(grid.bounds(window))]


def _labelled(
    grid: Grid, window: Window, pixels: Pixels, planes: Array, labels: MapLabels, said: dict[str, Drawing]
) -> LabelledWindow:
    """A person's word overrules the map's, and a checked plot has no streets but those that were found on it."""
    before = planes[..., :2] / np.float32(255)
    street, no_street, checked, on_plot = (said[name].on(grid, window) for name in LABELS)
    mapped, maybe, suspect = labels.draw(grid, window, before[..., 0])
    from_street, from_no_street = distance_to(street), distance_to(no_street)
    centre = street | (mapped & ~checked & (np.minimum(from_street, from_no_street) > _OVERRULED_M))
    is_open = ~checked & (np.minimum(from_street, from_no_street) > _EXPLAINED_M)
    ways = centre | labels.maybe.on(grid, window) | labels.others.on(grid, window)
    reach = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _EXPLAINED_M + 1,) * 2)
    return LabelledWindow(
        rgb=pixels.rgb,
        before=before,
        centre=centre,
        in_view=pixels.valid & ~(maybe & is_open),
        suspect=suspect & is_open,
        explained=cv2.dilate(ways.view(np.uint8), reach) > 0,
        fold=on_plot,
    )
