"""Fills the HTML templates. Users' text is escaped, and a missing figure is a dash."""

from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined


def _number(value: Any, decimals: int = 1, sign: str = "") -> str:
    return "–" if pd.isna(value) else f"{round(value, decimals) + 0:{sign},.{decimals}f}"


def render(template: str, **values: Any) -> str:
    """Return a page that needs no other file."""
    environment = Environment(loader=PackageLoader("roadcore.reporting"), autoescape=True, undefined=StrictUndefined)
    environment.filters["n"] = _number
    return environment.get_template(template).render(**values)
