import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.helpers import command

expect.set_options(timeout=60_000)


@pytest.fixture
def visit():
    """Start the dashboard on a folder, and open it in Chromium. Any console error or outside request fails the test."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    problems, processes = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 1366, "height": 800})
        page.set_default_timeout(60_000)

        def start(folder, *flags):
            processes.append(
                subprocess.Popen(command("dashboard", folder, "--port", 0, *flags), stdout=subprocess.PIPE, text=True)
            )
            url = next(word for word in processes[-1].stdout.readline().split() if word.startswith("http"))
            page.route(
                lambda address: not address.startswith(url),
                lambda route: problems.append(route.request.url) or route.abort(),
            )
            page.on(
                "console",
                lambda message: message.type == "error" and "409" not in message.text and problems.append(message.text),
            )
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.goto(url)
            return page

        try:
            yield start
        finally:
            page.close()
            for process in processes:
                process.kill()
                process.communicate()
    assert problems == []
