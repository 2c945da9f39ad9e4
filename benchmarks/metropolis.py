"""1,000 km²: a whole run, a run after 1% of the imagery is replaced, and the dashboard on the result."""

import math
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rasterio
import requests
from playwright.sync_api import sync_playwright

from benchmarks.data import WORK, print_table
from benchmarks.whole_runs import Timed, mapped_share, mosaic, stages_of, timed
from flows.dashboard.view import OVERLAYS, TILE_PX
from roadcore import open_run

_SIDE_M = 31_623
_REPLACED = ("9_9", "9_10", "10_9", "10_10", "10_11")
"""Five neighbouring images of 2.25 km² each, which is 1.1% of the ground."""
_PORT = 8157


def _with_images_replaced(source: Path, folder: Path) -> None:
    for name in _REPLACED:
        with rasterio.open(source / f"{name}.tif") as file:
            pixels, profile = file.read()[:, ::-1], file.profile
        with rasterio.open(folder / f"{name}.tif", "w", **profile) as file:
            file.write(pixels)


def dashboard_times(out: Path) -> dict[str, str]:
    """Time the first view in a browser, until its tiles are drawn, and then each layer's tile at each zoom."""
    run, url = open_run(out), f"http://127.0.0.1:{_PORT}"
    command = [sys.executable, "-m", "flows", "dashboard", str(out), "--port", str(_PORT)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server, sync_playwright() as playwright:
        try:
            page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            while not _answers(url):
                time.sleep(0.2)
            began = time.monotonic()
            page.goto(f"{url}/#map")
            page.wait_for_selector(".leaflet-tile-loaded")
            page.wait_for_selector(".leaflet-tile:not(.leaflet-tile-loaded)", state="detached")
            first_view_s = time.monotonic() - began
            page.screenshot(path=WORK / "metropolis.png")
            x, y = run.layer("covered").centroid.iloc[0].coords[0]
            seconds = {}
            for layer in ("imagery", *OVERLAYS):
                for zoom in range(2, -7, -1):
                    side_m, began = TILE_PX / 2**zoom, time.monotonic()
                    tile = f"{layer}/{zoom}/{math.floor(x / side_m)}/{math.floor(-y / side_m)}"
                    requests.get(f"{url}/api/runs/{run.id}/tiles/{tile}", timeout=60).raise_for_status()
                    seconds[f"{layer} at zoom {zoom}"] = time.monotonic() - began
        finally:
            server.terminate()
    ranked = sorted(seconds, key=seconds.__getitem__)
    return {
        "First view, s": f"{first_view_s:.1f}",
        "Median tile, s": f"{seconds[ranked[len(ranked) // 2]]:.2f}",
        "Slowest tile, s": f"{seconds[ranked[-1]]:.2f} ({ranked[-1]})",
    }


def _answers(url: str) -> bool:
    try:
        return requests.get(url, timeout=5).ok
    except requests.ConnectionError:
        return False


def _row(cost: Timed, out: Path) -> dict[str, object]:
    return {
        "Seconds": round(cost.seconds),
        "Peak memory, GB": f"{cost.gigabytes:.2f}",
        "In mapped tasks": mapped_share(out, cost.seconds),
    }


def main() -> None:
    """Print the tables."""
    source, imagery, out = mosaic(_SIDE_M), WORK / "metropolis_imagery", WORK / "metropolis"
    for folder in (imagery, out):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(source, imagery)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        rows = {"100 km²": _row(timed("run", "--imagery", mosaic(10_000), "--out", folder), Path(folder))}
    stages = {}
    for name in ("First run", "1% replaced"):
        rows[name] = _row(timed("run", "--imagery", imagery, "--out", out), out)
        for stage in stages_of(out):
            row = stages.setdefault(stage["name"], {})
            row |= {f"{name}, s": f"{stage['seconds']:.0f}", f"{name}, mapped": f"{stage['mapped_seconds']:.0f}"}
        _with_images_replaced(source, imagery)
    print_table("1,000 km²", rows)
    print_table("By stage", {name: row for name, row in stages.items() if set(row.values()) != {"0"}})
    print_table("Dashboard", {"1,000 km²": dashboard_times(out)})
