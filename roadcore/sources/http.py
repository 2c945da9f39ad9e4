"""Requests with a rate limit, a time-out and bounded retries, whose errors never quote a key."""

import logging
import time
from collections.abc import Collection
from typing import Any

import requests

from roadcore import __version__
from roadcore.errors import ServiceError
from roadcore.redaction import redact
from roadcore.settings import Fetching

log = logging.getLogger(__name__)
_PASSING = (408, 429, 500, 502, 503, 504)
_LONGEST_WAIT_S = 300


class Service:
    """One outside service, asked one request at a time."""

    def __init__(self, name: str, settings: Fetching) -> None:
        self.name, self._settings, self._last = name, settings, 0.0
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"roadcore/{__version__} (street mapping from imagery)"

    def request(self, method: str, url: str, *, also: Collection[int] = (), **options: Any) -> requests.Response:
        """Return an answer whose status is below 300, or in `also`."""
        settings = self._settings
        for attempt in range(settings.retries + 1):
            time.sleep(max(0, self._last + 1 / settings.requests_per_s - time.monotonic()))
            self._last, wait = time.monotonic(), settings.backoff_s * 2**attempt
            try:
                answer = self._session.request(
                    method, url, timeout=(min(20, settings.timeout_s), settings.timeout_s), **options
                )
            except requests.RequestException as error:
                problem = "timed out" if isinstance(error, requests.Timeout) else "could not be reached, or broke off"
            else:
                if answer.status_code < 300 or answer.status_code in also:
                    return answer
                problem = f"answered with status {answer.status_code}{' and a web page' * is_page(answer)}"
                if answer.status_code not in _PASSING:
                    break
                asked = answer.headers.get("Retry-After", "")
                wait = max(wait * (15 if answer.status_code == 429 else 1), int(asked) if asked.isdigit() else 0)
            if attempt < settings.retries:
                log.warning("%s %s; trying again in %.0f s.", self.name, problem, min(wait, _LONGEST_WAIT_S))
                time.sleep(min(wait, _LONGEST_WAIT_S))
        raise self.failure(url, problem)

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

    def failure(self, url: str, problem: str) -> ServiceError:
        """Describe a failure."""
        return ServiceError(
            f"{self.name} at {redact(url)} {redact(problem)}. Check the address and any key, or try later."
        )


def is_page(answer: requests.Response) -> bool:
    """Tell whether an answer is HTML."""
    return "html" in answer.headers.get("Content-Type", "") or b"<html" in answer.content[:500].lower()
