"""The CPI report: one HTML file that opens offline and prints, a workbook, and the areas as a layer."""

from pathlib import Path
from typing import Any

from roadcore.errors import InputError
from roadcore.export.tables import write_geojson
from roadcore.notes import warn
from roadcore.reporting.change import earlier_run
from roadcore.reporting.content import Content
from roadcore.reporting.rendering import as_pdf
from roadcore.reporting.report_page import log_page, report_page
from roadcore.reporting.short_table import short_table
from roadcore.reporting.workbook import report_sheets, write_workbook
from roadcore.store import runs
from roadcore.store.files import replacing, write_atomic
from roadcore.store.layers import write_csv
from roadcore.store.runs import Run
from roadcore.translation import ENGLISH, Language, load_language, speaking


def write_report(
    run: Run,
    folder: Path,
    *,
    since: Run | None = None,
    released: str | None = None,
    language: str | None = None,
    pdf: bool = False,
) -> None:
    """Write report.html, log.html, summary.csv, indicators.xlsx and areas.geojson.

    Args:
        run: The run, whose figures are shown with the audit of its output folder as that stands now.
        folder: Where to write.
        since: The run to show change from. By default, the one with the newest data that is older than this one's.
        released: When a held run was released, if its status does not say so yet.
        language: A code such as `es`, or a `.po` file. By default, the language of the run's job.
        pdf: Also write report.pdf.
    """
    content = Content(run, since or earlier_run(run), released)
    with speaking(language or language_of(run)):
        page, sheets, short = report_page(content), report_sheets(content), short_table(content)
    if pdf:
        write_atomic(folder / "report.pdf", as_pdf(page))
    write_atomic(folder / "report.html", page)
    write_atomic(folder / "log.html", log_page(content))
    write_csv(folder / "summary.csv", short)
    with replacing(folder / "indicators.xlsx") as scratch:
        write_workbook(scratch, sheets)
    with replacing(folder / "areas.geojson") as scratch:
        counted = content.counted
        audited: Any = counted.filter(regex="estimate|audit|trust") if "audit_plots" in counted else {}
        write_geojson(scratch, content.layers["areas"].assign(**audited), "; ".join(content.manifest["licences"]))


def language_of(run: Run) -> Language:
    """Return the language that a run's job asked for or, if its catalogue is gone, English."""
    try:
        return load_language(run.manifest["settings"].get("language", ENGLISH))
    except InputError as error:
        warn(f"The report is in English. {error}")
        return load_language(ENGLISH)


def release_run(run: Run) -> None:
    """Publish a run that was held for drift, after writing its report again to say so."""
    if run.status.get("state") == "held":
        write_report(run, run.path, released=runs.now())
    runs.release(run)
