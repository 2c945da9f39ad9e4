"""Where a place's people live, as far as its buildings or a raster show."""

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array

_SMALLEST_CELL_M2 = 4


@dataclass(frozen=True, eq=False)
class Settlement:
    """Buildings, as footprints or points, and any cells of a raster with their `people`, in one metric CRS."""

    buildings: gpd.GeoDataFrame
    people: gpd.GeoDataFrame | None

    @cached_property
    def building_xy(self) -> Array:
        """The middle of each building."""
        return shapely.get_coordinates(self.buildings.centroid)

    @property
    def home_xy(self) -> Array:
        """The buildings, and any people who were given as points on no grid."""
        if self.people is None:
            return self.building_xy
        at_points = self.people[(self.people.area < _SMALLEST_CELL_M2) & (self.people["people"] > 0)]
        return np.concatenate([self.building_xy, shapely.get_coordinates(at_points.centroid)])

    @property
    def footprints(self) -> Array:
        """The buildings that are polygons."""
        shapes: Array = self.buildings[self.buildings.area > 0].geometry.make_valid().to_numpy()
        return shapes
