"""Who may ask the dashboard for what."""

import ipaddress
import secrets
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from fastapi import Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse, RedirectResponse

_COOKIE = "roadcore_token"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address is this machine's own."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Guard:
    """Middleware that checks the token, and refuses what other sites send through a visitor's browser."""

    def __init__(self, token: str | None, *, read_only: bool = False) -> None:
        self._token, self._read_only = token, read_only

    async def __call__(self, request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        response = self._intercept(request) or await proceed(request)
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
        elif request.method == "GET" and self._matches(request.query_params.get("token")):
            welcome = RedirectResponse("/", 303)
            welcome.set_cookie(_COOKIE, self._token, httponly=True, samesite="lax")
            return welcome
        elif not any(
            map(
                self._matches,
                (request.cookies.get(_COOKIE), request.headers.get("Authorization", "").removeprefix("Bearer ")),
            )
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
