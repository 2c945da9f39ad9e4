"""Files of people's work, which cannot be made again: versioned, locked while they change, and synced to disk."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

import shapely
from filelock import FileLock
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.store.files import explaining_disk_faults, patiently, replacing
from roadcore.store.runs import now

Coordinates = Annotated[tuple[tuple[FiniteFloat, FiniteFloat], ...], Field(min_length=2)]
"""A line, as longitudes and latitudes."""
Text = Annotated[str, BeforeValidator(lambda text: str(text).encode(errors="replace").decode())]
"""What a person typed. A byte that a terminal sent, and that is no letter, becomes `?`, so that it can be written."""
_DECIMALS = 9
"""A tenth of a millimetre, which keeps apart the lines that a flyover parts by a hair."""
T = TypeVar("T")


class Record(BaseModel):
    """A stored value."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Signed(Record):
    """Who did something, when, and what they had to say."""

    who: Text
    comment: Text = ""
    at: str = Field(default_factory=now)


def in_degrees(shape: BaseGeometry, crs: str) -> tuple[tuple[float, float], ...]:
    """Return a shape's points as they are stored."""
    points = shapely.get_coordinates(project(shape, crs, WGS84)).round(_DECIMALS)
    return tuple((lon, lat) for lon, lat in points.tolist())


@dataclass(frozen=True, eq=False)
class RecordFile(Generic[T]):
    """A JSON file of an output folder. `parse` is given any version up to `version`."""

    name: str
    version: int
    empty: T
    parse: Callable[[dict[str, Any]], T]
    dump: Callable[[T], dict[str, Any]]

    def read(self, folder: Path) -> T:
        """Return the file's content. While the file stays the same, so does the object."""
        try:
            raw = patiently((folder / self.name).read_bytes)
        except FileNotFoundError:
            return self.empty
        content: T = _parsed(self, folder / self.name, raw)
        return content

    @contextmanager
    def locked(self, folder: Path) -> Iterator[None]:
        """Keep others out from reading the file until it is written again."""
        with explaining_disk_faults(folder), FileLock(folder / f".{self.name}.lock"):
            yield

    def write(self, folder: Path, content: T) -> None:
        """Replace the file in one step, once the new one is safely on disk."""
        text = json.dumps({"format_version": self.version, **self.dump(content)}, allow_nan=False)
        with replacing(folder / self.name) as scratch, scratch.open("w", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())


@lru_cache(maxsize=8)
def _parsed(file: RecordFile[Any], path: Path, raw: bytes) -> Any:
    try:
        content = json.loads(raw)
        if content["format_version"] > file.version:
            raise InputError(f"{path} was written by a newer roadcore. Upgrade roadcore to use it.")
        return file.parse(content)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a backup; it has not been changed.") from error
