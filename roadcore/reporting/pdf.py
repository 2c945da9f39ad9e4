"""Lays a page out as a PDF with PlutoPrint, whose wheels need no browser and no system package."""

import base64
import io
from functools import cache
from pathlib import Path

import matplotlib as mpl

from roadcore.errors import InputError

_FACES = {
    "DejaVuSans": "font-weight: 400",
    "DejaVuSans-Bold": "font-weight: 700",
    "DejaVuSans-Oblique": "font-weight: 400; font-style: italic",
}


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
