"""Dates as people type them."""

import re
from contextlib import suppress
from datetime import date
from typing import NamedTuple

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_TIME = re.compile(r"[T\s]\d\d?:\d\d(:\d\d(\.\d+)?)?\s*(Z|[AP]M|UTC|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_EARLIEST_YEAR = 1900
_FIRST_OSM_DAY = "2012-09-12"
_ADVICE = "Write it like 2025-06-03, 2025-06 or 2025"
_BETWEEN = re.compile(r"\s*(?:/|-|–|—|\.\.+|\bto\b)\s*", re.IGNORECASE)
_SHORT_RANGE = re.compile(r"(\d\d)(\d\d)\s*[-–/]\s*(\d\d)")


class Understood(NamedTuple):
    """What is made of a typed date, if anything, and a sentence on why that is less than was typed."""

    value: str | None
    doubt: str | None = None


def imagery_date(text: str) -> Understood:
    """Read when imagery was taken, as an ISO 8601 date or, for a mosaic of several, as the interval `first/last`.

    No text is refused. Of one that is not a date, the years that it names are kept.

    >>> [imagery_date(text).value for text in ("June 2025", "2019-2021", "2019/21", "spring 2021", "unknown")]
    ['2025-06', '2019/2021', '2019/2021', '2021', None]
    """
    try:
        return Understood(iso_date(text))
    except ValueError as error:
        problem = str(error)
    if interval := _interval(text.strip()):
        return Understood(interval)
    years = sorted({year for year in re.findall(r"(?<!\d)\d{4}(?!\d)", text) if _is_plausible(int(year))})
    if not years:
        return Understood(None, f"{problem}. Until then, the imagery is taken as undated unless it has a date itself.")
    kept = list(dict.fromkeys([years[0], years[-1]]))
    return Understood("/".join(kept), f"{problem}. Until then, the imagery is taken to be of {' to '.join(kept)}.")


def _interval(text: str) -> str | None:
    if short := _SHORT_RANGE.fullmatch(text):
        text = f"{short[1]}{short[2]}/{short[1]}{short[3]}"
    for mark in _BETWEEN.finditer(text):
        with suppress(ValueError):
            first, last = iso_date(text[: mark.start()]), iso_date(text[mark.end() :])
            if first <= last:
                return first if first == last else f"{first}/{last}"
    return None


def _is_plausible(year: int) -> bool:
    return _EARLIEST_YEAR <= year <= date.today().year + 1


def iso_date(text: str) -> str:
    """Write a year, a month or a day in ISO 8601, in which dates sort as text. A ValueError says why it is none.

    >>> [iso_date(text) for text in ("2021", "June 2025", "25/06/2025", "2025:6:3 10:15:00")]
    ['2021', '2025-06', '2025-06-25', '2025-06-03']
    """
    plain = _TIME.sub("", text.strip()).lower()
    plain = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", plain)
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", plain))
    years = [word for word in words if re.fullmatch(r"\d{4}", word)]
    if len(years) != 1 or len(words) > 3:
        raise ValueError(f"it is not one date with a year of four digits. {_ADVICE}")
    parts = [int(years[0]), *_month_and_day([word for word in words if word not in years], words[0] in years)]
    try:
        day = date(*[*parts, 1, 1][:3])
    except (ValueError, OverflowError):
        raise ValueError(f"there is no such day. {_ADVICE}") from None
    if not _is_plausible(day.year):
        raise ValueError(f"no imagery is of that year. {_ADVICE}")
    return "-".join(day.isoformat().split("-")[: len(parts)])


def _month_and_day(words: list[str], year_is_first: bool) -> list[int]:
    numbers = [int(word) for word in words if word.isdecimal()]
    names = [word for word in words if not word.isdecimal()]
    if names:
        months = [number for number, month in enumerate(_MONTHS, 1) if month.startswith(names[0])]
        if len(names) > 1 or len(months) != 1 or len(names[0]) < 3:
            raise ValueError(f"it is not a date. {_ADVICE}")
        return months + numbers
    if year_is_first or len(set(numbers)) < 2:
        return numbers
    if max(numbers) <= len(_MONTHS):
        raise ValueError(f"its day and month could be either way round. {_ADVICE}")
    return sorted(numbers)


def osm_day(text: str) -> Understood:
    """Return the nearest day on which Overpass can show the map, or None for today.

    Text that is no day raises a ValueError. Overpass's history begins with OSM's change of licence.
    """
    try:
        day = date.fromisoformat(text).isoformat()
    except ValueError:
        day = iso_date(text)
    if len(day) < len(_FIRST_OSM_DAY):
        raise ValueError("it is not a day. Write it like 2021-06-30")
    if day < _FIRST_OSM_DAY:
        return Understood(
            _FIRST_OSM_DAY, f"Overpass has no history before {_FIRST_OSM_DAY}, so the map is of that day."
        )
    if date.fromisoformat(day) > date.today():
        return Understood(None, "that is in the future, so the map is today's.")
    return Understood(day)


def year_of(day: str | None) -> int | None:
    """Return the year that an ISO 8601 date begins with."""
    return int(day[:4]) if day and day[:4].isdigit() else None
