"""The dashboard: one web application over an output folder, or over a folder of them."""

import socket
from collections.abc import Callable, Sequence
from pathlib import Path

import uvicorn
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope
from xstatic.pkg import leaflet

from roadcore.dashboard import api, auditing, editing, finding, reports, reviewing
from roadcore.dashboard.guard import Guard, is_loopback
from roadcore.dashboard.monitor import prometheus_text
from roadcore.errors import InputError, RoadcoreError, StaleError
from roadcore.store.faults import disk_fault
from roadcore.store.runs import open_run

_STATIC = Path(__file__).parent / "static"
_SHORTEST_TOKEN = 12
_MEDIA_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}


class _Assets(StaticFiles):
    """Serves files with their standard types. Windows may call a script plain text, which no browser runs."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        if media_type := _MEDIA_TYPES.get(Path(path).suffix):
            response.headers["Content-Type"] = media_type
        return response


def create_app(
    out: Path, token: str | None = None, *, read_only: bool = False, routers: Sequence[APIRouter] = ()
) -> FastAPI:
    """Build the application.

    Args:
        out: An output folder, or a folder of them.
        token: A secret that every route but /healthz then needs.
        read_only: Refuse every change.
        routers: More routes. Those that run jobs come from `flows`, which the library cannot import.
    """
    app = FastAPI(title="roadcore", docs_url=None, redoc_url=None)
    app.state.out, app.state.read_only, app.state.runs_jobs = out.resolve(), read_only, bool(routers)
    app.middleware("http")(Guard(token, read_only=read_only))
    for router in (*(routes.router for routes in (api, reports, reviewing, editing, auditing, finding)), *routers):
        app.include_router(router)
        app.include_router(router, prefix="/places/{place}", include_in_schema=False)
    app.mount("/static", _Assets(directory=_STATIC))
    app.mount("/leaflet", _Assets(directory=leaflet.BASE_DIR))

    @app.exception_handler(RoadcoreError)
    def explain(_request: Request, error: RoadcoreError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 409 if isinstance(error, StaleError) else 400)

    @app.exception_handler(OSError)
    def explain_disk(request: Request, error: OSError) -> JSONResponse:
        if fault := disk_fault(error, app.state.out):
            return explain(request, fault)
        raise error

    @app.get("/", include_in_schema=False)
    @app.get("/places/{place}/", include_in_schema=False)
    def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html", media_type=_MEDIA_TYPES[".html"])

    @app.get("/healthz")
    def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/metrics")
    def metrics() -> PlainTextResponse:
        return PlainTextResponse(prometheus_text(app.state.out), media_type="text/plain; version=0.0.4")

    return app


def serve(
    folder: Path,
    host: str,
    port: int,
    token: str | None,
    announce: Callable[[str], None],
    *,
    read_only: bool = False,
    routers: Sequence[APIRouter] = (),
) -> None:
    """Serve until interrupted. The last arguments are `create_app`'s."""
    if not token and not is_loopback(host):
        raise InputError(f"Listening on {host} opens the dashboard to other machines. Set ROADCORE_TOKEN or --token.")
    if token and len(token) < _SHORTEST_TOKEN:
        raise InputError(f"The token is too easy to guess. Use {_SHORTEST_TOKEN} characters or more.")
    if not folder.is_dir():
        raise InputError(
            f"{folder} is not a folder. Give the --out folder of a run, or make an empty folder to start in."
        )
    out = open_run(folder).out if (folder / "manifest.json").exists() else folder
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"Could not listen on {host}, port {port} ({error.strerror}). Choose another --port."
        ) from error
    with listener:
        announce(
            f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/{'?token=...' * bool(token)}"
        )
        app = create_app(out, token or None, read_only=read_only, routers=routers)
        uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])
