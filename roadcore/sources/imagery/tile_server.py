"""XYZ and TMS tile servers, copied block by block into local GeoTIFFs."""

import hashlib
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import cv2
import numpy as np
import rasterio
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.errors import InputError, RefusedError
from roadcore.geo import WGS84, project
from roadcore.links import Link
from roadcore.notes import collecting, repeat, understood, warn
from roadcore.settings import Fetching, SourceSettings
from roadcore.sources.http import Downloads, Service
from roadcore.store.files import write_json

_HALF_WORLD = 20037508.342789244
_BLOCK = 8
_WANTED_M = 0.6
_REFUSALS = (400, 403)
_MOST_REFUSED_BLOCKS = 9
_HOLES = "Some map tiles are missing, refused or placeholders. Their ground counts as not covered."
_PICTURE, _ANSWERED = "block.tif", "answered.json"
_TO_RGBA = {1: cv2.COLOR_GRAY2RGBA, 3: cv2.COLOR_BGR2RGBA, 4: cv2.COLOR_BGRA2RGBA}
Tile = tuple[int, int]
"""A column and a row."""
PREFIX = re.compile(r"(xyz|tms)(?:\[(?:\d+[,-]\s*)?(\d+)\])?:", re.IGNORECASE)
"""JOSM's prefix may give the server's zoom levels, as in `tms[22]:` or `tms[1,22]:`."""
_EDITOR_LINK = re.compile(r"https?://[^?#]*(?:/imagery\?(?:.*?&)?url=(.+)|[?#].*background=custom:([^&]+).*)")
"""The links that open a template in JOSM's remote control, or in iD."""
_FIELD = re.compile(r"\{([^{}]*)\}")
_ZOOM = re.compile(r"z(?:oom)?([+-]\d+)?")


class _TileBlock(NamedTuple):
    """What is known of some tiles: the RGBA of those that came, and those that the server says it does not have.

    A tile that is in neither was refused, with one of the `refusals`.
    """

    images: dict[Tile, Array]
    absent: set[Tile]
    refusals: set[int]

    def write(self, tiles: list[Tile], zoom: int, folder: Path) -> None:
        if len(self.images) < len(tiles):
            warn(_HOLES)
        if self.images:
            _write_block(folder / _PICTURE, self.images, zoom)
        write_json(folder / _ANSWERED, {"present": sorted(self.images), "absent": sorted(self.absent)})


class _BareBlockError(Exception):
    """The server gave no imagery for a block."""

    def __init__(self, block: _TileBlock) -> None:
        self.block = block


class Template(NamedTuple):
    """An address with `{z}`, `{x}` and `{y}` or `{-y}`, and the highest zoom that the server is said to have."""

    address: Link
    highest_zoom: int | None

    def url(self, zoom: int, x: int, y: int) -> Link:
        """Return the address of a tile, whose row counts from the north."""

        def value(field: re.Match[str]) -> str:
            shifted = _ZOOM.fullmatch(field[1])
            return str(zoom + int(shifted[1] or 0) if shifted else {"x": x, "y": y, "-y": 2**zoom - 1 - y}[field[1]])

        return Link(_FIELD.sub(value, self.address.whole), shown=self.address if self.address.has_secret else None)


class WantedTiles(NamedTuple):
    """The column and row of each tile to ask for."""

    template: Template
    zoom: int
    tiles: list[Tile]


@dataclass(frozen=True)
class _Copy:
    """The local copy of one zoom level of a tile server."""

    service: Service
    template: Template
    zoom: int
    downloads: Downloads
    settings: Fetching

    def keep(self, tiles: list[Tile], build: Callable[[Path], None], *, afresh: bool = False) -> Path:
        """Return the folder of a block, which `build` fills if it is not there or is too old."""
        age_s = -1 if afresh else self.settings.tile_max_age_days * 86400
        inputs = [self.template.address.whole, self.zoom, tiles, _ANSWERED]
        return self.downloads.entry("map_tiles", inputs, build, max_age_s=age_s, lasting=True)

    def of(self, tiles: list[Tile]) -> Path:
        """Return the folder of a block, having asked for all its tiles or for those that were refused before."""
        is_new = False

        def download(folder: Path) -> None:
            nonlocal is_new
            is_new, block = True, self._ask(tiles)
            if not block.images:
                raise _BareBlockError(block)
            block.write(tiles, self.zoom, folder)

        with collecting() as notes:
            folder = self.keep(tiles, download)
        if not is_new and (mended := self._with_refused(tiles, folder)):
            return self.keep(tiles, partial(mended.write, tiles, self.zoom), afresh=True)
        repeat(notes)
        return folder

    def _with_refused(self, tiles: list[Tile], folder: Path) -> _TileBlock | None:
        """Ask again for the tiles that a kept block was refused. Return the whole block if any is now answered."""
        answered = json.loads((folder / _ANSWERED).read_bytes())
        present, absent = ({(x, y) for x, y in answered[kind]} for kind in ("present", "absent"))
        again = self._ask([tile for tile in tiles if tile not in present and tile not in absent])
        if not (again.images or again.absent):
            return None
        return _TileBlock(
            _read_block(folder / _PICTURE, self.zoom) | again.images, absent | again.absent, again.refusals
        )

    def _ask(self, tiles: list[Tile]) -> _TileBlock:
        images, hashes, refused = {}, {}, {}
        for tile in tiles:
            url = self.template.url(self.zoom, *tile)
            answer = self.service.request("GET", url, also=(404, *_REFUSALS))
            if answer.status_code in _REFUSALS:
                refused[tile] = answer.status_code
            elif answer.status_code == 200:
                image = cv2.imdecode(np.frombuffer(answer.content or b"\0", np.uint8), cv2.IMREAD_UNCHANGED)
                if image is None or image.dtype != np.uint8:
                    raise self.service.unexpected(url, answer, "an image")
                images[tile] = cv2.cvtColor(image, _TO_RGBA[image.shape[2] if image.ndim == 3 else 1])
                hashes[tile] = hashlib.sha256(answer.content).digest()
        repeats = Counter(hashes.values())
        real = {tile: rgba for tile, rgba in images.items() if repeats[hashes[tile]] == 1 and not _is_placeholder(rgba)}
        return _TileBlock(real, set(tiles) - set(real) - set(refused), set(refused.values()))


def wanted_tiles(source: str, within: BaseGeometry, settings: SourceSettings) -> WantedTiles:
    """List the tiles under a shape in degrees, within the limit."""
    template = parse_template(source)
    world_m = 2 * _HALF_WORLD * math.cos(math.radians(within.centroid.y))
    usual = math.ceil(math.log2(world_m / 256 / _WANTED_M))
    zoom = settings.fetching.zoom or min(usual, template.highest_zoom or usual)
    return WantedTiles(template, zoom, _tiles_under(within, zoom, settings.limits.map_tiles))


def fetch_tiles(source: str, within: BaseGeometry, settings: SourceSettings, downloads: Downloads) -> list[Path]:
    """Return GeoTIFFs of the tiles under a shape in degrees.

    A bucket refuses a tile that does not exist just as a server refuses a wrong key, or a user whose quota has run out.
    So refusals are taken for holes only once some tile has come, and every later run asks for those tiles again.
    Blocks are asked for from the middle outwards.
    """
    template, zoom, wanted = wanted_tiles(source, within, settings)
    blocks: dict[Tile, list[Tile]] = {}
    for x, y in wanted:
        blocks.setdefault((x // _BLOCK, y // _BLOCK), []).append((x, y))
    copy = _Copy(Service("The tile server", settings.fetching), template, zoom, downloads, settings.fetching)

    files: list[Path] = []
    bare, refusals, middle = [], set[int](), np.mean(wanted, 0)
    for tiles in sorted(blocks.values(), key=lambda tiles: float(np.hypot(*(np.mean(tiles, 0) - middle)))):
        try:
            files += copy.of(tiles).glob(_PICTURE)
        except _BareBlockError as error:
            bare.append((tiles, error.block))
            refusals |= error.block.refusals
            if refusals and not files and len(bare) >= _MOST_REFUSED_BLOCKS:
                break
    if not files and refusals:
        problem = f"answered with status {min(refusals)} and gave no tile. It may need a key, or have no imagery here"
        raise copy.service.failure(template.address, f"{problem} at zoom {zoom}", RefusedError)
    if not files:
        problem = f"has no imagery here at zoom {zoom} (fetching.zoom sets another)"
        raise copy.service.failure(template.address, problem)
    for tiles, block in bare:
        copy.keep(tiles, partial(block.write, tiles, zoom))
    return files


def _tiles_under(within: BaseGeometry, zoom: int, most: int) -> list[Tile]:
    side = 2 * _HALF_WORLD / 2**zoom
    shape = shapely.transform(project(within, WGS84, "EPSG:3857"), lambda xy: (xy * (1, -1) + _HALF_WORLD) / side)
    tiles = []
    if shape.area <= most:
        x0, y0, x1, y1 = (int(value) for value in shape.bounds)
        shapely.prepare(shape)
        for y in range(y0, y1 + 1):
            xs = np.arange(x0, x1 + 1)
            tiles += [(x, y) for x in xs[shapely.intersects(shape, shapely.box(xs, y, xs + 1, y + 1))].tolist()]  # type: ignore[call-overload]
    if (count := max(len(tiles), int(shape.area))) > most:
        raise InputError(
            f"The area needs {count:,} tiles at zoom {zoom}, and the limit is {most:,}. "
            "Narrow it, lower fetching.zoom, or raise limits.map_tiles if the server's terms allow."
        )
    return tiles


def _is_placeholder(image: Array) -> bool:
    """Tell a "no imagery here" card, which is nearly all one opaque colour, from a photograph."""
    colours = image[image[..., 3] > 0][:, :3].astype(int)
    return not len(colours) or bool((np.abs(colours - np.median(colours, 0)).max(1) == 0).mean() > 0.85)


def _write_block(path: Path, images: dict[Tile, Array], zoom: int) -> None:
    size = max(image.shape[0] for image in images.values())
    (x0, y0), (x1, y1) = np.min(list(images), 0), np.max(list(images), 0) + 1
    block = np.zeros(((y1 - y0) * size, (x1 - x0) * size, 4), np.uint8)
    for x, y in itertools.product(range(x0, x1), range(y0, y1)):
        if (x, y) in images:
            block[(y - y0) * size :, (x - x0) * size :][:size, :size] = cv2.resize(images[x, y], (size, size))
    side = 2 * _HALF_WORLD / 2**zoom
    transform = rasterio.Affine(side / size, 0, x0 * side - _HALF_WORLD, 0, -side / size, _HALF_WORLD - y0 * side)
    profile = {"height": block.shape[0], "width": block.shape[1], "count": 3, "dtype": "uint8", "tiled": True}
    with rasterio.open(
        path, "w", crs="EPSG:3857", transform=transform, compress="deflate", predictor=2, **profile
    ) as file:
        file.write(block.transpose(2, 0, 1)[:3])
        file.write_mask(block[..., 3] > 127)


def _read_block(path: Path, zoom: int) -> dict[Tile, Array]:
    """Return the tiles that `_write_block` was given."""
    if not path.exists():
        return {}
    side = 2 * _HALF_WORLD / 2**zoom
    with rasterio.open(path) as file:
        block, size = np.dstack([*file.read(), file.dataset_mask()]), round(side / file.res[0])
        x0, y0 = round((file.bounds.left + _HALF_WORLD) / side), round((_HALF_WORLD - file.bounds.top) / side)
    places = np.ndindex(block.shape[0] // size, block.shape[1] // size)
    images = {(x0 + col, y0 + row): block[row * size :, col * size :][:size, :size] for row, col in places}
    return {tile: image for tile, image in images.items() if image[..., 3].any()}


def _bare(source: str) -> str:
    source = Link(source).whole
    link = _EDITOR_LINK.fullmatch(source.strip())
    inner = (link[1] or link[2]) if link else source.strip()
    inner = unquote(inner) if link and "://" not in inner else inner
    return re.sub("%7D", "}", re.sub("%7B", "{", inner, flags=re.IGNORECASE), flags=re.IGNORECASE)


def is_template(source: str) -> bool:
    """Tell whether a source is a tile template."""
    return any(_ZOOM.fullmatch(name.lower()) for name in _FIELD.findall(_bare(source)))


def parse_template(source: str) -> Template:
    """Read a template. Rows count from the south with `{-y}`, and with our own `tms:`, which goes with `{z}`.

    To JOSM, `tms:` means ordinary rows. Its links are known by their zoom levels or by `{zoom}`.

    >>> [parse_template(prefix + "https://t.example/{z}/{x}/{y}").url(2, 0, 0) for prefix in ("tms:", "tms[22]:")]
    ['https://t.example/2/0/3', 'https://t.example/2/0/0']
    """
    source, address = Link(source).whole, _bare(source)
    prefix = PREFIX.match(address)
    address = address[prefix.end() :] if prefix else address
    is_tms = bool(prefix and prefix[1].lower() == "tms")
    is_josm = bool(prefix and prefix[2]) or "{zoom" in address.lower() or bool(_EDITOR_LINK.fullmatch(source.strip()))
    address = _FIELD.sub(lambda field: _plain_field(field[1], address), address)
    if is_tms and not is_josm:
        address = address.replace("{y}", "{-y}")
    elif is_tms and "{y}" in address:
        understood("imagery", "The link is JOSM's kind, so its rows count from the north. Write {-y} if they do not.")
    if "{x}" not in address or "y}" not in address:
        raise InputError(f"{Link(address)} needs {{z}}, {{x}} and {{y}} in it.")
    if re.match(r"\w+://([\w-]+\.)*tile\.openstreetmap\.org\b", address, re.IGNORECASE):
        raise InputError("tile.openstreetmap.org serves a drawn map, and forbids bulk download. Use an imagery server.")
    return Template(Link(address), int(prefix[2]) if prefix and prefix[2] else None)


def _plain_field(name: str, address: str) -> str:
    """Spell a field in one way, and choose the first of several servers."""
    if name.lower().startswith("switch:"):
        return name.partition(":")[2].partition(",")[0].strip()
    name = name.lower().replace("zoom", "z")
    if name == "s":
        return "a"
    if name not in ("x", "y", "-y") and not _ZOOM.fullmatch(name):
        raise InputError(f"{Link(address)} has the field {{{name}}}, which cannot be filled in. Put its value there.")
    return f"{{{name}}}"
