"""Where the sources put what they download. The caller supplies the place, so the library needs no cache of its own."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol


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
