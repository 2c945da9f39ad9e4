"""What a browser may have the server read or call. Whatever the operator did not allow is refused."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from roadcore.errors import InputError
from roadcore.links import Link
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.layers import LINES, POINTS, POLYGONS
from roadcore.sources.formats.tables import TABLE_SUFFIXES
from roadcore.sources.http import is_allowed
from roadcore.sources.imagery.resolve import is_remote
from roadcore.sources.imagery.tile_server import is_template, parse_template
from roadcore.translation import N_

PRESETS = {"naip": "imagery", "openaerialmap": "imagery", "overpass": "osm"}
"""Each preset, and the role that it can fill."""
_HOST = re.compile(r"([a-z0-9.-]+|\[[0-9a-f:]+\])(:\d{1,5})?", re.IGNORECASE)
_RELATION = re.compile(r"relation:\d{1,12}")
_MOST_LISTED, _MOST_VISITED = 500, 20_000
_RASTERS = (".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".mbtiles")
_VECTORS = (
    ".geojson", ".json", ".topojson", ".geojsonl", ".gpkg", ".shp", ".gdb", ".fgb", ".kml", ".gpx", ".parquet",
    ".geoparquet", *TABLE_SUFFIXES,
)  # fmt: skip
GEOTIFF = (".tif", ".tiff")
_GRIDS = tuple(suffix for suffix in _VECTORS if suffix != ".txt")
"""GDAL would be asked whether a `.txt` of people is a raster, and might take it for one that points elsewhere."""
_MAPS = (".osm", ".pbf", ".xml", ".graphml", *_VECTORS)
_POINTING_RASTERS, _POINTING_VECTORS = (".vrt", ".img", ".asc"), (".gml", ".tab", ".mif", ".sqlite", ".kmz", ".dxf")
"""These can name other files or addresses, or cannot be told from those that do. They are never taken as uploads."""
SIDE_FILES = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".tifw", ".jgw", ".jpgw", ".pgw", ".pngw", ".j2w", ".wld")
ARCHIVES = (".zip", ".kmz")


@dataclass(frozen=True)
class Access:
    """The folders, presets and hosts that a browser may name, and the most that it may upload for one place."""

    folders: tuple[Path, ...] = ()
    presets: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()
    upload_mb: float = 0

    def __post_init__(self) -> None:
        for folder in self.folders:
            if not folder.is_dir():
                raise InputError(f"--allow-folder {folder} is not a folder. Check the path.")
        if unknown := [preset for preset in self.presets if preset not in PRESETS]:
            raise InputError(f"There is no preset {unknown[0]!r}. --allow-preset takes {', '.join(PRESETS)}.")
        if odd := [host for host in self.hosts if not _HOST.fullmatch(host)]:
            raise InputError(f"--allow-host {Link(odd[0])} is not a host. Write it like tiles.example.org:8080.")

    @property
    def upload_bytes(self) -> int:
        """The limit on uploads."""
        return int(self.upload_mb * 1e6)

    def source(self, role: str, named: str) -> str:
        """Return what a browser named for a role as a job takes it: a preset, an address or a file."""
        if named.lower() in PRESETS or named.startswith("relation:"):
            return self._preset(role, named.lower())
        if "://" in named:
            return self._address(role, named)
        return str(self._file(role, named))

    def _preset(self, role: str, name: str) -> str:
        is_boundary = role == "areas" and _RELATION.fullmatch(name)
        preset = "overpass" if is_boundary else name
        if preset not in self.presets or not (is_boundary or PRESETS[preset] == role):
            raise InputError(f"{name} is not allowed here. Whoever starts the dashboard can add --allow-preset.")
        return name

    def _address(self, role: str, source: str) -> str:
        """The job is also held to the allowed hosts as it runs, since an answer may lead elsewhere."""
        address = parse_template(source).address if is_template(source) else Link(source.removeprefix("stac:"))
        if role != "imagery" or not is_remote(source):
            raise InputError("Only imagery can be an address, such as https://… or stac:https://… Upload other files.")
        if not is_allowed(address.whole, self.hosts):
            raise InputError(f"{address} is not at an allowed host. Whoever starts the dashboard can add --allow-host.")
        return source

    def _file(self, role: str, named: str) -> Path:
        """A file that is not allowed gets the same answer whether it exists or not."""
        refusal = InputError(
            f"{Link(named)} is not in an allowed folder. Upload it, or start the dashboard with --allow-folder."
        )
        if "\0" in named or not any(Path(named).is_relative_to(folder) for folder in self._resolved):
            raise refusal
        path = Path(named).resolve()
        if not all(map(self._holds, [path, *(path.rglob("*") if self._holds(path) else ())])):
            raise refusal
        if not path.exists():
            raise InputError(f"{named} does not exist. Choose a file from the list.")
        if not path.is_dir() and suffix_of(path.name) not in ROLES[role].named_suffixes:
            raise InputError(f"{path.name} is not a kind of file that serves as {ROLES[role].title.lower()}.")
        return path

    @property
    def _resolved(self) -> list[Path]:
        return [folder.resolve() for folder in self.folders]

    def _holds(self, path: Path) -> bool:
        return any(path.resolve().is_relative_to(folder) for folder in self._resolved)

    def files_by_role(self) -> dict[str, list[str]]:
        """List some files of the allowed folders that could fill each role, to choose from."""
        files = sorted(islice(self._visible_files(), _MOST_VISITED))
        return {
            name: [str(file) for file in files if suffix_of(file.name) in role.named_suffixes][:_MOST_LISTED]
            for name, role in ROLES.items()
        }

    def _visible_files(self) -> Iterator[Path]:
        for folder in self._resolved:
            for file in folder.rglob("*"):
                is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
                if not is_hidden and self._holds(file):
                    yield file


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
    "osm": Role(N_("Street map"), _MAPS, (LINES,)),
    "imagery": Role(N_("Imagery"), _RASTERS),
    "areas": Role(N_("Boundary"), _VECTORS, (POLYGONS,)),
    "table": Role(N_("Population table"), TABLE_SUFFIXES),
    "second_map": Role(N_("Second map"), _MAPS, (LINES,)),
    "parcels": Role(N_("Parcels"), _VECTORS, (POLYGONS,)),
    "population": Role(N_("Population raster or grid"), (*GEOTIFF, *_GRIDS)),
    "urban_extent": Role(N_("Urban extent"), _VECTORS, (POLYGONS,)),
    "water": Role(N_("Water"), _VECTORS, (POLYGONS,)),
    "buildings": Role(N_("Buildings"), _MAPS, (POINTS, POLYGONS)),
    "open_space": Role(N_("Open public space"), _MAPS, (POLYGONS,)),
    "published_cities": Role(N_("UN-Habitat's cities"), TABLE_SUFFIXES),
    "built_surface": Role(N_("Built surface raster"), GEOTIFF),
    "reference": Role(N_("Checked plots"), _MAPS, (LINES,)),
}
"""Each is a job's source of the same name, but for `reference`, which is an audit's."""
JOB_ROLES = tuple(role for role in ROLES if role != "reference")
TILED = ("imagery", "population", "built_surface")
"""The roles whose rasters add up. Otherwise, a new file takes the place of the last."""


def suffix_of(name: str) -> str:
    """Return the ending that tells a file's format, in lower case: `.osm` for `city.OSM.bz2`."""
    return Member(Path(name)).suffix
