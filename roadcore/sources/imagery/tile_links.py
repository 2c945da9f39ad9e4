"""Tile templates as people paste them: our own, and those of JOSM, iD and OpenAerialMap."""

import re
from typing import NamedTuple
from urllib.parse import unquote

from roadcore.errors import InputError
from roadcore.links import Link
from roadcore.notes import understood

PREFIX = re.compile(r"(xyz|tms)(?:\[(?:\d+[,-]\s*)?(\d+)\])?:", re.IGNORECASE)
"""JOSM's prefix may give the server's zoom levels, as in `tms[22]:` or `tms[1,22]:`."""
_EDITOR_LINK = re.compile(r"https?://[^?#]*(?:/imagery\?(?:.*?&)?url=(.+)|[?#].*background=custom:([^&]+).*)")
"""The links that open a template in JOSM's remote control, or in iD."""
_FIELD = re.compile(r"\{([^{}]*)\}")
_ZOOM = re.compile(r"z(?:oom)?([+-]\d+)?")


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
