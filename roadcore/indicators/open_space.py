"""SDG indicator 11.7.1: the share of a town that is open public space or street, and who lives near such space.

The method is that of UN-Habitat's metadata of March 2021. A space is entered from any way beside it.
"""

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio import features
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from roadcore.amounts import WeightedShapes, total_within, totals_within
from roadcore.arrays import Array, Mask, optional, ratio
from roadcore.geo import Grid, as_points, crs_of, polygons_only
from roadcore.graph.polylines import as_complex
from roadcore.parallel import Nearby, cells_under
from roadcore.reconstruction import road_surface
from roadcore.sources.maps.landmarks import SQUARE
from roadcore.sources.places import WALK_M
from roadcore.sources.population.settlement import Settlement

COLUMNS = ["open_space_pct", "public_space_pct", "open_space_access_pct"]
_NOT_ON_FOOT = ("motorway", "motorway_link", "construction", "proposed", "raceway", "busway")
_STEP_M = 20
_ENTRANCE_M, _FRONTAGE_M = 20, 100
"""A space is entered from each way within the first, or else the nearest. A way serves ground within the second."""
_FRAGMENT_M = 300
"""Ways that join nothing and are shorter than this, such as a stray sidewalk, are nobody's way out."""
_FEWEST_BUILDINGS = 30


@dataclass(frozen=True, eq=False)
class OpenSpace:
    """Open public `spaces`, if any are known, with `kind`, `name` and `source`, and the ground that they serve."""

    spaces: gpd.GeoDataFrame
    served: gpd.GeoDataFrame
    """Polygons that do not overlap."""

    @cached_property
    def ground(self) -> Array:
        """The spaces as polygons that do not overlap, since a playground may lie in a park."""
        return road_surface(np.empty(0, object), np.empty(0), self.spaces.geometry.to_numpy())

    def table(self, figures: pd.DataFrame, extents: Array, land: Array, settlement: Settlement) -> pd.DataFrame:
        """Return the `COLUMNS` for some pieces of covered ground, given their street `figures` and `land`."""
        if self.spaces.empty:
            return pd.DataFrame(np.nan, figures.index, COLUMNS)
        space, street = shapely.STRtree(land).query(self.ground, "intersects")
        both = polygons_only(shapely.intersection(self.ground[space], land[street]))
        layers = [WeightedShapes(self.ground), WeightedShapes(both), self._homes(settlement)]
        open_m2, both_m2, homes = totals_within(layers, extents)
        m2, land_pct = shapely.area(extents), figures["land_allocated_pct"].to_numpy()
        public_pct = land_pct + 100 * ratio((open_m2 - both_m2)[:, 0], m2)
        shares = np.column_stack([100 * ratio(open_m2[:, 0], m2), public_pct, 100 * ratio(*homes.T)]).clip(max=100)
        return pd.DataFrame(np.where(np.isnan(land_pct)[:, None], np.nan, shares), figures.index, COLUMNS)

    def _homes(self, settlement: Settlement) -> WeightedShapes:
        """Return where people live, with those who are served and all of them. With no raster, buildings stand in."""
        served = self.served.geometry.to_numpy()
        if (cells := settlement.people) is not None:
            shapes, per_m2 = cells.geometry.to_numpy(), (cells["people"] / cells.area).to_numpy()
            share = total_within(served, shapes) / shapely.area(shapes)
            return WeightedShapes(shapes, np.column_stack([per_m2 * share, per_m2]))
        xy = settlement.building_xy[: None if len(settlement.building_xy) >= _FEWEST_BUILDINGS else 0]
        is_served = np.isin(np.arange(len(xy)), shapely.STRtree(as_points(xy)).query(served, "intersects")[1])
        return WeightedShapes(xy, np.column_stack([is_served, np.ones(len(xy))]))


def find_open_space(
    given: gpd.GeoDataFrame | None,
    mapped: gpd.GeoDataFrame | None,
    streets: gpd.GeoDataFrame,
    others: gpd.GeoDataFrame | None,
) -> OpenSpace:
    """Find the ground within 400 m of the `given` spaces or else of the `mapped` ones, along streets and paths.

    A map whose only spaces are squares was cut down to its roads, and says nothing of parks.
    """
    spaces = gpd.GeoDataFrame({"kind": "", "name": "", "source": ""}, range(0), geometry=[], crs=streets.crs)
    if given is not None:
        spaces = given.assign(source="file").to_crs(crs_of(streets))
    elif mapped is not None and (mapped["kind"] != SQUARE).any():
        spaces = mapped.assign(source="osm").to_crs(crs_of(streets))
    spaces = spaces.set_geometry(polygons_only(spaces.make_valid().to_numpy()), crs=spaces.crs)
    ways = streets if others is None else pd.concat([streets, others[others["highway"].notna() & ~others["is_closed"]]])
    walkable = ways.geometry.to_numpy()[~optional(ways, "highway").isin(_NOT_ON_FOOT)]
    served = _served(spaces.geometry.to_numpy(), walkable) if len(spaces) else np.empty(0, object)
    return OpenSpace(spaces, gpd.GeoDataFrame(geometry=served, crs=streets.crs))


def _served(spaces: Array, ways: Array) -> Array:
    """Return the spaces, and the ground whose nearest way is within a walk of one, on cells of 20 m."""
    xy, is_reached = _walk(
        spaces, ways[Nearby(shapely.bounds(ways)).of(shapely.bounds(spaces), WALK_M + 2 * _FRONTAGE_M)]
    )
    nearest, tree = KDTree(xy), shapely.STRtree(spaces)
    boxes = np.vstack([shapely.bounds(spaces), np.tile(xy[is_reached], 2) + _FRONTAGE_M * np.array([-1, -1, 1, 1])])
    polygons = []
    for square in cells_under(boxes):
        grid = Grid.over(square.bounds, "", _STEP_M)
        middles = grid.to_map(np.argwhere(np.ones((grid.height, grid.width)))[:, ::-1])
        is_served = np.append(is_reached, False)[nearest.query(middles, distance_upper_bound=_FRONTAGE_M)[1]]
        is_served[tree.query(as_points(middles), "within")[0]] = True
        cells = is_served.reshape(grid.height, grid.width)
        outlines = features.shapes(cells.view(np.uint8), cells, transform=grid.transform())
        polygons += [shapely.geometry.shape(outline) for outline, _ in outlines]
    return np.array(polygons, object)


def _walk(spaces: Array, ways: Array) -> tuple[Array, Mask]:
    """Return points along the ways, and which of them are within a walk of a space."""
    xy, owner = shapely.get_coordinates(shapely.segmentize(ways, _STEP_M), return_index=True)
    places, node = np.unique(as_complex(xy), return_inverse=True)
    links = np.unique(np.sort(np.column_stack([node[:-1], node[1:]])[owner[1:] == owner[:-1]]), axis=0)
    xy, count = np.column_stack([places.real, places.imag]), len(places)
    surroundings = shapely.buffer(shapely.simplify(spaces, 1), _ENTRANCE_M, quad_segs=2)
    nodes = shapely.STRtree(as_points(xy))
    entered, beside = nodes.query(surroundings, "intersects")
    entrance = np.union1d(beside, nodes.query_nearest(np.delete(spaces, entered), _FRONTAGE_M)[1])
    length_m = np.abs(places[links[:, 0]] - places[links[:, 1]])
    graph = coo_array((length_m, tuple(links.T)), (count, count))
    part = connected_components(graph, directed=False)[1]
    is_reached = np.zeros(count, bool)
    if len(entrance):
        is_reached = dijkstra(graph, directed=False, indices=entrance, min_only=True, limit=WALK_M) <= WALK_M
    leads_somewhere = is_reached | (np.bincount(part[links[:, 0]], length_m, count)[part] >= _FRAGMENT_M)
    return xy[leads_somewhere], is_reached[leads_somewhere]
