"""Made-up towns anywhere on earth, as OSM files and rasters of people."""

import numpy as np
import rasterio
from pyproj import Transformer

from tests.helpers import write_tif
from tests.roadcore.sources.maps.writers import Road, saved, xml, xml_elements, xml_tags


class Site:
    """A place whose metres east and north can be turned into degrees."""

    def __init__(self, lon=3.0, lat=1.8):
        self.crs = f"+proj=tmerc +lon_0={lon} +lat_0={lat} +datum=WGS84"
        self._to_degrees = Transformer.from_crs(self.crs, 4326, always_xy=True)

    def at(self, x, y):
        return tuple(round(own, 7) for own in self._to_degrees.transform(x, y))

    def way(self, *points, **tags):
        return Road([self.at(*point) for point in points], tags or {"highway": "residential"})

    def ring(self, left, bottom, right, top, **tags):
        return self.way((left, bottom), (right, bottom), (right, top), (left, top), (left, bottom), **tags)

    def houses(self, places):
        return [self.ring(x, y, x + 8, y + 8, building="house") for x, y in places]

    def streets(self, side=600):
        steps = range(0, side + 1, 100)
        return [self.way(*[(a, b)[::turn] for b in steps]) for a in steps for turn in (1, -1)]

    def town(self, side=600):
        """A grid of 100 m blocks, with four houses in each."""
        steps = range(20, side, 50)
        return self.streets(side) + self.houses((x, y) for x in steps for y in steps)

    def place(self, number, name, kind="town", where=(300, 300), **tags):
        lon, lat = self.at(*where)
        body = xml_tags({"place": kind, "name": name, **tags})
        return f'<node id="{number}" version="1" lon="{lon}" lat="{lat}">{body}</node>'


def cut_at_180(way):
    """Return a way as OSM has it: in two, if it crosses 180°."""
    lon = np.array(way.points)[:, 0]
    if np.ptp(lon) < 180:
        return [way]
    if "highway" not in way.tags:
        return []
    step = int(np.flatnonzero(np.abs(np.diff(lon)) > 180)[0]) + 1
    edge, lat = np.sign(lon[0]) * 180, way.points[step][1]
    return [Road([*way.points[:step], (edge, lat)], way.tags), Road([(-edge, lat), *way.points[step:]], way.tags)]


def write_osm(path, ways, places=()):
    return saved(path, xml([*places, *xml_elements([part for way in ways for part in cut_at_180(way)])]))


def write_people(path, site, blocks, *, elsewhere=0.5, cell_m=100, side_m=20_000, west_m=-10_000):
    """Write a raster around a site. Each block is (left, bottom, right, top) in metres, and people to the km²."""
    middles = west_m + cell_m * (np.arange(side_m // cell_m) + 0.5)
    x, y = np.meshgrid(middles, middles[::-1])
    values = np.full(x.shape, elsewhere, "float32")
    for (left, bottom, right, top), density in blocks:
        values[(x > left) & (x < right) & (y > bottom) & (y < top)] = density * cell_m**2 / 1e6
    transform = rasterio.Affine(cell_m, 0, west_m, 0, -cell_m, west_m + side_m)
    return write_tif(path, values, transform=transform, crs=site.crs, nodata=-99999)
