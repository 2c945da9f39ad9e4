"""Time and memory of `--towns` for 20 and 200 towns, on one process and on Dask."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path

import numpy as np
import osmium
import psutil
import shapely

from benchmarks.data import DATA, WORK, print_table
from benchmarks.whole_runs import timed
from roadcore import open_run
from roadcore.sources.maps.read import read_map

_ADDRESS = "tcp://127.0.0.1:8786"
_QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_TOWN, _REACH_DEG = "Koimbani", 0.015
_APART_DEG, _ACROSS = 0.6, 20
"""So 200 towns span 1,300 km and three UTM zones."""


def country(towns: int) -> Path:
    """Write an OSM file with so many copies of one town of the Comoros."""
    if (file := WORK / f"towns_{towns}.osm.pbf").exists():
        return file
    whole = read_map(DATA / "extent/comoros/comores.osm.pbf")
    middle = whole.places[whole.places["name"].str.contains(_TOWN)].geometry.iloc[0]
    town = whole.within(middle.buffer(_REACH_DEG).bounds)
    lines = [
        (shapely.get_coordinates(way.geometry), {"highway": way.highway})
        for way in town.ways.dropna(subset="highway").itertuples()
    ]
    lines += [(shapely.get_coordinates(shape.envelope), {"leisure": "park"}) for shape in town.spaces.geometry]
    lines += [
        (corner + 1e-4 * np.array([(0, 0), (1, 0), (1, 1), (0, 0)]), {"building": "yes"}) for corner in town.buildings
    ]
    shifts = [_APART_DEG * np.array(divmod(number, _ACROSS)[::-1]) for number in range(towns)]
    nodes: dict[tuple[float, ...], int] = {}
    ways = [
        ([nodes.setdefault(tuple(xy), len(nodes) + 1) for xy in (points + by).tolist()], tags)
        for by in shifts
        for points, tags in lines
    ]
    with osmium.SimpleWriter(file) as writer:
        for place, number in nodes.items():
            writer.add_node(osmium.osm.mutable.Node(id=number, location=place))
        for number, by in zip(count(len(nodes) + 1), shifts):
            tags = {"place": "town", "name": f"Town {number}"}
            writer.add_node(osmium.osm.mutable.Node(id=number, location=tuple(by + middle.coords[0]), tags=tags))
        for number, (steps, tags) in enumerate(ways, 1):
            writer.add_way(osmium.osm.mutable.Way(id=number, nodes=steps, tags=tags))
    return file


@contextmanager
def _cluster(workers: int) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Start workers of one thread, each held to a core of its own, and yield them."""
    dask, silent = [sys.executable, "-m", "dask"], {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    scheduler = subprocess.Popen([*dask, "scheduler", "--host", _ADDRESS, *_QUIET], **silent)
    worker = [*dask, "worker", _ADDRESS, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", *_QUIET]
    processes = [subprocess.Popen(worker, **silent) for _ in range(workers)]
    for process, core in zip(processes, sorted(os.sched_getaffinity(0)), strict=False):
        os.sched_setaffinity(process.pid, {core})
    try:
        yield processes
    finally:
        for process in (*processes, scheduler):
            process.kill()
            process.wait()


def _run(towns: int, *, on_dask: bool, kill_one: bool = False) -> tuple[dict[str, object], str]:
    roads, peaks = country(towns), [0]
    with tempfile.TemporaryDirectory(dir=WORK) as folder, _cluster(2) if on_dask else nullcontext([]) as workers:

        def meanwhile() -> None:
            if kill_one and len(list(Path(folder).glob("runs/*/towns/*"))) > towns / 2:
                workers[0].kill()
            with suppress(psutil.Error):
                peaks.extend(psutil.Process(worker.pid).memory_info().rss for worker in workers)

        where = f"compute.dask_address={_ADDRESS}" if on_dask else "compute.workers=1"
        took = timed("indicators", "--roads", roads, "--towns", "--out", folder, "--set", where, meanwhile=meanwhile)
        table = open_run(folder).table()
    row = {"Street, km": round(table["street_km"].sum()), "Seconds": round(took.seconds)}
    row |= {"Seconds for 100 km": round(100 * took.seconds / table["street_km"].sum(), 1)}
    return row | {"Memory, GB": round(took.gigabytes, 2), "A worker's, GB": round(max(peaks) / 1e9, 2)}, table.to_csv()


def main() -> None:
    """Print the table."""
    rows = {}
    for towns in (20, 200):
        runs = {"one process": _run(towns, on_dask=False), "two Dask workers": _run(towns, on_dask=True)}
        if towns == 20:
            runs["two, of which one is killed"] = _run(towns, on_dask=True, kill_one=True)
        same = runs["one process"][1]
        rows |= {f"{towns} towns, {name}": row | {"Same table": table == same} for name, (row, table) in runs.items()}
    print_table("Towns", rows)
