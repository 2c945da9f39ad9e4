"""What a run's folder holds: its files, and the fields of its manifest.

It is a `TypedDict`, since `Run.manifest` is promised to be a dict. `docs/outputs.md` explains the fields to users.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

RUN_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
CACHE_KEY = re.compile(r"[0-9a-f]{24}")
CACHE_SCRATCH = re.compile(r"\.[0-9a-f]{32}")
CACHE_LISTING = "entry.json"
TOWNS = "towns"
"""The folder in a run that has a folder for each of its towns."""
REPORT_FILES = ("summary.csv", "report.html", "log.html", "indicators.xlsx", "areas.geojson")
RESULT_FILES = (
    "indicators.csv", "indicators_total.csv", "indicators_by_source.csv", "roads.gpkg", "preview.png",
    "probability.tif", "overview.tif", "settlement.parquet",
)  # fmt: skip
"""A run takes these from its stages, and no others."""
_RUN_FILES = (
    *REPORT_FILES,
    *RESULT_FILES,
    "scene.json",
    "osm.parquet",
    "published_cities.csv",
    "model.safetensors",
    ".alive",
    "manifest.json",
    "status.json",
)
"""The last two are what makes a folder a run, so they are replaced or removed after the others."""
STALE_MARK = " is out of date.txt"
"""Ends the name of a note beside a file that could not be replaced."""
_SIDE_FILE = re.compile(rf"(\.[0-9a-f]{{12}}\.)?(?P<name>.+?)(-wal|-shm|\.aux\.xml|{re.escape(STALE_MARK)})?")
"""A half-written copy of a file, or what a GIS leaves beside it."""


class InputRecord(TypedDict):
    """One file or service that the run read."""

    role: str
    source: str | None
    sha256: str
    crs: NotRequired[str | None]
    pixel_m: NotRequired[float]
    date: NotRequired[str | None]
    licence: NotRequired[str | None]


class NoteRecord(TypedDict):
    """How an input was understood."""

    role: str
    text: str


class ModelRecord(TypedDict):
    """What found the roads, and how adapting it went."""

    method: str
    sha256: str | None
    adaptation: dict[str, Any] | None


class RuleRecord(TypedDict):
    """The result of one rule of the data contracts. `rows` names the first of the `failing` rows."""

    suite: str
    rule: str
    description: str
    passed: bool
    failing: int
    rows: list[str]


class TownsRecord(TypedDict):
    """How the towns were drawn: `buildings`, or the year of the Degree of Urbanisation's rules."""

    method: str
    counted: list[str]
    """The ids of those that have figures."""
    left_out: list[str]
    """The map's cities and towns that lie in no row."""
    raster_is_contradicted: bool


class Manifest(TypedDict):
    """How a run was made, and what it found."""

    format_version: int
    run_id: str
    kind: str
    """The command: `run`, `vectorize` or `indicators`."""
    title: str | None
    started: str
    crs: str
    inputs: list[InputRecord]
    understood: list[NoteRecord]
    imagery_dates: list[str] | None
    """The oldest and the newest."""
    osm_date: str | None
    licences: list[str]
    settings: dict[str, Any]
    model: ModelRecord | None
    osm_offset_m: tuple[float, float] | None
    image_offsets: tuple[tuple[str, tuple[float, float]], ...]
    """If the images disagree, footprints as WKT with the map's offset on each."""
    trust_sources: dict[str, Any] | None
    """None in a run of the first release, which has none of the signs that trust is judged by."""
    width_calibration: dict[str, int | float] | None
    versions: dict[str, str]
    totals: dict[str, Any]
    """The row of `indicators_total.csv`."""
    towns: TownsRecord | None
    changes: dict[str, int]
    """How many open changes there are of each kind."""
    corrections: dict[str, int]
    """How many corrections had each outcome."""
    history_through: int | None
    """How many entries the reviewers' history had when the run began, all of which it counts."""
    warnings: list[str]
    audit_version: str | None
    """Names the state of the audit whose estimates are in the run's tables."""
    previous_run_id: str | None
    contracts: list[RuleRecord]
    """Empty until the run has been judged."""
    stages: list[dict[str, Any]]


def with_all_fields(stored: dict[str, Any]) -> Manifest:
    """Give a stored manifest the fields that its release, or the stage at which its run ended, did not write.

    >>> with_all_fields({"run_id": "1"})["corrections"], with_all_fields({})
    ({}, {})
    """
    if_absent: dict[str, Any] = {
        "understood": [],
        "corrections": {},
        "contracts": [],
        "stages": [],
        "image_offsets": [],
    }
    if_absent |= dict.fromkeys(("trust_sources", "audit_version", "previous_run_id", "towns", "history_through"))
    return cast(Manifest, stored | {name: value for name, value in if_absent.items() if stored and name not in stored})


def own_files(folder: Path) -> list[Path]:
    """List the files that roadcore wrote in the folder of a run or of a report, with the status last."""
    names = {file: found["name"] for file in folder.iterdir() if (found := _SIDE_FILE.fullmatch(file.name))}
    own = [file for file, name in names.items() if name in _RUN_FILES]
    return sorted(own, key=lambda file: _RUN_FILES.index(names[file]))


def remove_own_files(folder: Path) -> None:
    """Empty a run's or a report's folder of what roadcore wrote, and remove it unless a user has saved more there.

    A file that is in use ends this early, and leaves the status, so that the run is found and removed another time.
    """
    if folder.is_symlink():
        return
    for town in (folder / TOWNS).glob("town-*"):
        remove_own_files(town)
    with suppress(OSError):
        (folder / TOWNS).rmdir()
    with suppress(OSError):
        for file in own_files(folder):
            file.unlink()
        folder.rmdir()


def is_own_folder(folder: Path) -> bool:
    """Tell whether a folder is a run, a copy of one, or an entry of the cache."""
    if RUN_ID.fullmatch(folder.name) or CACHE_SCRATCH.fullmatch(folder.name):
        return True
    marks = [CACHE_LISTING] if CACHE_KEY.fullmatch(folder.name) else ["manifest.json", "status.json", "roads.gpkg"]
    return all((folder / mark).exists() for mark in marks)
