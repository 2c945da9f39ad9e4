"""The dashboard: one web application over an output folder, or over a folder of them."""

import hashlib
import ipaddress
import re
import secrets
import socket
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from urllib.parse import quote, unquote, unquote_plus, urlsplit

import uvicorn
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope
from xstatic.pkg import leaflet

from flows.dashboard import auditing, browsing, reviewing
from flows.dashboard.monitor import prometheus_text
from flows.dashboard.privacy import discreet
from roadcore.errors import InputError, RoadcoreError, StaleError
from roadcore.store.files import disk_fault
from roadcore.store.runs import open_run
from roadcore.translation import ENGLISH, shipped_languages, speaking

_STATIC = Path(__file__).parent / "static"
_SHORTEST_TOKEN = 12
_MEDIA_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}
_PLACE = re.compile(r"/places/[^/]+/")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class _Assets(StaticFiles):
    """Serves files with their standard types. Windows may call a script plain text, which no browser runs."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        if media_type := _MEDIA_TYPES.get(Path(path).suffix):
            response.headers["Content-Type"] = media_type
        return response


class Guard:
    """Middleware that checks the token, and refuses what other sites send through a visitor's browser."""

    def __init__(self, token: str | None, *, read_only: bool = False) -> None:
        self._token, self._read_only = token, read_only
        # A browser sends a host's cookies to all its ports, so each token has a cookie of its own.
        self._cookie, self._ticket = (
            hashlib.sha256(f"{use} {token}".encode()).hexdigest() for use in ("name", "value")
        )
        self._cookie = f"roadcore_{self._cookie[:8]}"

    async def __call__(self, request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        with speaking(language_of(request)):
            response = self._intercept(request) or await proceed(request)
        if self._read_only and response.headers.get("Content-Type") == "application/json" and request.method == "GET":
            response = await discreet(response)
        response.headers.update(_HEADERS)
        return response

    def _matches(self, given: str | None) -> bool:
        return bool(given and self._token and secrets.compare_digest(given.encode(), self._token.encode()))

    def _intercept(self, request: Request) -> Response | None:
        if request.url.path == "/healthz":
            return None
        if self._token is None:
            # Another site's name can be made to resolve to loopback; the browser then still sends that name.
            if not is_loopback(request.url.hostname or ""):
                return PlainTextResponse("Open the dashboard at localhost, or start it with a token.", 403)
        elif request.method == "GET" and any(map(self._matches, _tokens_in(request.url.query))):
            welcome = RedirectResponse(quote(found[0]) if (found := _PLACE.fullmatch(request.url.path)) else "/", 303)
            welcome.set_cookie(self._cookie, self._ticket, httponly=True, samesite="lax")
            return welcome
        elif not (
            secrets.compare_digest(request.cookies.get(self._cookie, "").encode(), self._ticket.encode())
            or self._matches(request.headers.get("Authorization", "").removeprefix("Bearer "))
        ):
            return PlainTextResponse("This dashboard needs its token. Add /?token=... to its address.", 401)
        return None if request.method in ("GET", "HEAD") else self._refuse_change(request)

    def _refuse_change(self, request: Request) -> Response | None:
        if self._read_only:
            return JSONResponse({"detail": "This dashboard is read-only, so nothing was changed."}, 403)
        # A browser sends JSON, or any PUT, across sites only after a preflight, which nothing here grants.
        origin, host = request.headers.get("Origin"), request.headers.get("Host")
        media_type = request.headers.get("Content-Type", "").partition(";")[0].strip()
        needs_preflight = media_type == "application/json" or request.method == "PUT"
        if not needs_preflight or (origin is not None and urlsplit(origin).netloc != host):
            return PlainTextResponse("Changes must be sent as JSON, and not from another site.", 403)
        return None


def _tokens_in(query: str) -> list[str]:
    """A + may be the token's own, or stand for a space."""
    given = [part.removeprefix("token=") for part in query.split("&") if part.startswith("token=")]
    return [read(text) for text in given for read in (unquote, unquote_plus)]


def language_of(request: Request) -> str:
    """Return the language that a page asks for. Programs ask for none, and get English."""
    return asked if (asked := request.headers.get("X-Language")) in shipped_languages() else ENGLISH


def create_app(
    out: Path, token: str | None = None, *, read_only: bool = False, routers: Sequence[APIRouter] = ()
) -> FastAPI:
    """Build the application.

    Args:
        out: An output folder, or a folder of them.
        token: A secret that every route but /healthz then needs.
        read_only: Refuse every change.
        routers: More routes. Without those that run jobs, nothing can be started.
    """
    app = FastAPI(title="roadcore", docs_url=None, redoc_url=None)
    app.state.out, app.state.read_only, app.state.runs_jobs = out.resolve(), read_only, bool(routers)
    app.middleware("http")(Guard(token, read_only=read_only))
    for router in (browsing.router, reviewing.router, auditing.router, *routers):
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


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address is this machine's own."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
