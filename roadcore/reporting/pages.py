"""Fills the HTML templates in the language in force. Users' text is escaped, and a missing figure is a dash."""

from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from roadcore.reporting.labels import label
from roadcore.translation import _, day, joined, ngettext, number, percent, spoken

_DASH = "–"


def _number(value: Any, decimals: int = 1, sign: str = "") -> str:
    return _DASH if pd.isna(value) else number(value, decimals, sign)


def _percent(share: Any, decimals: int = 0) -> str:
    return _DASH if pd.isna(share) else percent(share, decimals)


def _day(text: Any) -> str:
    return day(text) if isinstance(text, str) and text else _("not stated")


@cache
def _environment() -> Environment:
    """Return the templates, which are compiled once for all languages."""
    environment = Environment(loader=PackageLoader("roadcore.reporting"), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"n": _number, "percent": _percent, "day": _day, "joined": joined, "translated": _}
    environment.globals |= {"_": _, "ngettext": ngettext, "heading": lambda column: label(column).heading}
    return environment


def render(template: str, **values: Any) -> str:
    """Return a page that needs no other file."""
    return _environment().get_template(template).render(language=spoken(), **values)
