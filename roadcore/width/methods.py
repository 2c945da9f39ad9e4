"""The ways to measure a width, in one table.

Every method reads each strip alone, and then pools the readings of a road's strips into one width. The two that
need torch import it only when they are chosen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from roadcore.arrays import Array
from roadcore.sources.imagery.scene import Scene
from roadcore.width import distance_field, self_similarity
from roadcore.width.estimates import RoadWidth
from roadcore.width.strips import Strips, place_strips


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


def _cross_section(precision: str) -> WidthMethod:
    from roadcore.width.cross_section import kerb_chances, pooled_width

    return WidthMethod(read=partial(kerb_chances, precision=precision), pool=pooled_width, least_spread=0.13)


def _ring_descriptor(_precision: str) -> WidthMethod:
    from roadcore.width.local_classes import local_network
    from roadcore.width.ring_descriptor import STEP_M, class_chances, coherent_width

    def closely(lines: Array) -> Strips:  # graph cuts smooth between neighbours, so they need many
        return place_strips(lines, step_m=STEP_M, most=40)

    def local_read(strips: Strips, scene: Scene) -> Callable[[Array], Array]:
        return partial(class_chances, net=local_network(strips, scene))

    return WidthMethod(read=class_chances, pool=coherent_width, least_spread=0.25, place=closely, local_read=local_read)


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
USES_NETWORK = ("blend", "cross_section", "ring_descriptor")
LEARNS_FROM_THE_PLACE = ("ring_descriptor",)
"""The methods with a `local_read`, which must see the whole place at once."""
