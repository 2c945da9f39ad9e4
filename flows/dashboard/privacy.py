"""Keeps the server's folders from the visitors of a read-only dashboard."""

import json
import re
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

from starlette.responses import Response

_FOLDERS = re.compile(r"""(?<![\w:/.})\]])(?:[A-Za-z]:\\|/(?=\S))(?:[^\\/\n"':;,]*[^\\/\n"':;,\s][\\/])+""")


def without_folders(value: Any) -> Any:
    """Reduce every absolute path in some JSON to its last name.

    >>> without_folders({"osm": "/srv/my maps/city.osm", "said": ["See /srv/out/runs/7. It has 3 km/km²."]})
    {'osm': 'city.osm', 'said': ['See 7. It has 3 km/km².']}
    """
    if isinstance(value, dict):
        return {name: without_folders(item) for name, item in value.items()}
    if isinstance(value, list):
        return [without_folders(item) for item in value]
    if not isinstance(value, str):
        return value
    for kind in (PurePosixPath, PureWindowsPath):
        if kind(value).is_absolute() and " " not in kind(value).name:
            return kind(value).name
    return _FOLDERS.sub("", value)


async def discreet(response: Any) -> Response:
    """Return an answer of JSON, as middleware is given it, with no folder named."""
    content = json.loads(b"".join([chunk async for chunk in response.body_iterator]) or b"null")
    headers = {name: value for name, value in response.headers.items() if name not in ("content-length", "etag")}
    return Response(json.dumps(without_folders(content)), response.status_code, headers)
