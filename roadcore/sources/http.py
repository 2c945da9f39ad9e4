"""Requests with a rate limit, a time-out and bounded retries, whose errors never quote a key."""

import logging
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Protocol, Self

import requests
from requests.adapters import HTTPAdapter
from urllib3 import BaseHTTPResponse, Retry
from urllib3.exceptions import HTTPError, InvalidHeader, LocationParseError, ProtocolError, ReadTimeoutError
from urllib3.util import parse_url

from roadcore import __version__
from roadcore.errors import BusyError, RefusedError, ServiceError
from roadcore.links import Link
from roadcore.settings import Fetching

log = logging.getLogger(__name__)
_PASSING = (408, 429, 500, 502, 503, 504)
_LONG_WAIT_FACTOR = 15
_LONGEST_WAIT_S = 300
_LONGEST_CONNECT_S = 20
_PORTS = {"http": 80, "https": 443}
_next_turns: dict[str, float] = {}
"""By host, the time from which it may be asked again."""
_turns_lock = threading.Lock()
_is_asking: ContextVar[bool] = ContextVar("is_asking", default=False)
# urllib3 logs each request with its path and its query. For ours, we log lines of our own instead.
for _logger in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_logger}").addFilter(lambda _: not _is_asking.get())


class _Patience(Retry):
    """urllib3's retries, which here wait before the first one too, and much longer after some statuses."""

    service = ""
    wait_long_after: Collection[int] = ()

    def new(self, **changes: Any) -> Self:
        renewed = super().new(**changes)
        renewed.service, renewed.wait_long_after = self.service, self.wait_long_after
        return renewed

    def sleep(self, response: BaseHTTPResponse | None = None) -> None:
        status = self.history[-1].status
        wait_s = self.backoff_factor * 2 ** (len(self.history) - 1)
        if status in self.wait_long_after:
            wait_s *= _LONG_WAIT_FACTOR
        with suppress(InvalidHeader):
            wait_s = max(wait_s, (self.get_retry_after(response) if response else None) or 0)
        wait_s = min(wait_s, _LONGEST_WAIT_S)
        problem = f"answered with status {status}" if status else "gave no whole answer"
        log.warning("%s %s; trying again in %.0f s.", self.service, problem, wait_s)
        time.sleep(wait_s)


class _Adapter(HTTPAdapter):
    """Sends with retries, within the rate limit, and only to the allowed hosts. Redirects come through here too."""

    def __init__(self, settings: Fetching, patience: Retry) -> None:
        super().__init__(max_retries=patience)
        self._settings = settings

    def send(self, request: requests.PreparedRequest, *arguments: Any, **options: Any) -> requests.Response:
        url, allowed = request.url or "", self._settings.allowed_hosts
        host = parse_url(url).netloc or ""
        if allowed is not None and not is_allowed(url, allowed):
            raise RefusedError(
                f"{host} is not a host that this job may ask. Add it to fetching.allowed_hosts or, for a new place, "
                "to the dashboard's --allow-host."
            )
        with _turns_lock:
            turn = max(_next_turns.get(host, 0), time.monotonic())
            _next_turns[host] = turn + 1 / self._settings.requests_per_s
        time.sleep(max(0, turn - time.monotonic()))
        return super().send(request, *arguments, **options)


class Service:
    """One outside service, asked one request at a time. `explain` finds the server's own reason in a failure.

    That reason is not quoted for an address with a secret, which a server may repeat.
    """

    def __init__(
        self,
        name: str,
        settings: Fetching,
        *,
        wait_long_after: Collection[int] = (429,),
        explain: Callable[[requests.Response], str | None] = lambda _: None,
    ) -> None:
        self.name, self._settings, self._explain = name, settings, explain
        self._patience = _Patience(
            total=settings.retries,
            backoff_factor=settings.backoff_s,
            status_forcelist=_PASSING,
            allowed_methods=None,  # our POST requests are searches, and safe to repeat
            raise_on_status=False,
        )
        self._patience.service, self._patience.wait_long_after = name, wait_long_after
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"roadcore/{__version__} (street mapping from imagery)"
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, _Adapter(settings, self._patience))

    def request(self, method: str, url: str, *, also: Collection[int] = (), **options: Any) -> requests.Response:
        """Return an answer whose status is below 300, or in `also`."""
        link, token = Link(url), _is_asking.set(True)
        try:
            answer = self._whole_answer(method, link.whole, options)
        except (requests.RequestException, HTTPError, ValueError) as error:
            problem = "timed out" if _timed_out(error) else "could not be reached, or broke off"
            raise self.failure(link, problem, BusyError) from None  # the cause quotes the whole URL
        finally:
            _is_asking.reset(token)
        if answer.status_code < 300 or answer.status_code in also:
            return answer
        problem = f"answered with status {answer.status_code}{' and a web page' * is_page(answer)}"
        if not link.has_secret and (reason := self._explain(answer)):
            problem += f", which says: {reason}"
        raise self.failure(url, problem, BusyError if answer.status_code in _PASSING else RefusedError)

    def wait_after(self, failures: int, problem: str) -> None:
        """Wait before asking again, after an answer that looked sound to the retries here and was not."""
        wait_s = min(self._settings.backoff_s * _LONG_WAIT_FACTOR * 2 ** (failures - 1), _LONGEST_WAIT_S)
        log.warning("%s %s; trying again in %.0f s.", self.name, problem, wait_s)
        time.sleep(wait_s)

    def _whole_answer(self, method: str, url: str, options: dict[str, Any]) -> requests.Response:
        """Send a request. The adapter's retries end with the headers, so a body that breaks off is retried here."""
        timeout = (min(_LONGEST_CONNECT_S, self._settings.timeout_s), self._settings.timeout_s)
        patience = self._patience
        while True:
            answer = self._session.request(method, url, timeout=timeout, **options | {"stream": True})
            try:
                if not options.get("stream") or answer.status_code == requests.codes.partial_content:
                    answer.content  # noqa: B018  reads the body
            except requests.RequestException as error:
                patience = patience.increment(method, error=ProtocolError(error))
                patience.sleep()
            else:
                return answer

    def json(self, method: str, url: str, **options: Any) -> Any:
        """Return an answer that must be JSON."""
        answer = self.request(method, url, **options)
        try:
            return answer.json()
        except ValueError:
            raise self.unexpected(url, answer, "JSON") from None

    def unexpected(self, url: str, answer: requests.Response, wanted: str) -> ServiceError:
        """Describe an answer of the wrong kind."""
        got = "a web page" if is_page(answer) else "something else"
        return self.failure(url, f"answered with status {answer.status_code} and {got} in place of {wanted}")

    def failure(self, url: str, problem: str, kind: type[ServiceError] = ServiceError) -> ServiceError:
        """Describe a failure. After a `RefusedError`, a scheduled run does not wait and ask again."""
        return kind(f"{self.name} at {Link(url)} {problem}. Check the address and any key, or try later.")


class Downloads(Protocol):
    """Keeps each download in a folder that appears whole or not at all."""

    def entry(
        self,
        stage: str,
        inputs: Any,
        build: Callable[[Path], object],
        *,
        max_age_s: float | None = None,
        lasting: bool = False,
    ) -> Path:
        """Return the folder for a request, calling `build` on an empty one if there is none, or only an old one.

        `stage` names the kind of download, and `inputs` holds every JSON-like value that decides its content.
        A `lasting` download is kept across upgrades of roadcore.
        """
        ...


def is_allowed(url: str, hosts: Collection[str]) -> bool:
    """Tell whether an address is at one of some hosts. A host with no port stands for HTTP's and HTTPS's own.

    >>> [is_allowed(url, ["a.example"]) for url in ("https://A.example/x", "http://a.example:81", "http://a.example@b")]
    [True, False, False]
    """
    try:
        address = parse_url(url)  # the very parser that the request goes through
    except LocationParseError:
        return False
    if address.scheme not in _PORTS or address.auth or "\\" in url:
        return False
    port = address.port or _PORTS[address.scheme]
    names = {f"{address.host}:{port}", *([address.host] if port == _PORTS[address.scheme] else [])}
    return bool(names & {host.strip().lower() for host in hosts})


def _timed_out(error: Exception) -> bool:
    cause = error.args[0] if error.args else None
    return isinstance(error, requests.Timeout) or isinstance(getattr(cause, "reason", None), ReadTimeoutError)


def is_page(answer: requests.Response) -> bool:
    """Tell whether an answer is HTML."""
    return "html" in answer.headers.get("Content-Type", "") or b"<html" in answer.content[:500].lower()
