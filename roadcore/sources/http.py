"""Requests with a rate limit, a time-out and bounded retries, whose errors never quote a key."""

import logging
import time
from collections.abc import Collection
from typing import Any, Self

import requests
from requests.adapters import HTTPAdapter
from urllib3 import BaseHTTPResponse, Retry
from urllib3.exceptions import MaxRetryError, ProtocolError, ReadTimeoutError

from roadcore import __version__
from roadcore.errors import RefusedError, ServiceError
from roadcore.redaction import redact
from roadcore.settings import Fetching

log = logging.getLogger(__name__)
_PASSING = (408, 429, 500, 502, 503, 504)
_TOO_MANY_REQUESTS, _ITS_WAIT_FACTOR = 429, 15
_LONGEST_WAIT_S = 300
_LONGEST_CONNECT_S = 20

# urllib3 logs each retry with the request's path and query, which may hold a key. We log our own line instead.
logging.getLogger("urllib3.connectionpool").addFilter(lambda record: not str(record.msg).startswith("Retrying"))


class _Patience(Retry):
    """urllib3's retries, which here wait before the first one too, and much longer after status 429."""

    service = ""

    def new(self, **changes: Any) -> Self:
        renewed = super().new(**changes)
        renewed.service = self.service
        return renewed

    def sleep(self, response: BaseHTTPResponse | None = None) -> None:
        status = self.history[-1].status
        wait_s = self.backoff_factor * 2 ** (len(self.history) - 1)
        if status == _TOO_MANY_REQUESTS:
            wait_s *= _ITS_WAIT_FACTOR
        asked = response.headers.get("Retry-After", "") if response else ""
        wait_s = min(max(wait_s, int(asked) if asked.isdigit() else 0), _LONGEST_WAIT_S)
        problem = f"answered with status {status}" if status else "gave no whole answer"
        log.warning("%s %s; trying again in %.0f s.", self.service, problem, wait_s)
        time.sleep(wait_s)


class Service:
    """One outside service, asked one request at a time."""

    def __init__(self, name: str, settings: Fetching) -> None:
        self.name, self._settings, self._last = name, settings, 0.0
        self._patience = _Patience(
            total=settings.retries,
            backoff_factor=settings.backoff_s,
            status_forcelist=_PASSING,
            allowed_methods=None,  # our POST requests are searches, and safe to repeat
            raise_on_status=False,
        )
        self._patience.service = name
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"roadcore/{__version__} (street mapping from imagery)"
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, HTTPAdapter(max_retries=self._patience))

    def request(self, method: str, url: str, *, also: Collection[int] = (), **options: Any) -> requests.Response:
        """Return an answer whose status is below 300, or in `also`."""
        time.sleep(max(0, self._last + 1 / self._settings.requests_per_s - time.monotonic()))
        self._last = time.monotonic()
        try:
            answer = self._whole_answer(method, url, options)
        except (requests.RequestException, MaxRetryError) as error:
            problem = "timed out" if _timed_out(error) else "could not be reached, or broke off"
            raise self.failure(url, problem) from None  # the cause quotes the whole URL
        if answer.status_code < 300 or answer.status_code in also:
            return answer
        problem = f"answered with status {answer.status_code}{' and a web page' * is_page(answer)}"
        raise self.failure(url, problem, may_pass=answer.status_code in _PASSING)

    def _whole_answer(self, method: str, url: str, options: dict[str, Any]) -> requests.Response:
        """Send a request. The adapter's retries end with the headers, so a body that breaks off is retried here."""
        timeout = (min(_LONGEST_CONNECT_S, self._settings.timeout_s), self._settings.timeout_s)
        patience = self._patience
        while True:
            answer = self._session.request(method, url, timeout=timeout, **options | {"stream": True})
            try:
                if not options.get("stream"):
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

    def failure(self, url: str, problem: str, *, may_pass: bool = True) -> ServiceError:
        """Describe a failure. Unless it `may_pass` by itself, a scheduled run does not wait and ask again."""
        kind = ServiceError if may_pass else RefusedError
        return kind(f"{self.name} at {redact(url)} {redact(problem)}. Check the address and any key, or try later.")


def _timed_out(error: Exception) -> bool:
    cause = error.args[0] if error.args else None
    return isinstance(error, requests.Timeout) or isinstance(getattr(cause, "reason", None), ReadTimeoutError)


def is_page(answer: requests.Response) -> bool:
    """Tell whether an answer is HTML."""
    return "html" in answer.headers.get("Content-Type", "") or b"<html" in answer.content[:500].lower()
