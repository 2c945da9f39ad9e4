"""The text of a shapefile, whose code page is often not stated, or is stated wrongly."""

import codecs
from collections.abc import Callable
from typing import NamedTuple

import geopandas as gpd
import pandas as pd

from roadcore.errors import InputError
from roadcore.notes import warn
from roadcore.sources.formats.files import Member
from roadcore.text import WESTERN

_EVERY_BYTE = "ISO-8859-1"
"""Reading in this encoding keeps each byte as one letter, so that the text can be decoded afterwards."""
_LANGUAGE_AT = 29
_NO_LANGUAGE = (b"", b"\x00", b"\x57")
"""Values of the .dbf header's language byte that writers put there whatever the text is."""


class Recoded(NamedTuple):
    """Features, and in words how their text was read."""

    frame: gpd.GeoDataFrame
    encoding: str


def read_shapefile(member: Member, read: Callable[[str | None], gpd.GeoDataFrame], encoding: str | None) -> Recoded:
    """Read text as UTF-8 if it is, else in `encoding`, else as the file states, else as Western European.

    `read` reads the features in an encoding or, given None, in the one that the file states.
    """
    if member.beside(".dbf") is None:
        warn(f"{member.name} has no .dbf file beside it, so its names and classes are missing. Copy that file too.")
    frame = read(_EVERY_BYTE)
    texts = _foreign_texts(frame)
    if (unicode := _decoded(texts, "utf-8")) is not None:
        return Recoded(_with_texts(frame, unicode), "UTF-8")
    if encoding:
        if (chosen := _decoded(texts, encoding)) is None:
            raise InputError(f"The text of {member.name} is not in {encoding}. Correct columns.encoding.")
        return Recoded(_with_texts(frame, chosen), encoding)
    if stated := _stated_encoding(member):
        return Recoded(read(None), stated)
    guessed = {text: text.encode(_EVERY_BYTE).decode(WESTERN, errors="replace") for text in texts}
    warn(
        f"{member.name} does not state its encoding, so its text was read as Western European, as in "
        f"{guessed[texts[0]]!r}. If that is garbled, set columns.encoding, such as cp1251."
    )
    return Recoded(_with_texts(frame, guessed), f"{WESTERN} (assumed)")


def _text_columns(frame: gpd.GeoDataFrame) -> list[str]:
    return [
        column for column in frame.columns if pd.api.types.is_string_dtype(frame[column].dtype) and column != "geometry"
    ]


def _foreign_texts(frame: gpd.GeoDataFrame) -> list[str]:
    cells = [cell for column in _text_columns(frame) for cell in frame[column].dropna().unique()]
    return [text for text in [*cells, *frame.columns] if isinstance(text, str) and not text.isascii()]


def _decoded(texts: list[str], encoding: str) -> dict[str, str] | None:
    """Decode each text, or return None if they are not in this encoding. A full field may end in half a letter."""
    decoder = codecs.getincrementaldecoder(encoding)
    try:
        found = {text: decoder().decode(text.encode(_EVERY_BYTE)) for text in texts}
    except UnicodeDecodeError:
        return None
    # In Western text, the last letter of "Bogotá" looks like the first half of a UTF-8 one.
    return None if found and all(text.isascii() for text in found.values()) else found


def _with_texts(frame: gpd.GeoDataFrame, texts: dict[str, str]) -> gpd.GeoDataFrame:
    if not texts:
        return frame
    mended = {column: frame[column].map(lambda cell: texts.get(cell, cell)) for column in _text_columns(frame)}
    return frame.assign(**mended).rename(columns=texts)


def _stated_encoding(member: Member) -> str | None:
    """Return the code page that a shapefile states, unless that is UTF-8, which its text is known not to be."""
    if code_page := member.beside(".cpg"):
        stated = code_page.read().decode("ascii", errors="ignore").strip()
        return None if stated.upper() in ("", "UTF-8", "UTF8", "65001") else stated
    table = member.beside(".dbf")
    language = table.read(_LANGUAGE_AT + 1)[_LANGUAGE_AT:] if table else b""
    return None if language in _NO_LANGUAGE else "the code page in its header"
