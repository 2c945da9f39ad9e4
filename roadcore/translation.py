"""Says what readers of the report and the dashboard see in their own language, with its numbers and dates.

A message is marked by passing it to `_` or `ngettext`, with its values as keywords. Outside `speaking`, which only the
report and the dashboard use, it stays English, so all that a run stores is English. The catalogues are gettext `.po`
files, read as they are: there is nothing to compile.

>>> with speaking("es"):
...     _("The figures are for {year}.", year=2019), number(12345.678), day("2025-06-03")
('Las cifras corresponden a 2019.', '12.345,7', '3 de junio de 2025')
"""

import gettext
import io
import re
import string
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

from babel import Locale, UnknownLocaleError
from babel.dates import format_date, format_skeleton
from babel.lists import format_list
from babel.messages.catalog import Catalog
from babel.messages.mofile import write_mo
from babel.messages.pofile import PoFileError, read_po
from babel.numbers import get_decimal_symbol, get_group_symbol

from roadcore.errors import InputError
from roadcore.text import decode

ENGLISH = "en"
CATALOGUES = Path(__file__).parent / "locale"
_ISO_DATE = re.compile(r"(\d{4})-(\d\d)(?:-(\d\d))?")


@dataclass(frozen=True)
class Language:
    """A catalogue, with the locale whose numbers and dates go with it."""

    locale: Locale
    catalogue: gettext.NullTranslations

    @property
    def is_english(self) -> bool:
        """Whether it is the language that the messages are written in."""
        return self.locale.language == ENGLISH

    @property
    def tag(self) -> str:
        """Its name in HTML, such as `pt-BR`."""
        return str(self.locale).replace("_", "-")


_spoken: ContextVar[Language | None] = ContextVar("language", default=None)


def shipped_languages() -> dict[str, str]:
    """Return each language that needs no file of the user's, with its own name for itself."""
    codes = [ENGLISH, *sorted(file.stem for file in CATALOGUES.glob("*.po"))]
    return {code: str(Locale.parse(code).get_display_name()).capitalize() for code in codes}


@cache
def catalogue_of(language: str) -> dict[str, str]:
    """Return a shipped language's messages that have no plural, for a page to translate its own words by."""
    if language == ENGLISH:
        return {}
    with (CATALOGUES / f"{language}.po").open("rb") as file:
        return {own.id: str(own.string) for own in read_po(file) if isinstance(own.id, str) and own.id and own.string}


def is_catalogue(language: str | Path) -> bool:
    """Tell a user's own catalogue from the code of a language."""
    return str(language).lower().endswith(".po")


def load_language(language: str | Path) -> Language:
    """Load a language by its code, such as `fr` or `pt-PT`, or from a `.po` file."""
    return _read(Path(language).expanduser()) if is_catalogue(language) else _shipped(str(language).strip())


@cache
def _shipped(code: str) -> Language:
    try:
        locale = Locale.parse(code.replace("-", "_"))
    except (ValueError, UnknownLocaleError):
        locale = None
    if locale is not None and locale.language == ENGLISH:
        return Language(locale, gettext.NullTranslations())
    if locale is None or not (file := CATALOGUES / f"{locale.language}.po").is_file():
        raise InputError(
            f"There is no report in the language {code!r}. Choose {', '.join(shipped_languages())}, or give a "
            "catalogue of your own as a .po file."
        )
    return Language(locale, _read(file).catalogue)


def _read(file: Path) -> Language:
    try:
        text = re.sub(r"charset=[\w-]+", "charset=utf-8", decode(file.read_bytes(), str(file)), count=1)
        catalogue = read_po(io.StringIO(text), abort_invalid=True)
    except OSError as error:
        raise InputError(f"The catalogue {file} could not be read ({error.strerror}). Check the path.") from error
    except (PoFileError, ValueError) as error:
        raise InputError(f"{file} is not a gettext catalogue ({error}). Start from a copy of a shipped one.") from error
    if not isinstance(catalogue.locale, Locale):
        raise InputError(f'{file} names no known language. Give its header a line such as "Language: de\\n".')
    _check_fields(catalogue, file)
    compiled = io.BytesIO()
    write_mo(compiled, catalogue)
    compiled.seek(0)
    return Language(catalogue.locale, gettext.GNUTranslations(compiled))


def _check_fields(catalogue: Catalog, file: Path) -> None:
    """Refuse a translation with a field that its message does not have, which could not be filled in."""
    for message in catalogue:
        originals, translations = (_as_list(texts) for texts in (message.id, message.string))
        for translation in translations if message.id else ():
            try:
                is_sound = fields_of(translation) <= set().union(*map(fields_of, originals))
            except ValueError:
                is_sound = False
            if not is_sound:
                raise InputError(
                    f"In {file}, the translation of {originals[0]!r} has something in braces that the message does "
                    "not have. Copy each {field} exactly."
                )


def _as_list(texts: Any) -> list[str]:
    return [texts or ""] if isinstance(texts, str | None) else list(texts)


def fields_of(message: str) -> set[tuple[str, str | None]]:
    """Return the name and the format of each field in a message."""
    return {(name, spec) for _text, name, spec, _how in string.Formatter().parse(message) if name is not None}


def spoken() -> Language:
    """Return the language in force."""
    return _spoken.get() or _shipped(ENGLISH)


@contextmanager
def speaking(language: str | Path | Language) -> Iterator[None]:
    """Translate the messages that are made inside the block."""
    token = _spoken.set(language if isinstance(language, Language) else load_language(language))
    try:
        yield
    finally:
        _spoken.reset(token)


class _LocalFormatter(string.Formatter):
    """Python's own formats, with the locale's marks for decimals, thousands and per cent."""

    def format_field(self, value: Any, format_spec: str) -> str:
        text, language = format(value, format_spec), spoken()
        if isinstance(value, str) or language.is_english:
            return text
        locale = language.locale
        text = text.translate({ord("."): get_decimal_symbol(locale), ord(","): get_group_symbol(locale)})
        if format_spec.endswith("%"):
            pattern = locale.percent_formats[None]
            return f"{pattern.prefix[0]}{text.removesuffix('%')}{pattern.suffix[0]}"
        return text


_FORMATTER = _LocalFormatter()


def _(message: str, /, **values: Any) -> str:
    """Translate a message, and fill in its fields as `str.format` does."""
    translated = spoken().catalogue.gettext(message) if message else message
    return _FORMATTER.format(translated, **values) if values else translated


def ngettext(singular: str, plural: str, count: float, /, **values: Any) -> str:
    """Translate a message whose wording depends on a number, which fills its field `count`."""
    return _FORMATTER.format(spoken().catalogue.ngettext(singular, plural, int(count)), count=int(count), **values)


def N_(message: str) -> str:  # noqa: N802  gettext's own name
    """Mark a constant for the catalogues, and leave it English until it is passed to `_`."""
    return message


def number(value: float, decimals: int = 1, sign: str = "") -> str:
    """Write a number. `sign` may be `+`."""
    return _FORMATTER.format_field(round(value, decimals) + 0, f"{sign},.{decimals}f")  # + 0 drops the sign of -0


def percent(share: float, decimals: int = 0) -> str:
    """Write a share as a percentage."""
    return _FORMATTER.format_field(share, f".{decimals}%")


def day(text: str) -> str:
    """Write the days and months in some text as the language does. English keeps ISO 8601, which all can read."""
    language = spoken()

    def written(found: re.Match[str]) -> str:
        year, month, day_of_month = (int(part or 1) for part in found.groups())
        try:
            when = date(year, month, day_of_month)
        except ValueError:
            return found[0]
        locale = language.locale
        return format_date(when, "long", locale) if found[3] else format_skeleton("yMMMM", when, locale=locale)

    return text if language.is_english else _ISO_DATE.sub(written, text)


def joined(items: Iterable[str]) -> str:
    """List some things as a sentence does.

    >>> joined(["a", "b", "c"])
    'a, b and c'
    """
    language = spoken()
    return format_list(list(items), locale="en_GB" if language.is_english else language.locale)
