"""Splits the secrets from a URL as it comes in, so that nothing that is shown or stored ever holds one."""

import os
import re
from pathlib import PurePath
from typing import Self

from roadcore.errors import InputError

HIDDEN = "***"
_SCHEME = re.compile(r"[a-z][a-z0-9+]*://", re.IGNORECASE)
_AS_A_PATH = re.compile(r"^([a-z][a-z0-9+]+):/", re.IGNORECASE)
"""A path keeps one of a URL's two slashes. A drive's name has one letter."""
_PARTS = re.compile(r"(?P<scheme>[^?#]*?://)(?P<authority>[^/?#]*)(?P<path>[^?#]*)(?P<query>.*)", re.DOTALL)
_HOST = re.compile(r"([^:{\[]|\{[^}]*\}|\[[^\]]*\])*(:\d*)?")
"""A template's host may have a colon between braces, and an IPv6 address has them between brackets."""
_BARE_QUERY = re.compile(r"\?[^/\\]*=.*", re.DOTALL)
_PARAMETERS = re.compile(r";[^;]*=.*", re.DOTALL)
_PLAIN_KEY = re.compile(
    r"(?i:(key|token|sig|signature|secret|auth|hmac|password)=)|^[ps]k\.|^eyJ|(?i:^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$)"
)
"""A named key, one of Mapbox's, a JSON web token, or a UUID."""
_LONG_NAME = re.compile(r"[\w=+%~-]{20,}", re.ASCII)
_UNBROKEN = re.compile(r"[A-Za-z\d]{20,}")
_WORDS_AND_A_YEAR = re.compile(r"[A-Za-z]*(19|20)\d\d[A-Za-z]*")
_SWITCH = re.compile(r"[a-z](?=[A-Z\d])|[A-Z](?=\d)|\d(?=[A-Za-z])")
_RANDOM = 0.25
"""In a key, about 0.4 of the characters are followed by one of another kind. In a name, under 0.2 are."""


class Link(str):
    """A source whose text is fit to show. Only `whole`, which is for requests, has its password, its query or a key.

    A link from which anything was taken ends in `?***`. A path on disk stays as it is.

    >>> link = Link("https://me:pw@h.example/ortho_city_2021_rgb/Murang'a 1.tif?sig=s3cret")
    >>> print(link, link.whole[-6:])
    https://h.example/ortho_city_2021_rgb/Murang'a 1.tif?*** s3cret
    """

    __slots__ = ("whole",)
    whole: str

    def __new__(cls, source: str, shown: str | None = None) -> Self:
        """Parse a source, unless it is a link already. `shown` stands for one that is a secret as a whole."""
        if isinstance(source, Link):
            source, shown = source.whole, shown or str(source)
        link = super().__new__(cls, shown or _without_secrets(source))
        link.whole = source
        return link

    def __reduce__(self) -> tuple[type["Link"], tuple[str, str]]:
        return Link, (self.whole, str(self))

    def __eq__(self, other: object) -> bool:
        return self.whole == other.whole if isinstance(other, Link) else str(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    @property
    def has_secret(self) -> bool:
        """Whether any part is hidden."""
        return str(self) != self.whole


def is_url(source: object) -> bool:
    """Tell a URL from a path."""
    return bool(_SCHEME.match(str(source)))


def check_local(source: object, name: str) -> None:
    """Refuse a URL where a file is wanted. Once it was taken for a path, its key would be quoted in errors."""
    text = _AS_A_PATH.sub(r"\1://", source.as_posix()) if isinstance(source, PurePath) else str(source)
    if "://" in text:
        raise InputError(f"{name} must be a local file. Download {Link(text)} first.")


def _without_secrets(source: str) -> str:
    if not (parts := _PARTS.fullmatch(source)):
        is_a_file = "?" not in source or os.path.exists(source.partition("#")[0])  # noqa: PTH110  it never raises
        return source if is_a_file else _BARE_QUERY.sub(f"?{HIDDEN}", source)
    scheme, host = parts["scheme"], parts["authority"].rpartition("@")[2]
    if "@" in source and not _HOST.fullmatch(host):  # a password with / ? or # in it
        after = _without_secrets(scheme + source.rpartition("@")[2]) if "@" not in parts["query"] else scheme
        return f"{after.removesuffix(f'?{HIDDEN}')}?{HIDDEN}"
    segments = (_PARAMETERS.sub("", segment) for segment in parts["path"].split("/"))
    shown = scheme + host + "/".join(HIDDEN if _is_key(segment) else segment for segment in segments)
    return shown if shown == source else f"{shown}?{HIDDEN}"


def _is_key(segment: str) -> bool:
    """Tell a key from the name of a folder. A file's name, with its extension, is never taken for one."""
    if _PLAIN_KEY.search(segment):
        return True
    if not _LONG_NAME.fullmatch(segment):
        return False
    runs = [run for run in _UNBROKEN.findall(segment) if not run.isalpha() and not _WORDS_AND_A_YEAR.fullmatch(run)]
    return bool(runs) or len(_SWITCH.findall(segment)) >= _RANDOM * len(segment)
