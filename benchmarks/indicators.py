"""The indicators of real maps, against Cambridge's survey, and their speed."""

import subprocess
import sys
import tempfile
import time

import flows
from benchmarks.data import DATA, print_table

CAMBRIDGE = DATA / "scenes/cambridge"
PLAIN = {"merge_m": 0, "merge_roundabouts": False, "divided_m": 0}
_FIGURES = {
    "street_density": "km/km²",
    "intersection_density": "Intersections/km²",
    "carriageway_pct": "Carriageway, %",
}


def main() -> None:
    """Print the tables."""
    rows = {}
    for name, roads, rules in (
        ("OSM", "osm_2023.osm.pbf", {}),
        ("OSM, merging off", "osm_2023.osm.pbf", PLAIN),
        ("Surveyed centerlines", "surveyed_centerlines.geojson", {}),
    ):
        with tempfile.TemporaryDirectory() as out:
            totals = flows.indicators(
                roads=CAMBRIDGE / roads, areas=CAMBRIDGE / "city.geojson", out=out, indicators=rules
            ).manifest["totals"]
            rows[name] = {title: f"{totals[figure]:.2f}" for figure, title in _FIGURES.items()}
    print_table("Cambridge", rows)
    with tempfile.TemporaryDirectory() as out:
        began = time.monotonic()
        command = ["indicators", "--roads", str(DATA / "formats/osm/porto_portugal.osm.pbf"), "--out", out]
        subprocess.run([sys.executable, "-m", "flows", *command], check=True, capture_output=True)
        print_table("`roadcore indicators`", {"Porto": {"Seconds": round(time.monotonic() - began)}})
