"""Tells what roadcore wrote in an output folder from what its users keep there. Only the first is ever removed."""

import re
from contextlib import suppress
from pathlib import Path

RUN_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
CACHE_KEY = re.compile(r"[0-9a-f]{24}")
CACHE_SCRATCH = re.compile(r"\.[0-9a-f]{32}")
CACHE_LISTING = "entry.json"
REPORT_FILES = ("report.html", "indicators.xlsx", "areas.geojson")
RESULT_FILES = (
    "indicators.csv", "indicators_total.csv", "indicators_by_source.csv", "roads.gpkg", "preview.png",
    "probability.tif", "overview.tif", "settlement.parquet",
)  # fmt: skip
"""A run takes these from its stages, and no others."""
_RUN_FILES = (*REPORT_FILES, *RESULT_FILES, "scene.json", "osm.parquet", ".alive", "manifest.json", "status.json")
"""The last two are what makes a folder a run, so they are replaced or removed after the others."""
STALE_MARK = " is out of date.txt"
"""Ends the name of a note beside a file that could not be replaced."""
_SIDE_FILE = re.compile(rf"(\.[0-9a-f]{{12}}\.)?(?P<name>.+?)(-wal|-shm|\.aux\.xml|{re.escape(STALE_MARK)})?")
"""A half-written copy of a file, or what a GIS leaves beside it."""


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
