import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from flows.dashboard.app import create_app
from tests.helpers import command

_EXPECTED = re.compile("409|ERR_INTERNET_DISCONNECTED")
expect.set_options(timeout=60_000)


@contextmanager
def by_command(folder, flags):
    with subprocess.Popen(command("dashboard", folder, "--port", 0, *flags), stdout=subprocess.PIPE, text=True) as own:
        try:
            yield next(word for word in own.stdout.readline().split() if word.startswith("http"))
        finally:
            own.kill()


@contextmanager
def in_a_thread(folder):
    server = uvicorn.Server(uvicorn.Config(create_app(folder), log_level="warning", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        pool.submit(server.run, [listener])
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        finally:
            server.should_exit = True


@pytest.fixture
def visit():
    """Open a folder's dashboard in Chromium. Any console error or outside request fails the test.

    With flags, it is the command's. Without, it starts sooner, and runs no jobs.
    """
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    problems = []
    with ExitStack() as servers, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 1366, "height": 800})
        page.set_default_timeout(60_000)

        def start(folder, *flags):
            url = servers.enter_context(by_command(folder, flags) if flags else in_a_thread(folder))
            page.route(
                lambda address: not address.startswith(url),
                lambda route: problems.append(route.request.url) or route.abort(),
            )
            page.on(
                "console",
                lambda message: (
                    message.type == "error" and not _EXPECTED.search(message.text) and problems.append(message.text)
                ),
            )
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.goto(url)
            return page

        try:
            yield start
        finally:
            page.close()
    assert problems == []
