"""Measures each street on the imagery by one method, block by block.

Every method reads each strip alone, and then pools the readings of a road's strips into one width.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, Mask, is_in_the_open, optional
from roadcore.geo import Window
from roadcore.graph.matching import distance_to_lines
from roadcore.parallel import Nearby, Work, bounding_box, gathered, map_jobs
from roadcore.probability import COVER, LINE, NO_DATA, SURFACE, RoadProbability
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import is_path
from roadcore.width import distance_field, self_similarity
from roadcore.width.estimates import Estimate, RoadWidth
from roadcore.width.strips import (
    OFFSETS,
    REACH_M,
    StripPixels,
    Strips,
    cut_strips,
    detail_m,
    image_strips,
    place_strips,
)

_MASK_SPREAD = 0.02
"""A mask is taken at its word, so almost no error remains once its strips agree."""
_SEEN_ACROSS_M = np.array([-4.0, 0.0, 4.0])
_IN_VIEW = 0.75
_SIGN_OF_ROAD = 0.02
"""A strip shows no road if the road probability stays under this all along its middle.
`python -m benchmarks fit_model_limits` gives it, as what only 4% of the ground beside the roads reaches."""
_PLAIN_KERBS = 0.26
"""A road that the model misses is still seen if its kerbs give a spread under this. On the training pictures, half of
such roads do, and 2% of lines drawn across other ground."""
_IN_GAP_M = 1.0
_ENOUGH_SUNLIT, _MOSTLY = 1 / 3, 0.5
"""Where more than the first share of a road's strips are in the sun, they alone are read."""
_SHADE_SPREAD = 0.2
"""What a shadow along one side adds to a width's spread, so that sure neighbours count for more than the reading."""
USES_NETWORK = ("blend", "cross_section", "ring_descriptor")
LEARNS_FROM_THE_PLACE = ("ring_descriptor",)
"""The methods with a `local_read`, which must see the whole place at once."""
_RIGHT, _LEFT = ((side * OFFSETS > 1) & (side * OFFSETS < 8) for side in (-1, 1))
_MIDDLE = np.abs(OFFSETS) < 1.5
_SUNLIT_PERCENTILE = 75
_DARKER = 0.55
"""Ground that only the sky lights has a third to a half of the brightness of the same ground in the sun."""
_BLUE = 2


class _Segments(NamedTuple):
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


@dataclass(frozen=True)
class WidthMethod:
    """One way to measure widths."""

    read: Callable[[Array], Array]
    """Turns strips (strip, row, column, band) into one reading for each, of whatever shape `pool` takes."""
    pool: Callable[[Array], RoadWidth]
    """Turns the readings of one road's strips, in order along it, into its width."""
    least_spread: float
    """The error that remains however well a road's strips agree, from held-out training pictures."""
    place: Callable[[Array], Strips] = place_strips
    """Says where along the lines strips are cut."""
    reads_surface: bool = False
    """Whether strips are cut from the surface probability, and not from the imagery."""
    local_read: Callable[[Strips, Scene], Callable[[Array], Array]] | None = None
    """Gives a `read` that has first learnt from the place."""


def measured_widths(
    streets: gpd.GeoDataFrame,
    name: str,
    precision: str,
    scene: Scene | None,
    probability: RoadProbability,
    gaps: Array | None,
) -> Estimate:
    """Measure each street by the method of this name, on those of its strips that are in the open and in view.

    A path has no kerbs, and is narrower than any method can read.
    """
    in_the_open = np.flatnonzero(is_in_the_open(streets) & ~is_path(streets))
    lines = streets.geometry.to_numpy()[in_the_open]
    accepted = (optional(streets, "status") == "accepted").to_numpy()[in_the_open]
    gaps = np.empty(0, object) if gaps is None else gaps
    boxes, gaps_near, jobs = shapely.bounds(lines), Nearby(shapely.bounds(gaps)), []
    blocks = probability.by_block(boxes)
    if blocks and name in LEARNS_FROM_THE_PLACE:
        blocks = [np.arange(len(lines))]
    plan = _Plan(name, precision, detail_m(scene) if scene else 1, is_segmented=bool(probability.tiles))
    for own in blocks:
        segments = _Segments(lines[own], accepted[own], gaps[gaps_near.of(boxes[own], _IN_GAP_M)])
        extent = bounding_box(boxes[own], REACH_M)
        jobs.append(partial(_measure, segments, plan, scene and scene.near(extent), probability.near_ground(extent)))
    found = np.full((len(streets), 2), np.nan)
    work = Work.NETWORK if name in USES_NETWORK else Work.PYTHON
    found[in_the_open] = gathered(blocks, map_jobs("measure", jobs, work), found[:0])
    return Estimate(*found.T)


def _measure(segments: _Segments, plan: _Plan, scene: Scene | None, probability: RoadProbability) -> Array:
    """Return each line's width and its spread, as (line, 2)."""
    method = METHODS[plan.method](plan.precision)
    if probability.is_mask:
        method = replace(method, least_spread=_MASK_SPREAD)
    strips = method.place(segments.lines)
    strips = strips.only(~np.isfinite(distance_to_lines(strips.middles, segments.gaps, _IN_GAP_M)))
    shows_road = np.ones(len(strips.line), bool)
    if plan.is_segmented and not probability.is_mask:
        in_view, shows_road = _what_strips_show(strips, probability)
        # A road that a reviewer accepted has been seen, whatever the model makes of it.
        shows_road |= segments.accepted[strips.line]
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
    found = np.full((len(segments.lines), 2), np.nan)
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


def _cross_section(precision: str) -> WidthMethod:
    from roadcore.width.cross_section import kerb_probabilities, pooled_width

    return WidthMethod(read=partial(kerb_probabilities, precision=precision), pool=pooled_width, least_spread=0.15)


def _ring_descriptor(_precision: str) -> WidthMethod:
    from roadcore.width.ring_descriptor import STEP_M, class_probabilities, coherent_width, local_network

    def closely(lines: Array) -> Strips:  # graph cuts smooth between neighbours, so they need many
        return place_strips(lines, step_m=STEP_M, most=40)

    def local_read(strips: Strips, scene: Scene) -> Callable[[Array], Array]:
        return partial(class_probabilities, net=local_network(strips, scene))

    return WidthMethod(
        read=class_probabilities, pool=coherent_width, least_spread=0.25, place=closely, local_read=local_read
    )


def _distance_field(_precision: str) -> WidthMethod:
    def row_widths(surface: Array) -> Array:
        return distance_field.row_edges(surface[..., 0]).width_m

    return WidthMethod(read=row_widths, pool=distance_field.typical, least_spread=0.3, reads_surface=True)


def _self_similarity(_precision: str) -> WidthMethod:
    def strip_widths(rgb: Array) -> Array:
        return self_similarity.similar_edges(rgb).width_m

    return WidthMethod(read=strip_widths, pool=self_similarity.commonest, least_spread=0.45)


METHODS: dict[str, Callable[[str], WidthMethod]] = {
    "blend": _cross_section,
    "cross_section": _cross_section,
    "distance_field": _distance_field,
    "ring_descriptor": _ring_descriptor,
    "self_similarity": _self_similarity,
}
"""What makes the method for each value of the setting `width.method`, given `width.precision`."""


def half_in_shade(rgb: Array) -> Mask:
    """Mark the strips, (strip, row, column, band), of which one side is far darker than the other.

    There a shadow's edge may pass for a kerb. A dark road between bright verges is alike on both sides, and is not
    marked.

    >>> sunlit = np.full((1, 24, 96, 3), 150, np.uint8)
    >>> half_in_shade(np.concatenate([sunlit, sunlit // (1 + 2 * (OFFSETS > 0)[:, None])])).tolist()
    [False, True]
    """
    profile = rgb[:, ::3].mean((1, 3))
    right, left = (profile[:, side].mean(1) for side in (_RIGHT, _LEFT))
    return np.asarray(np.minimum(right, left) < _DARKER * np.maximum(right, left))


def middle_in_shade(rgb: Array) -> Mask:
    """Mark the strips whose middle is far darker than the brighter ground on them, and bluer, as the sky's light is.

    A narrow street may lie wholly in the shadow of its houses. Trees over a road are as dark, but are not bluer.
    """
    profile = rgb[:, ::3].mean(1)  # (strip, column, band)
    middle = profile[:, _MIDDLE].mean(1)
    sunlit = np.percentile(profile, _SUNLIT_PERCENTILE, axis=1)
    share_left = middle / np.maximum(sunlit, 1)
    return np.asarray((share_left.mean(1) < _DARKER) & (share_left.argmax(1) == _BLUE))
