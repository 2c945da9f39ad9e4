"""Time and memory of a run with 50,000 and with 500,000 parcels, on a generated city."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from benchmarks.data import WORK, print_table
from benchmarks.whole_runs import timed
from roadcore import open_run
from roadcore.synthetic_town import CRS

_BLOCK_M, _STREET_M = 100.0, 14.0
_LOTS = (2, 10)
"""The rows and columns of parcels in a block."""
_SLOPPY_M = 0.1
_CORNER_M = np.array([500_000.0, 200_000.0])
_TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])


def write_city(folder: Path, parcels: int) -> float:
    """Write a turned grid of streets, and parcels with slivers and overlaps. Return its street land, in percent."""
    side = round(np.sqrt(parcels / np.prod(_LOTS)))
    stops, built_m = np.arange(side + 1) * _BLOCK_M, _BLOCK_M - _STREET_M
    nodes = np.stack(np.meshgrid(stops, stops), axis=-1)
    lot_m = built_m / np.array(_LOTS)
    in_block = np.array(list(np.ndindex(_LOTS))) * lot_m + _STREET_M / 2
    lots = nodes[:-1, :-1].reshape(-1, 1, 1, 2) + in_block[:, None] + lot_m * np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    lots = lots.reshape(-1, 4, 2) + np.random.default_rng(0).normal(0, _SLOPPY_M, (side**2 * len(in_block), 4, 2))
    layers = {
        "streets": shapely.linestrings(np.concatenate([nodes, nodes.swapaxes(0, 1)]) @ _TURN + _CORNER_M),
        "parcels": shapely.polygons(lots @ _TURN + _CORNER_M),
        "area": [shapely.Polygon(nodes[[0, 0, -1, -1], [0, -1, -1, 0]] @ _TURN + _CORNER_M)],
    }
    for name, shapes in layers.items():
        gpd.GeoDataFrame(geometry=shapes, crs=CRS).to_file(folder / f"{name}.gpkg")
    return 100 * (1 - (built_m / _BLOCK_M) ** 2)


def main() -> None:
    """Print the table."""
    rows = {}
    WORK.mkdir(parents=True, exist_ok=True)
    for parcels in (50_000, 500_000):
        with tempfile.TemporaryDirectory(dir=WORK) as name:
            folder = Path(name)
            truth = write_city(folder, parcels)
            files = [
                f"--{flag}={folder / file}.gpkg"
                for flag, file in (("roads", "streets"), ("areas", "area"), ("parcels", "parcels"))
            ]
            cost = timed("indicators", *files, "--out", folder / "out")
            land = open_run(folder / "out").manifest["totals"]["land_allocated_pct"]
        rows[f"{parcels:,}"] = {
            "Seconds": round(cost.seconds),
            "Peak memory, GB": f"{cost.gigabytes:.2f}",
            "Error in street land": f"{land / truth - 1:+.1%}",
        }
    print_table("Parcels", rows)
