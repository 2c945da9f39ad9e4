"""Text as people save it."""

import codecs
import re
import unicodedata

from roadcore.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Decode by byte-order mark, else as Unicode, else in `encoding` or as Western European text.

    Runs of non-ASCII bytes mean some other code page, and UTF-8 pairs a damaged file: neither is guessed.
    """
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if not marked and b"\0" in raw[:200]:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    western = None if re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", raw) else "cp1252"
    for codec in [marked] if marked else ["utf-8", encoding or western]:
        try:
            if codec:
                return re.sub(r"\r+\n?", "\n", raw.decode(codec)).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        except LookupError as error:
            raise InputError(f"{encoding!r} is not an encoding. Write it like cp1251 or shift_jis.") from error
    raise InputError(f"{name} is not Unicode text. Save it as UTF-8 or, for a table, set columns.encoding.")


def folded(text: object) -> str:
    """Reduce a name to what matters in matching it: no case, spacing or punctuation, one Unicode form."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(text)).casefold()).strip("_")


def find_column(columns: list[str], wanted: str | None, usual: tuple[str, ...], name: str) -> str | None:
    """Return the column that was asked for, or else the first that has a usual name."""
    by_name = {folded(column): column for column in reversed(columns)}
    if wanted and folded(wanted) not in by_name:
        raise InputError(f"{name} has no column {wanted!r}. Its columns are: {', '.join(columns)}.")
    return next((by_name[key] for key in ([folded(wanted)] if wanted else usual) if key in by_name), None)
