"""Takes the manual's pictures of the report and of each view, from the demo: python infra/pictures.py

It needs the development install, and Chromium on the path.
"""

import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

import flows
from roadcore.audit.plots import draw_plots

FOLDER = Path(__file__).parent.parent / "docs" / "pictures"
_VIEWS = ("monitor", "indicators", "map", "review", "doubts", "correct", "audit")
_WIDTH_PX, _HEIGHT_PX = 1200, 720
_REPORT_WIDTH_PX, _REPORT_HEIGHT_PX = 900, 900
_QUALITY = 75


def _keep(page: Page, name: str) -> None:
    page.wait_for_load_state("networkidle")
    page.wait_for_function("() => [...document.images].every((image) => image.complete)")
    Image.open(io.BytesIO(page.screenshot())).save(FOLDER / f"{name}.webp", quality=_QUALITY)


def main(out: Path) -> None:
    """Run the demo into a folder, and take the pictures."""
    run = flows.demo(out)
    draw_plots(run, 10)
    command = [sys.executable, "-m", "flows", "dashboard", str(out), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as playwright:
        try:
            address = next(word for line in server.stdout or () for word in line.split() if word.startswith("http"))
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            for view in _VIEWS:
                page = browser.new_page(viewport={"width": _WIDTH_PX, "height": _HEIGHT_PX})
                page.goto(f"{address}#{view}")
                page.wait_for_selector(f"[data-view={view}][data-ready]")
                _keep(page, view)
            page = browser.new_page(viewport={"width": _REPORT_WIDTH_PX, "height": _REPORT_HEIGHT_PX})
            page.goto((run.path / "report.html").as_uri())
            _keep(page, "report")
        finally:
            server.terminate()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch) / "demo")
