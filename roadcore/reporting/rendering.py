"""Renders a page as HTML or as a PDF."""

import base64
import io
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from roadcore.errors import InputError
from roadcore.reporting.labels import label
from roadcore.translation import _, day, joined, ngettext, number, percent, spoken

_DASH = "–"
_FACES = {
    "DejaVuSans": "font-weight: 400",
    "DejaVuSans-Bold": "font-weight: 700",
    "DejaVuSans-Oblique": "font-weight: 400; font-style: italic",
}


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


def as_pdf(page: str) -> bytes:
    """Return an HTML page that needs no other file as a PDF. Its style sheet gives the paper and the page numbers."""
    try:
        import plutoprint
    except ImportError as error:
        raise InputError(
            "A PDF needs the `pdf` extra on this kind of machine: pip install '.[pdf]'. Or print report.html from a "
            "browser."
        ) from error
    book, file = plutoprint.Book(plutoprint.PAGE_SIZE_A4), io.BytesIO()
    book.load_html(page, user_style=_font_faces())
    book.write_to_pdf_stream(file)
    return file.getvalue()


@cache
def _font_faces() -> str:
    """Return the page's font as CSS. It comes with matplotlib, so a machine with none still gives a PDF its text."""
    folder = Path(mpl.get_data_path(), "fonts", "ttf")
    files = {face: base64.b64encode((folder / f"{name}.ttf").read_bytes()).decode() for name, face in _FACES.items()}
    return "".join(
        f'@font-face {{ font-family: "DejaVu Sans"; {face}; src: url("data:font/ttf;base64,{content}"); }}'
        for face, content in files.items()
    )
