"""The report as its readers get it: in their language, led by the estimates, and with none of our own terms."""

import html
import re
from dataclasses import replace

import openpyxl
import pytest
from babel.dates import get_month_names
from pypdf import PdfReader
from typer.testing import CliRunner

import flows
from flows.cli import app
from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import draw_plots
from roadcore.audit.reference import fill_plots
from roadcore.reporting.comparison import comparison_page
from roadcore.reporting.content import Content
from roadcore.reporting.report import write_report
from roadcore.reporting.report_page import log_page, report_page
from roadcore.review.history import signed
from roadcore.translation import load_language, speaking
from tests.helpers import cli, frame, grid_lines, line


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audited")
    lines = grid_lines(side=600)
    frame(lines, highway="residential").to_file(folder / "map.gpkg")
    frame([*lines, *(line((x, 0), (x, 600)) for x in (50, 250, 450))]).to_file(folder / "truth.gpkg")
    flows.indicators(roads=folder / "map.gpkg", out=folder / "out", title="Lugar")
    run = flows.indicators(roads=folder / "map.gpkg", out=folder / "out", title="Lugar", language="es")
    draw_plots(run, 12)
    fill_plots(run, folder / "truth.gpkg", by=signed("Amal"))
    return run


def text_of(page):
    """The words of a page."""
    body = page.partition("<body")[2].partition(">")[2]
    return html.unescape(re.sub(r"<[^>]*>", " ", body))


class _Marks:
    """A catalogue that puts brackets round every message, so that what is left outside was never marked."""

    def gettext(self, message):
        return f"⟦{message}⟧"

    def ngettext(self, _singular, plural, _count):
        return self.gettext(plural)


def unmarked_words(text):
    while (shorter := re.sub(r"⟦[^⟦⟧]*⟧", " ", text)) != text:
        text = shorter
    return set(re.findall(r"[A-Za-z]{3,}", text))


def test_no_word_of_the_pages_escapes_translation(town_run, audited):
    with speaking(replace(load_language("es"), catalogue=_Marks())):
        pages = [report_page(Content(run, run.previous)) for run in (town_run, audited)]
        pages.append(comparison_page([town_run, audited]))
    given = [town_run.manifest["licences"], audited.manifest["licences"], town_run.table()["name"].tolist()]
    months = get_month_names("wide", locale="es").values()
    users_own = unmarked_words(f"{given} {list(months)} Synthetic demo town Lugar Amal")
    for page in pages:
        assert unmarked_words(text_of(page)) - users_own == set()


def test_no_flag_setting_or_file_is_named_in_the_report_but_in_the_log(town_run, audited):
    for run in (town_run, audited):
        page = report_page(Content(run, run.previous))
        assert "Rules passed" in log_page(Content(run, run.previous))
        assert re.findall(r"--[a-z]+|\w+_\w+|\w+\.(?:tif|osm|gpkg|geojson|toml|csv)", text_of(page)) == []


def test_the_jobs_language_reaches_the_page_the_pdf_and_the_workbook_and_no_stored_table(audited, tmp_path):
    write_report(audited, tmp_path, pdf=True)
    estimate = audit_findings(audited).estimates["street_density"].estimate
    written = f"{estimate:.1f}".replace(".", ",")
    assert estimate > 1.05 * audited.manifest["totals"]["street_density"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ('<html lang="es"' in page, written in page.partition("<h2>")[0], "Amal" in page) == (True, True, True)

    printed = [own.extract_text() for own in PdfReader(tmp_path / "report.pdf").pages]
    assert written in printed[0]
    assert all(f"{number} / {len(printed)}" in text for number, text in enumerate(printed, 1))

    workbook = openpyxl.load_workbook(tmp_path / "indicators.xlsx")
    assert pytest.approx(estimate, abs=0.01) in [row[1] for row in workbook["Resumen"].values]
    assert audited.table()["trust"].iloc[0] == "check"
    assert audited.table()["trust_reason"].str.contains(" the ").all()


def test_the_report_command_takes_another_language(audited, tmp_path):
    result = CliRunner().invoke(app, ["report", str(audited.out), "--out", str(tmp_path), "--language", "fr"])
    assert result.exit_code == 0
    assert openpyxl.load_workbook(tmp_path / "indicators.xlsx").sheetnames[0] == "Résumé"


def test_the_pdf_has_its_text_on_a_machine_with_no_font(audited, tmp_path):
    (tmp_path / "fonts.conf").write_text("<fontconfig/>")
    bare = {"FONTCONFIG_FILE": str(tmp_path / "fonts.conf"), "FONTCONFIG_PATH": str(tmp_path)}
    assert cli("report", audited.out, "--out", tmp_path, "--pdf", env=bare).returncode == 0
    pages = PdfReader(tmp_path / "report.pdf").pages
    first = pages[0].extract_text()
    assert ("Índice" in first, f"1 / {len(pages)}" in first) == (True, True)
