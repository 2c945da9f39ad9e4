"""A Prefect server that needs no set-up, in a process that ends with its parent."""

import os
import runpy
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from roadcore.errors import InputError, RoadcoreError, ServiceError
from roadcore.links import Link
from roadcore.store.files import replacing

_PATIENCE_S = 300
_SERVICES = (
    "EVENT_PERSISTER",
    "TASK_RUN_RECORDER",
    "SCHEDULER",
    "LATE_RUNS",
    "FOREMAN",
    "PAUSE_EXPIRATIONS",
    "CANCELLATION_CLEANUP",
    "TRIGGERS",
    "REPOSSESSOR",
)
"""A server that ends with its run needs none of these: it has no schedule, and no page on which to show a history."""


@contextmanager
def prefect_server(database: Path | None = None, port: int = 0) -> Iterator[Callable[[], bool]]:
    """Point this process at a server: the one in PREFECT_API_URL, or else our own. Enter it before importing Prefect.

    It yields a function that waits for the server, so that the caller can load its libraries meanwhile, and says
    whether the server is ours. With no `database`, each process has its own, so runs never contend for one.
    """
    if external := os.environ.get("PREFECT_API_URL"):
        if login := (address := urllib.parse.urlsplit(external)).netloc.rpartition("@")[0]:
            # Prefect's own errors quote its address, and never this setting.
            os.environ["PREFECT_API_AUTH_STRING"] = urllib.parse.unquote(login)
            os.environ["PREFECT_API_URL"] = address._replace(netloc=address.netloc.rpartition("@")[2]).geturl()
        yield lambda: _check_external(external)
        return
    with tempfile.TemporaryDirectory(prefix="roadcore-", ignore_cleanup_errors=True) as scratch:
        port, log = _free_port(port), Path(scratch) / "server.log"
        lasting, url = database is not None, f"http://127.0.0.1:{port}/api"
        database = database or Path(scratch) / "prefect.db"
        database.parent.mkdir(parents=True, exist_ok=True)
        settings = {
            "PREFECT_API_URL": url,
            "PREFECT_HOME": scratch,
            "ROADCORE_EMBEDDED_SERVER": "" if lasting else "true",
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{database}",
            "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
            "PREFECT_SERVER_UI_ENABLED": str(lasting),
            "PREFECT_API_BLOCKS_REGISTER_ON_START": str(lasting),
            "PREFECT_UI_STATIC_DIRECTORY": os.environ.get("PREFECT_UI_STATIC_DIRECTORY") or str(Path(scratch) / "ui"),
            **_proxies_but_for_loopback(),
        } | ({} if lasting else {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in _SERVICES})
        before = dict(os.environ)
        os.environ.update(settings)
        with log.open("wb") as output:
            command = [sys.executable, "-P", "-m", "flows.server", str(port), str(database)]
            server = subprocess.Popen(  # noqa: S603
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
            )
        try:
            yield lambda: _wait(url, server, log)
        finally:
            if "prefect" in sys.modules and server.poll() is None:
                _flush()
            server.kill()
            server.communicate()
            os.environ.clear()
            os.environ.update(before)


def _proxies_but_for_loopback() -> dict[str, str]:
    """Return the variables that keep our server's requests from a proxy, and leave all others as they were.

    Python lets `no_proxy` override `NO_PROXY`, so both are set. On Windows and macOS, setting either hides the system's
    own proxies, so those are spelt out too.
    """
    proxies = urllib.request.getproxies()
    bypassed = proxies.pop("no", "")
    if not proxies or bypassed == "*":
        return {}
    from_system = {} if urllib.request.getproxies_environment() else proxies
    hosts = ",".join(filter(None, [bypassed, "127.0.0.1"]))
    return {f"{scheme}_proxy": url for scheme, url in from_system.items()} | {"no_proxy": hosts, "NO_PROXY": hosts}


def _free_port(port: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, int(os.name != "nt"))
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise InputError(f"Port {port} is in use. Choose another with --port, or set PREFECT_API_URL.") from error
        return int(probe.getsockname()[1])


def _wait(url: str, server: subprocess.Popen[bytes], log: Path) -> bool:
    deadline, direct = time.monotonic() + _PATIENCE_S, urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while server.poll() is None and time.monotonic() < deadline:
        try:
            with direct.open(f"{url}/health", timeout=10):
                return True
        except OSError:
            time.sleep(0.1)
    raise ServiceError(
        f"Prefect's server did not start. It said: {log.read_text('utf-8', errors='replace')[-600:].strip()}"
    )


def _check_external(url: str) -> bool:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise ServiceError(f"No Prefect server answers at {Link(url)}. Start it, or unset PREFECT_API_URL.")
    return False


def _flush() -> None:
    """Let Prefect's background senders finish while the server is still there to hear them.

    They are not public. If an upgrade moves them, only the last lines of the history are lost.
    """
    with suppress(Exception):
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        for worker in (EventsWorker, APILogWorker):
            worker.drain_all(timeout=10)


def _create_database(database: Path) -> None:
    """Start from a migrated database kept in the user's cache: migrating takes longer than a small run."""
    import asyncio
    import sqlite3

    from platformdirs import user_cache_path
    from prefect.server.database import provide_database_interface

    template = user_cache_path("roadcore") / f"prefect-{version('prefect')}.db"
    if template.exists():
        shutil.copyfile(template, database)
        return
    asyncio.run(provide_database_interface().create_db())
    with (
        suppress(RoadcoreError, sqlite3.Error),
        replacing(template) as copy,
        closing(sqlite3.connect(database)) as source,
    ):
        source.execute("VACUUM INTO ?", (str(copy),))


def _serve(port: int, database: Path) -> None:
    """Serve until the parent ends. If the private parts of Prefect that this uses move, its command serves."""
    import uvicorn

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    if not database.exists():
        with suppress(Exception):  # the server then migrates by itself
            _create_database(database)
    try:
        from prefect.server.api.server import create_app

        app = create_app()
    except (ImportError, TypeError):
        sys.argv = ["prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
        runpy.run_module("prefect", run_name="__main__")
    else:
        uvicorn.run(app, host="127.0.0.1", port=port, log_level="warning")


if __name__ == "__main__":
    _serve(int(sys.argv[1]), Path(sys.argv[2]))
