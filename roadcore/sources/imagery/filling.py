"""Fills an area from a catalogue's images, newest first, by the pixels that each really has."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError, ServiceError, UnusableError
from roadcore.notes import collecting, repeat, warn
from roadcore.sources.imagery.mirror import Remote
from roadcore.sources.imagery.stac_items import Unusable
from roadcore.text import counted, listed

_SLIVER_DEG, _OVERLAP_DEG = 3e-5, 1e-4
"""A gap narrower than about 6 m is not worth another image, and an image is read to about 10 m beyond its gap."""
_LEAST_SHARE = 1e-4
Part = TypeVar("Part")


class CandidateItem(NamedTuple):
    """An item with its footprint, which may be drawn loosely. `image` signs its link when it is called."""

    name: str
    footprint: BaseGeometry
    image: Callable[[], Remote] | Unusable


def fill_area(
    candidates: Iterable[CandidateItem],
    within: BaseGeometry,
    read: Callable[[Remote, BaseGeometry], tuple[Sequence[Part], BaseGeometry]],
) -> list[Part]:
    """Read images until no ground is bare, and return their parts. Shapes are in degrees.

    `read` gives an image's parts under a shape, and the ground that they show. An image that is gone, damaged or of no
    use is passed over with a warning. Any other failure is raised, as older imagery must not stand in for an outage.
    """
    parts: list[Part] = []
    bare, passed_over, service_failed = within, [], False
    for name, footprint, image in candidates:
        if (footprint & bare).area <= _LEAST_SHARE * within.area:
            continue
        if isinstance(image, Unusable):
            passed_over.append(f"{name}, as it {image.reason}")
            continue
        remote = image()
        try:
            with collecting() as notes:
                found, shown = read(remote, bare.buffer(_OVERLAP_DEG, quad_segs=1) & within)
        except (UnusableError, InputError) as error:
            passed_over.append(f"{name} ({str(error).partition('. ')[0].rstrip('.')})")
            service_failed |= isinstance(error, ServiceError)
            continue
        repeat(notes)
        parts += found
        bare = (bare - shown).buffer(-_SLIVER_DEG, join_style="mitre").buffer(_SLIVER_DEG, join_style="mitre")
    told = f"{counted(len(passed_over), 'item')} of the catalogue: {listed(passed_over)}"
    if passed_over and not parts:
        raise (ServiceError if service_failed else InputError)(
            f"No imagery here could be used. These were passed over: {told}. Widen --dates, or use another source."
        )
    if passed_over:
        warn(f"Passed over {told}. Older imagery fills their ground, where there is any.")
    return parts
