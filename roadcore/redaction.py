"""Keeps the keys in URLs out of logs, manifests and pages."""

import re
from urllib.parse import urlsplit

_URL = re.compile(r"[a-z][a-z0-9+]*://[^\s'\"<>]+", re.IGNORECASE)
# A long run of letters and digits in a path is taken for a key; file names with an extension are spared.
_KEY_IN_PATH = re.compile(r"(?<=/)(?=[^/]*\d)(?=[^/]*[A-Za-z])(?:[\w=-]{20,}|pk\.[^/]+)(?=/|$)")


def is_url(source: object) -> bool:
    """Tell a URL from a path."""
    return bool(_URL.match(str(source)))


def redact(text: object) -> str:
    """Return text whose URLs have no password, no query and no key-like part in their path."""

    def clean(match: re.Match[str]) -> str:
        try:
            url = urlsplit(match.group())
        except ValueError:
            return "<URL>"
        path = _KEY_IN_PATH.sub("***", url.path)
        return f"{url.scheme}://{url.netloc.rpartition('@')[2]}{path}{'?***' if url.query else ''}"

    return _URL.sub(clean, str(text))
