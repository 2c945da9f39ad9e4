"""Text as people save it, and names as they spell them."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

from roadcore.errors import InputError

_ESCAPES: dict[str, str | int | None] = {"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"}
_FOOTNOTE = re.compile(r"(?<=\S)\s*(?:[*†‡]+|[¹²³⁰⁴-⁹⁽⁾]+|\[\w{1,2}\])\s*$")
_STROKED = str.maketrans({"ł": "l\u0335", "ø": "o\u0338", "đ": "d\u0335", "ħ": "h\u0335", "ı": "i\u0335"})
"""Letters whose accent Unicode does not set apart."""
_OPTIONAL_MARKS = re.compile(
    r"(?<=[a-zα-ω])[\u0300-\u036f]+"  # Latin and Greek accents
    r"|(?<=е)\u0308"  # Cyrillic ё, but not й
    r"|[\u0591-\u05c7\u064b-\u0655\u0670\u0640]"  # Hebrew points; Arabic vowel signs, hamza and stretching
)


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Return a text file's content, with line feeds for its line ends. `name` is the file's, for the error.

    One setting serves all of a job's files, so its `encoding` is used only for those that are not Unicode.
    """
    for codec in filter(None, (json.detect_encoding(raw), encoding)):
        with suppress(UnicodeDecodeError):
            return re.sub(r"\r+\n?", "\n", raw.decode(codec)).lstrip("\ufeff").rstrip("\x1a")
    raise not_unicode(name)


def not_unicode(name: str) -> InputError:
    """Describe a file whose text cannot be read."""
    return InputError(
        f"{name} is not Unicode text. Save it as UTF-8 or, for a data file, name its code page: columns.encoding = "
        "cp1252 for Western Europe and the Americas, cp1251 for Cyrillic, and so on."
    )


def folded(text: object) -> str:
    """Reduce a name to what matters in matching it: no case, spacing or punctuation, and one Unicode form.

    Combining marks stay, as in Indic scripts and Thai they are the vowels.

    >>> folded(" Ward No. ٣ ")
    'ward_no_3'
    """
    letters = unicodedata.normalize("NFKC", str(text)).casefold()
    if not letters.isascii():
        letters = "".join(map(_folded_letter, letters))
    return re.sub(r"[^0-9a-z\x80-\U0010ffff]+", "_", letters).strip("_")


def _folded_letter(letter: str) -> str:
    category = unicodedata.category(letter)
    if category == "Nd":
        return str(unicodedata.decimal(letter))
    if category == "Cf":  # invisible joiners and marks of direction
        return ""
    return letter if category[0] in "LMN" else " "


def without_footnote(text: str) -> str:
    """Remove a mark such as *, ¹ or [a] from the end of a cell."""
    return _FOOTNOTE.sub("", text)


def _spelling(name: str) -> str:
    """Return a name with its accents set apart, and without spaces, leading zeros or a footnote mark."""
    words = folded(re.sub(r"^(\d+)\.0$", r"\1", without_footnote(name)))
    joined = re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"(?<!\d)0+(?=\d)", "", words))
    return unicodedata.normalize("NFD", joined).translate(_STROKED)


def bare(name: str) -> str:
    """Reduce a name further than `folded`, to what survives a census office's software.

    >>> bare("São João") == bare("SAOJOAO"), bare("007") == bare("7")
    (True, True)
    """
    return _OPTIONAL_MARKS.sub("", _spelling(name))


def could_be_same(one: str, other: str) -> bool:
    """Tell whether one name is the other with accents left off. Names with different accents are different.

    >>> could_be_same("Tân Thành", "Tan Thanh"), could_be_same("Tân Thành", "Tân Thạnh")
    (True, False)
    """
    shorter, longer = sorted((_spelling(one), _spelling(other)), key=len)
    remaining = iter(longer)
    return bare(one) == bare(other) and all(letter in remaining for letter in shorter)


def find_column(columns: Sequence[str], wanted: str | None, usual: tuple[str, ...], name: str) -> str | None:
    """Return the column that was asked for, or else the first that has a usual name.

    Case, spacing and punctuation do not matter.

    Args:
        columns: The file's columns.
        wanted: The name that the user gave, if any. It is an error if the file lacks it.
        usual: The names to look for otherwise, folded, with the likeliest first.
        name: The file's name, for the error.
    """
    if wanted in columns:
        return wanted
    by_name = {folded(column): column for column in reversed(columns)}
    if wanted and folded(wanted) not in by_name:
        raise InputError(f"{name} has no column {wanted!r}. Its columns are: {listed(columns, 40) or 'none'}.")
    return next((by_name[key] for key in ([folded(wanted)] if wanted else usual) if key in by_name), None)


def backslash_advice(path: str) -> str | None:
    r"""Say how to write a Windows path in which TOML has read a backslash and a letter as a line break or a tab.

    >>> backslash_advice("gis\tiles")[-11:]
    "'gis\\tiles'"
    """
    typed = path.translate(str.maketrans(_ESCAPES))
    if typed == path:
        return None
    return f"In double quotes, a backslash is read as an escape. Use single quotes or forward slashes: '{typed}'"


def listed(items: Iterable[object], most: int = 5) -> str:
    """Name the first few of some things.

    >>> listed("abcd", 2)
    'a, b and 2 more'
    """
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    """Write a number with a noun that takes an s in the plural."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
