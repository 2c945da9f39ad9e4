"""Over-size and far-flung inputs, each given to the command line under a cap on the memory that it may add."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import openpyxl
import psutil
import rasterio
import shapely
from openpyxl.styles import Font

_CAP_BYTES = 2 * 10**9
_MOST_S = 15
_PUBLISHED, _REFUSED = 0, 2


class Case(NamedTuple):
    """A command, and the exit code that is right for it."""

    arguments: list[str | Path]
    exit_code: int = _REFUSED


def _town(lon: float, lat: float) -> list[shapely.LineString]:
    """Return a grid of streets of about 0.8 km²."""
    lons, lats = lon + np.linspace(0, 0.012, 7), lat + np.linspace(0, 0.008, 5)
    columns = [shapely.LineString([(x, y) for y in lats]) for x in lons]
    return columns + [shapely.LineString([(x, y) for x in lons]) for y in lats]


def _vectors(path: Path, shapes: list[shapely.Geometry], **fields: object) -> Path:
    gpd.GeoDataFrame(geometry=shapes, crs="EPSG:4326").assign(**fields).to_file(path)
    return path


def _empty_raster(path: Path, bands: int, pixel_m: float) -> Path:
    """Write 100,000 by 100,000 pixels in a few kilobytes."""
    size = {"height": 100_000, "width": 100_000, "count": bands, "dtype": "uint8"}
    blocks = {"tiled": True, "blockxsize": 2048, "blockysize": 2048, "sparse_ok": True}
    transform = rasterio.Affine(pixel_m, 0, 400_000, 0, -pixel_m, 5_250_000)
    with rasterio.open(path, "w", crs="EPSG:32632", transform=transform, **size, **blocks):
        return path


def _far_cell(path: Path) -> Path:
    book = openpyxl.Workbook()
    book.active.append(["name", "population"])
    book.active.append(["A", 100])
    book.active["XFD1048576"].font = Font(bold=True)
    book.save(path)
    return path


def _cases(folder: Path) -> dict[str, Case]:
    town, other = _town(8, 47), _town(9, 47.7)
    outlines = [shapely.multilinestrings(streets).envelope for streets in (town, other)]
    areas = _vectors(folder / "areas.gpkg", outlines, name=["A", "B"])

    def roads(name: str, lines: list[shapely.LineString]) -> list[str | Path]:
        return ["indicators", "--roads", _vectors(folder / f"{name}.gpkg", lines, highway="residential")]

    return {
        "A vertex at 0, 0": Case(roads("vertex", [*town, shapely.LineString([(8, 47), (0, 0)])])),
        "A line at 0, 0": Case(roads("line", [*town, shapely.LineString([(0.001, 0), (0, 0)])])),
        "Roads over 17,000 km²": Case(roads("region", [*town, *_town(10, 47), *_town(9, 49)])),
        "An image of 10,000 km²": Case(["run", "--imagery", _empty_raster(folder / "image.tif", 3, 1)]),
        "A mask of 10,000 km²": Case(["vectorize", _empty_raster(folder / "mask.tif", 1, 1)]),
        "A mask of 10,000 million pixels": Case(["vectorize", _empty_raster(folder / "fine.tif", 1, 0.1)]),
        "A workbook with its last cell formatted": Case(
            [*roads("town", town), "--areas", areas, "--table", _far_cell(folder / "far.xlsx")], _PUBLISHED
        ),
        "A 20 m grid on two towns 110 km apart": Case(
            [*roads("towns", town + other), "--areas", areas, "--set", "indicators.grid_m=20"], _PUBLISHED
        ),
    }


def _run_capped(record: Path, arguments: list[str]) -> None:
    """Load the libraries, cap the address space at what they take plus `_CAP_BYTES`, and run the command line."""
    import flows.launch  # noqa: F401
    from flows.cli import main as command_line

    loaded, began = psutil.Process().memory_info(), time.monotonic()
    resource.setrlimit(resource.RLIMIT_AS, (loaded.vms + _CAP_BYTES,) * 2)
    sys.argv = ["roadcore", *arguments]
    try:
        command_line()
    finally:
        added = max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - loaded.rss, 0)
        record.write_text(json.dumps({"seconds": time.monotonic() - began, "added_gb": added / 1e9}))


def main() -> None:
    """Print the table. Fail if a case ends wrongly, or if a refusal takes too long."""
    from benchmarks.data import print_table

    rows, wrong = {}, []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number, (name, case) in enumerate(_cases(folder).items()):
            record, out = folder / f"{number}.json", folder / f"out{number}"
            command = [sys.executable, "-m", "benchmarks.limits", record, *case.arguments, "--out", out, "--no-prefect"]
            began = time.monotonic()
            code = subprocess.run(command, capture_output=True, check=False).returncode
            seconds, measured = time.monotonic() - began, json.loads(record.read_text())
            rows[name] = {
                "Result": {_PUBLISHED: "Published", _REFUSED: "Refused"}.get(code, f"Exit code {code}"),
                "Whole command, s": f"{seconds:.1f}",
                "After loading, s": f"{measured['seconds']:.1f}",
                "Added memory, GB": f"{measured['added_gb']:.2f}",
            }
            if code != case.exit_code or (code == _REFUSED and seconds > _MOST_S):
                wrong.append(name)
    print_table("Limits", rows)
    if wrong:
        sys.exit(f"These ended wrongly or too slowly: {'; '.join(wrong)}.")


if __name__ == "__main__":
    _run_capped(Path(sys.argv[1]), sys.argv[2:])
