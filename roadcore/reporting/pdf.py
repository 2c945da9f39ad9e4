"""Lays a page out as a PDF with PlutoPrint, whose wheels need no browser and no system package."""

import io

from roadcore.errors import InputError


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
    book.load_html(page)
    book.write_to_pdf_stream(file)
    return file.getvalue()
