"""The routes that write a report afresh: with the audit as it stands now, and in any shipped language."""

import tempfile
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Response

from roadcore.dashboard.lookup import Finished, Out
from roadcore.reporting.comparison import comparison_page, runs_to_compare
from roadcore.reporting.pdf import as_pdf
from roadcore.reporting.report import write_report
from roadcore.translation import ENGLISH, shipped_languages, speaking

router = APIRouter(prefix="/api")
_MEDIA_TYPES = {
    ".html": "text/html",
    ".pdf": "application/pdf",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


def _shipped_language(language: str | None = None) -> str | None:
    """A language may also be a file, which a browser must not name."""
    if language is not None and language not in shipped_languages():
        raise HTTPException(400, f"Choose one of these languages: {', '.join(shipped_languages())}.")
    return language


Language = Annotated[str | None, Depends(_shipped_language)]


@router.get("/runs/{run_id}/report/{name}")
def report(
    run: Finished, name: Literal["report.html", "report.pdf", "indicators.xlsx"], language: Language
) -> Response:
    """Send the report or the workbook. By default it is in the language of the run's job."""
    with tempfile.TemporaryDirectory() as folder:
        write_report(run, Path(folder), language=language, pdf=name.endswith(".pdf"))
        return _file(name, (Path(folder) / name).read_bytes())


@router.get("/comparison/{name}")
def comparison(out: Out, name: Literal["comparison.html", "comparison.pdf"], language: Language) -> Response:
    """Send the comparison of the places in a folder."""
    with speaking(language or ENGLISH):
        page = comparison_page(runs_to_compare([out]))
    return _file(name, as_pdf(page) if name.endswith(".pdf") else page.encode())


def _file(name: str, content: bytes) -> Response:
    disposition = "inline" if name.endswith(".html") else "attachment"
    headers = {"Content-Disposition": f'{disposition}; filename="{name}"'}
    return Response(content, media_type=_MEDIA_TYPES[Path(name).suffix], headers=headers)
