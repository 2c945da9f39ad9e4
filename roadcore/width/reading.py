"""Measures each street on the imagery by one method, block by block."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, Mask
from roadcore.blocks import Nearby, extent, gathered
from roadcore.frames import is_in_the_open, optional
from roadcore.geo import Window
from roadcore.graph.matching import distance_to_lines
from roadcore.parallel import Work, map_jobs
from roadcore.probability import COVER, LINE, NO_DATA, SURFACE, RoadProbability
from roadcore.sources.imagery.scene import Scene
from roadcore.width.estimates import Estimate
from roadcore.width.methods import LEARNS_FROM_THE_PLACE, METHODS, USES_NETWORK
from roadcore.width.shade import half_in_shade, middle_in_shade
from roadcore.width.strips import REACH_M, StripPixels, Strips, cut_strips, detail_m, image_strips

_MASK_SPREAD = 0.02
"""A mask is taken at its word, so almost no error remains once its strips agree."""
_SEEN_ACROSS_M = np.array([-4.0, 0.0, 4.0])
_IN_VIEW = 0.75
_SIGN_OF_ROAD = 0.02
"""A strip shows no road if the road probability stays under this all along its middle.
`python -m benchmarks fit_sureness` gives it, as what only 4% of the ground beside the roads reaches."""
_PLAIN_KERBS = 0.26
"""A road that the model misses is still seen if its kerbs give a spread under this. On the training pictures, half of
such roads do, and 2% of lines drawn across other ground."""
_IN_GAP_M = 1.0
_ENOUGH_SUNLIT, _MOSTLY = 1 / 3, 0.5
"""Where more than the first share of a road's strips are in the sun, they alone are read."""
_SHADE_SPREAD = 0.2
"""What a shadow along one side adds to a width's spread, so that sure neighbours count for more than the reading."""


class _Stretches(NamedTuple):
    """Lines to measure, which of them a reviewer has accepted, and the repaired gaps among them."""

    lines: Array
    accepted: Mask
    gaps: Array


class _Plan(NamedTuple):
    """How to measure, and what a block cannot tell from its own part of the scene."""

    method: str
    precision: str
    pixel_m: float
    is_segmented: bool


def measured_widths(
    streets: gpd.GeoDataFrame,
    name: str,
    precision: str,
    scene: Scene | None,
    probability: RoadProbability,
    gaps: Array | None,
) -> Estimate:
    """Measure each street by the method of this name, on those of its strips that are in the open and in view."""
    in_the_open = np.flatnonzero(is_in_the_open(streets))
    lines = streets.geometry.to_numpy()[in_the_open]
    accepted = (optional(streets, "status") == "accepted").to_numpy()[in_the_open]
    gaps = np.empty(0, object) if gaps is None else gaps
    boxes, gaps_near, jobs = shapely.bounds(lines), Nearby(shapely.bounds(gaps)), []
    blocks = probability.by_block(boxes)
    if blocks and name in LEARNS_FROM_THE_PLACE:
        blocks = [np.arange(len(lines))]
    plan = _Plan(name, precision, detail_m(scene) if scene else 1, is_segmented=bool(probability.tiles))
    for own in blocks:
        stretches = _Stretches(lines[own], accepted[own], gaps[gaps_near.of(boxes[own], _IN_GAP_M)])
        ground = extent(boxes[own], REACH_M)
        jobs.append(partial(_measure, stretches, plan, scene and scene.near(ground), probability.near_ground(ground)))
    found = np.full((len(streets), 2), np.nan)
    work = Work.NETWORK if name in USES_NETWORK else Work.PYTHON
    found[in_the_open] = gathered(blocks, map_jobs("measure", jobs, work), found[:0])
    return Estimate(*found.T)


def _measure(stretches: _Stretches, plan: _Plan, scene: Scene | None, probability: RoadProbability) -> Array:
    """Return each line's width and its spread, as (line, 2)."""
    method = METHODS[plan.method](plan.precision)
    if probability.is_mask:
        method = replace(method, least_spread=_MASK_SPREAD)
    strips = method.place(stretches.lines)
    strips = strips.only(~np.isfinite(distance_to_lines(strips.middles, stretches.gaps, _IN_GAP_M)))
    shows_road = np.ones(len(strips.line), bool)
    if plan.is_segmented and not probability.is_mask:
        in_view, shows_road = _what_strips_show(strips, probability)
        # A road that a reviewer accepted has been seen, whatever the model makes of it.
        shows_road |= stretches.accepted[strips.line]
        strips, shows_road = strips.only(in_view), shows_road[in_view]
    if method.local_read and scene:
        method = replace(method, read=method.local_read(strips.only(shows_road), scene))
    readings: dict[int, Array] = {}
    is_shaded, is_dark = np.zeros((2, len(strips.line)), bool)
    cuts = _surface_strips(strips, probability)
    if scene and not method.reads_surface:
        cuts = image_strips(strips, scene, plan.pixel_m)
    for cut in cuts:
        readings.update(zip(cut.indexes.tolist(), method.read(cut.pixels), strict=True))
        if not method.reads_surface:
            is_shaded[cut.indexes] = half_in_shade(cut.pixels)
            is_dark[cut.indexes] = is_shaded[cut.indexes] | middle_in_shade(cut.pixels)
    found = np.full((len(stretches.lines), 2), np.nan)
    for line, read in strips.by_line(among=readings):
        on_road = [index for index in read if shows_road[index]]
        sunlit = [index for index in on_road if not is_shaded[index]]
        used = sunlit if len(sunlit) > _ENOUGH_SUNLIT * len(on_road) else on_road or read
        road = method.pool(np.array([readings[index] for index in used]))
        # Strips of one road share their errors, so their scatter falls with the fourth root of their number only.
        own_spread = np.hypot(method.least_spread, road.spread / len(used) ** 0.25)
        shaded_share = is_shaded[used].mean()
        # That the model misses a road in shade is no sign that there is none.
        if on_road or own_spread < _PLAIN_KERBS or is_dark[used].mean() > _MOSTLY:
            found[line] = road.width_m, np.hypot(own_spread, _SHADE_SPREAD * shaded_share)
    return found


def _what_strips_show(strips: Strips, probability: RoadProbability) -> tuple[Mask, Mask]:
    """Mark the strips that are in view, and those with some sign of a road. Any two edges of a field give a width."""
    rows = slice(2, None, 5)
    xy = strips.centres[:, rows, None] + _SEEN_ACROSS_M[:, None] * strips.normals[:, rows, None]
    values = probability.sample(xy.reshape(-1, 2)).reshape(*xy.shape[:3], 3)
    in_view = (values[..., COVER] != NO_DATA).mean((1, 2)) > _IN_VIEW
    return in_view, values[..., [LINE, SURFACE]].max((1, 2, 3), initial=0) > 255 * _SIGN_OF_ROAD


def _surface_strips(strips: Strips, probability: RoadProbability) -> Iterator[StripPixels]:
    def read(window: Window) -> Array:
        return probability.patch(window).planes[..., SURFACE].copy()

    return cut_strips(strips, probability.grid, read)
