"""Time and memory of reading one city from a region's file, as its publisher ships it."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from benchmarks.data import WORK, print_table

_OUT = WORK / "regions"
_ROADS_BYTES = 1_000_000_000
_BUILDINGS, _IN_THE_CITY = 3_000_000, 400_000
_CITY = (30.0, 0.0, 30.1, 0.1)
_READ = f"""
import re, sys, time
from pathlib import Path
from roadcore.settings import Columns, Limits
from roadcore.sources.maps.second import read_second_map
from roadcore.sources.plots import read_buildings
file, start = Path(sys.argv[1]), time.perf_counter()
if file.suffix == ".tsv":
    found = read_second_map(file, {_CITY}, Columns(), Limits()).found.ways
else:
    found = read_buildings(file, {_CITY}, Columns())
peak_kb = re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]  # getrusage has the parent's peak
print(len(found), time.perf_counter() - start, int(peak_kb) / 1024)
"""


def write_roads(path: Path) -> None:
    """Write rows as Microsoft's are, in no order, over 10° by 10°."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        while file.tell() < _ROADS_BYTES:
            starts = rng.uniform((25, -5), (35, 5), (5000, 1, 2))
            for points in (starts + rng.normal(0, 3e-4, (5000, 8, 2)).cumsum(1)).round(12).tolist():
                line = {"type": "LineString", "coordinates": points}
                feature = {"type": "Feature", "geometry": line, "properties": {"WidthMeters": "7.5"}}
                file.write(f"UGA\t{json.dumps(feature, separators=(',', ':'))}\n")


def write_buildings(table: Path, parquet: Path) -> None:
    """Write one set of buildings as Google's table, in no order, and as Overture's GeoParquet, sorted by place."""
    rng = np.random.default_rng(0)
    elsewhere = rng.uniform((28, -2), (32, 2), (_BUILDINGS - _IN_THE_CITY, 2))
    xy = rng.permutation(np.concatenate([elsewhere, rng.uniform(_CITY[:2], _CITY[2:], (_IN_THE_CITY, 2))]))
    shapes = shapely.box(*xy.T, *(xy + 1e-4).T)
    rows = pd.DataFrame({"latitude": xy[:, 1], "longitude": xy[:, 0], "geometry": shapely.to_wkt(shapes, 13)})
    rows.to_csv(table, index=False, compression={"method": "gzip", "compresslevel": 1})
    layer = gpd.GeoDataFrame(geometry=shapes[xy[:, 0].argsort()], crs=4326)
    layer.to_parquet(parquet, write_covering_bbox=True, row_group_size=50_000)


def reading(file: Path) -> dict[str, float]:
    """Time the reading of 120 km² in a process of its own, beside a bare pass over the file's bytes, line by line."""
    start = time.perf_counter()
    with file.open("rb") as lines:
        sum(1 for _ in lines)
    bare_s = time.perf_counter() - start
    said = subprocess.run([sys.executable, "-c", _READ, file], capture_output=True, check=True).stdout
    kept, seconds, peak = map(float, said.split())
    return {
        "MB": file.stat().st_size / 1e6,
        "Kept": kept,
        "Seconds": seconds,
        "A bare pass, s": bare_s,
        "Peak MB": peak,
    }


def main() -> None:
    """Print the table."""
    _OUT.mkdir(parents=True, exist_ok=True)
    files = {"Microsoft's roads": "roads.tsv", "Google's buildings": "17b.csv.gz", "GeoParquet": "buildings.parquet"}
    roads, table, parquet = (_OUT / name for name in files.values())
    write_roads(roads)
    write_buildings(table, parquet)
    print_table("A region's file", {title: reading(_OUT / name) for title, name in files.items()})
    shutil.rmtree(_OUT)
