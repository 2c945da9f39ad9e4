"""What a frame of streets was made from, which it carries from stage to stage as an OSMnx graph carries its CRS."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import geopandas as gpd

from roadcore.settings import Width

if TYPE_CHECKING:
    from roadcore.probability import RoadProbability
    from roadcore.sources.imagery.scene import Scene

_KEY = "roadcore"


@dataclass(frozen=True)
class Provenance:
    """All that later stages can use. A frame that was read from a file has none of it."""

    roads: "RoadProbability | None" = None
    imagery: "Scene | None" = None
    width: Width = Width()  # noqa: RUF009  it is frozen
    """How the widths were measured."""
    detected: gpd.GeoDataFrame | None = None
    """In conflated streets, the lines that were set against the map."""
    others: gpd.GeoDataFrame | None = None
    """The map's ways that are no streets."""
    changes: gpd.GeoDataFrame | None = None
    buildings: gpd.GeoSeries | None = None
    """Those that the map has."""
    spaces: gpd.GeoDataFrame | None = None
    """Likewise, its open spaces."""


class _Attribute(str):
    """Holds a provenance in `attrs`, which pandas copies at every step and writes as JSON. Only the text is written."""

    __slots__ = ("provenance",)
    provenance: Provenance

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)

    def __eq__(self, other: object) -> bool:  # frames of two origins are joined into one of none
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = str.__hash__


def provenance_of(value: object) -> Provenance:
    """Return what a frame was made from, as far as it knows."""
    held = getattr(value, "attrs", {}).get(_KEY)
    return held.provenance if isinstance(held, _Attribute) else Provenance()


def with_provenance(frame: gpd.GeoDataFrame, earlier: Provenance, **more: Any) -> gpd.GeoDataFrame:
    """Return a frame that knows what it was made from."""
    held, frame = _Attribute("made by roadcore"), frame.copy(deep=False)
    held.provenance = replace(earlier, **more)
    frame.attrs = {**frame.attrs, _KEY: held}
    return frame
