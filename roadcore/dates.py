"""Dates of sources, in ISO 8601, in which they sort as text."""

import re
from datetime import date

from roadcore.errors import InputError

_EARLIEST_YEAR = 1900
_FIRST_OSM_DAY = "2012-09-12"
"""Overpass's history begins with OSM's change of licence."""
_RANGE = re.compile(r"(\d{4}(?:-\d\d){0,2})/(\d{4}(?:-\d\d){0,2})|(\d{4})[-–](\d{4})")
_EITHER_WAY_ROUND = re.compile(r"(0?\d|1[012])\W(0?\d|1[012])\W\d{4}")


def iso_date(text: str) -> str:
    """Write a year, a month or a day in ISO 8601. A ValueError says that it is none.

    >>> [iso_date(text) for text in ("2021", "June 2025", "25/06/2025", "2025-06-03 10:15")]
    ['2021', '2025-06', '2025-06-25', '2025-06-03']
    """
    import pandas as pd

    found = str(pd.Period(text))[:10]
    is_date = re.fullmatch(r"\d{4}(-\d\d){0,2}", found) and found[:4] in text and not _EITHER_WAY_ROUND.match(text)
    if not is_date or not _EARLIEST_YEAR <= int(found[:4]) <= date.today().year + 1:
        raise ValueError(text)
    return found


def imagery_date(text: str) -> str:
    """Read when imagery was taken, as a date or, for a mosaic of several, as the interval `first/last`.

    >>> imagery_date("2019-2021")
    '2019/2021'
    """
    ends = filter(None, found.groups()) if (found := _RANGE.fullmatch(text.strip())) else [text.strip()]
    try:
        return "/".join(sorted(set(map(iso_date, ends))))
    except ValueError:
        raise InputError(
            f"rasters.date = {text!r} is not one clear date. Write it like 2025-06-03, 2025-06, 2025 or 2019/2021."
        ) from None


def osm_day(text: str) -> str:
    """Read a day on which Overpass can show the map."""
    try:
        day = iso_date(text)
    except ValueError:
        day = ""
    if len(day) < len(_FIRST_OSM_DAY) or not _FIRST_OSM_DAY <= day <= date.today().isoformat():
        raise InputError(f"fetching.osm_date = {text!r} is no day from {_FIRST_OSM_DAY} to today. Write it like that.")
    return day


def year_of(day: str | None) -> int | None:
    """Return the year that an ISO 8601 date begins with."""
    return int(day[:4]) if day and day[:4].isdigit() else None
