"""The inputs that a browser can give, and the kinds of file that serve as each."""

from pathlib import Path
from typing import NamedTuple

from roadcore.sources.formats.files import Member
from roadcore.sources.formats.layers import LINES, POINTS, POLYGONS
from roadcore.sources.formats.sheets import TABLE_SUFFIXES

_RASTERS = (".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".mbtiles")
_VECTORS = (
    ".geojson", ".json", ".topojson", ".geojsonl", ".gpkg", ".shp", ".gdb", ".fgb", ".kml", ".gpx", ".parquet",
    ".geoparquet", *TABLE_SUFFIXES,
)  # fmt: skip
_MAPS = (".osm", ".pbf", ".xml", ".graphml", *_VECTORS)
_POINTING_RASTERS, _POINTING_VECTORS = (".vrt", ".img", ".asc"), (".gml", ".tab", ".mif", ".sqlite", ".kmz")
"""These can name other files or addresses, or cannot be told from those that do. They are never taken as uploads."""
SIDE_FILES = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".tifw", ".jgw", ".jpgw", ".pgw", ".pngw", ".j2w", ".wld")
ARCHIVES = (".zip", ".kmz")


class Role(NamedTuple):
    """An input's title, the endings of the files that may be uploaded for it, and the shapes that it is read for."""

    title: str
    suffixes: tuple[str, ...]
    dimensions: tuple[int, ...] = ()

    @property
    def named_suffixes(self) -> tuple[str, ...]:
        """The endings that serve in a folder which the operator allowed, and so vouches for."""
        return (*self.suffixes, ".zip", *(_POINTING_VECTORS if self.dimensions else _POINTING_RASTERS))


ROLES = {
    "osm": Role("Street map", _MAPS, (LINES,)),
    "imagery": Role("Imagery", _RASTERS),
    "areas": Role("Boundary", _VECTORS, (POLYGONS,)),
    "table": Role("Population table", TABLE_SUFFIXES),
    "parcels": Role("Parcels", _VECTORS, (POLYGONS,)),
    "population": Role("Population raster", (".tif", ".tiff")),
    "urban_extent": Role("Urban extent", _VECTORS, (POLYGONS,)),
    "water": Role("Water", _VECTORS, (POLYGONS,)),
    "buildings": Role("Buildings", _MAPS, (POINTS, POLYGONS)),
    "reference": Role("Checked plots", _MAPS, (LINES,)),
}
"""Each is a job's source of the same name, but for `reference`, which is an audit's."""


def suffix_of(name: str) -> str:
    """Return the ending that tells a file's format, in lower case: `.osm` for `city.OSM.bz2`."""
    return Member(Path(name)).suffix
