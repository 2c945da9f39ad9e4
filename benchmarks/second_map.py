"""A second map: the trust that it gives, the hidden streets that it finds again, and the reading of a region's file."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

import flows
from benchmarks.data import DATA, WORK, print_table
from roadcore import Run
from roadcore.graph.matching import share_near
from roadcore.sources.maps.read import read_map

CAMBRIDGE, NITEROI = DATA / "scenes/cambridge", DATA / "second/niteroi"
_OUT = WORK / "second_map"
_SAME_M = 7
_FILE_BYTES = 1_000_000_000
_READ = """
import re, sys, time
from pathlib import Path
from roadcore.settings import Columns, Limits
from roadcore.sources.maps.second import read_second_map
start = time.perf_counter()
found, _ = read_second_map(Path(sys.argv[1]), (30.0, 0.0, 30.1, 0.1), Columns(), Limits())
peak_kb = re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]  # getrusage has the parent's peak
print(len(found.ways), time.perf_counter() - start, int(peak_kb) / 1024)
"""


def counted(name: str, roads: Any, second: Any, areas: Path) -> Run:
    """Run a map beside a second one, in a fresh folder."""
    shutil.rmtree(_OUT / name, ignore_errors=True)
    return flows.indicators(roads=roads, second_map=second, areas=areas, out=_OUT / name, urban_extent="none")


def verdicts(run: Run) -> dict[str, Any]:
    """Return what a run makes of its two maps."""
    totals = run.manifest["totals"]
    return {
        "Street km per km²": totals["street_density"],
        "Unconfirmed": totals["street_unconfirmed_share"],
        "Uncounted": totals["street_uncounted_share"],
        "Street density": totals["street_density_trust"],
        "Intersection density": totals["intersection_density_trust"],
        "Proposals": ", ".join(f"{count} {kind}" for kind, count in run.manifest["changes"].items()),
        "Codes": totals["trust_codes"],
    }


def found_again(whole: Run, seed: int, moved_m: float) -> dict[str, float]:
    """Hide a fifth of Cambridge's residential ways, and score the new roads that its survey proposes.

    The file of OSM has no service roads, so even the `whole` map gets proposals, most of them for named courts and
    lanes. They are left out of the first score of right proposals, and count as wrong in the second.
    """
    ways = read_map(CAMBRIDGE / "osm_2023.osm.pbf").ways.drop(columns=["nodes", "node_facts"])
    is_hidden = (ways["highway"] == "residential") & (np.random.default_rng(seed).random(len(ways)) < 0.2)
    survey = gpd.read_file(CAMBRIDGE / "surveyed_centerlines.geojson")
    survey = survey.to_crs(survey.estimate_utm_crs())
    survey = survey.set_geometry(survey.translate(0.6 * moved_m, 0.8 * moved_m))
    run = counted("hidden", ways.loc[~is_hidden, ["osm_id", "tags", "geometry"]], survey, CAMBRIDGE / "city.geojson")
    city, changes = run.layer("areas").union_all(), run.layer("changes")
    hidden = ways[is_hidden].to_crs(run.manifest["crs"])
    in_city = hidden.clip(city, keep_geom_type=True).explode().geometry.to_numpy()
    new = changes[(changes["kind"] == "new") & changes.centroid.within(city)]
    earlier = whole.layer("changes").query("kind == 'new'")
    is_right, was_proposed = (
        share_near(new.geometry.to_numpy(), own.geometry.to_numpy(), _SAME_M) > 0.5 for own in (hidden, earlier)
    )
    everywhere = changes.geometry.to_numpy()[changes["kind"] == "new"]
    return {
        "Hidden length proposed": np.average(share_near(in_city, everywhere, _SAME_M), weights=shapely.length(in_city)),
        "Proposals": len(new),
        "Right, of those that hiding adds": is_right[is_right | ~was_proposed].mean(),
        "On a hidden way, of all": is_right.mean(),
    }


def write_region(path: Path, size: int = _FILE_BYTES) -> None:
    """Write rows as Microsoft's are, in no order, over 10° by 10°."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        while file.tell() < size:
            starts = rng.uniform((25, -5), (35, 5), (5000, 1, 2))
            for points in (starts + rng.normal(0, 3e-4, (5000, 8, 2)).cumsum(1)).round(12).tolist():
                line = {"type": "LineString", "coordinates": points}
                feature = {"type": "Feature", "geometry": line, "properties": {"WidthMeters": "7.5"}}
                file.write(f"UGA\t{json.dumps(feature, separators=(',', ':'))}\n")


def reading() -> dict[str, float]:
    """Time the reading of 120 km² from a file of 1 GB, in a process of its own, beside a bare pass over its lines."""
    file = _OUT / "region.tsv"
    write_region(file)
    start = time.perf_counter()
    with file.open("rb") as lines:
        rows = sum(1 for _ in lines)
    bare_s = time.perf_counter() - start
    said = subprocess.run([sys.executable, "-c", _READ, file], capture_output=True, check=True).stdout
    file.unlink()
    kept, seconds, megabytes = map(float, said.split())
    return {"Rows": rows, "Kept": kept, "Seconds": seconds, "A bare pass, s": bare_s, "Peak MB": megabytes}


def main() -> None:
    """Print the tables."""
    survey, city = CAMBRIDGE / "surveyed_centerlines.geojson", CAMBRIDGE / "city.geojson"
    official, area = NITEROI / "official_centerlines.geojson", NITEROI / "area.geojson"
    pairs = {
        "Cambridge: OSM, beside the survey": counted("cambridge", CAMBRIDGE / "osm_2023.osm.pbf", survey, city),
        "Niterói: OSM, beside the city's": counted("niteroi", NITEROI / "osm_2026.osm.pbf", official, area),
    }
    print_table("Two real maps", {name: verdicts(run) for name, run in pairs.items()})
    whole = next(iter(pairs.values()))
    trials = {f"Seed {seed}, moved {m} m": found_again(whole, seed, m) for seed in (1, 2) for m in (0, 5)}
    print_table("A fifth of Cambridge's residential ways hidden", trials)
    print_table("A region's file", {"1 GB": reading()})
