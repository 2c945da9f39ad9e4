"""How far a map is moved to lie on the imagery. Each image may have its own offset."""

from typing import NamedTuple, TypeVar

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array

Shapes = TypeVar("Shapes", Array, gpd.GeoDataFrame)


class Offsets(NamedTuple):
    """Metres east and north. Each vertex is moved by its own place, so lines that shared one still do.

    >>> west, east = shapely.box(0, 0, 50, 50).wkt, shapely.box(50, 0, 99, 50).wkt
    >>> offsets = Offsets((1, 0), ((west, (1, 0)), (east, (0, 5))))
    >>> offsets.onto_imagery(shapely.points([(9, 9), (200, 9)])).tolist()
    [<POINT (10 9)>, <POINT (200 14)>]
    """

    usual_m: tuple[float, float] = (0.0, 0.0)
    by_footprint: tuple[tuple[str, tuple[float, float]], ...] = ()
    """If the images disagree, footprints as WKT with their offsets. A point takes that of the nearest."""

    def onto_imagery(self, shapes: Shapes) -> Shapes:
        """Move shapes from where the map has them to where the imagery shows them."""
        return self._moved(shapes, 1)

    def onto_map(self, shapes: Shapes) -> Shapes:
        """Move shapes back."""
        return self._moved(shapes, -1)

    def _moved(self, shapes: Shapes, sign: int) -> Shapes:
        if isinstance(shapes, gpd.GeoDataFrame):
            return shapes.set_geometry(self._moved(shapes.geometry.to_numpy(), sign), crs=shapes.crs)
        return np.asarray(shapely.transform(shapes, lambda xy: xy + sign * self._at(xy)))

    def _at(self, xy: Array) -> Array:
        if not self.by_footprint:
            return np.array(self.usual_m)
        outlines, offsets_m = zip(*self.by_footprint, strict=True)
        _, nearest = shapely.STRtree(shapely.from_wkt(outlines)).query_nearest(shapely.points(xy), all_matches=False)
        return np.asarray(np.array(offsets_m)[nearest])
