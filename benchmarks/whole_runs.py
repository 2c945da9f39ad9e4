"""Times whole commands, of this checkout or of the release, on mosaics of real tiles."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import rasterio

from benchmarks.data import DATA, HERE, WORK

RELEASE = "b8cfb66"


class Timed(NamedTuple):
    """A command's seconds, and the peak memory of all its processes together."""

    seconds: float
    gigabytes: float


def mosaic(side_m: int) -> Path:
    """Lay the evaluation tiles side by side, over and over, as JPEG GeoTIFFs."""
    folder, sources = WORK / f"mosaic_{side_m}", sorted((DATA / "eval/massachusetts/images").iterdir())
    if not folder.exists():
        folder.mkdir(parents=True)
        for index, (row, col) in enumerate(np.ndindex(*[-(-side_m // 1500)] * 2)):
            with rasterio.open(sources[(index + row) % len(sources)]) as source:
                pixels = source.read()[:, : side_m - 1500 * row, : side_m - 1500 * col]
                transform = rasterio.Affine(1, 0, 200_000 + 1500 * col, 0, -1, 900_000 - 1500 * row)
                profile = source.profile | {
                    "transform": transform,
                    "height": pixels.shape[1],
                    "width": pixels.shape[2],
                    "jpeg_quality": 90,
                }
            with rasterio.open(folder / f"{row}_{col}.tif", "w", **profile) as file:
                file.write(pixels)
    return folder


def released() -> Path:
    """Return a folder with the release's code."""
    folder = WORK / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)  # noqa: S607
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def timed(*arguments: object, code: Path = HERE.parent, meanwhile: Callable[[], None] = lambda: None) -> Timed:
    """Run `roadcore` with some arguments, from the code in a folder. `meanwhile` is called again and again."""
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, "-m", "flows", *map(str, arguments)]
    began, peak = time.monotonic(), 0
    with (WORK / "timed.log").open("w") as log:
        process = psutil.Popen(command, cwd=code, env=env | {"PYTHONPATH": str(code)}, stdout=log, stderr=log)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in [process, *process.children(recursive=True)]))
            meanwhile()
            process.wait(0.2)
    if process.wait():
        sys.exit(f"The command failed: see {log.name}.")
    return Timed(time.monotonic() - began, peak / 1e9)


def stages_of(out: Path) -> list[dict[str, Any]]:
    """Return the record of each stage of a folder's latest run."""
    return json.loads((out / "latest/manifest.json").read_bytes())["stages"]


def mapped_share(out: Path, seconds: float) -> str:
    """Return the share of an imagery run's seconds that it spent in mapped tasks. Its stages follow one another."""
    return f"{sum(stage['mapped_seconds'] for stage in stages_of(out)) / seconds:.0%}"
