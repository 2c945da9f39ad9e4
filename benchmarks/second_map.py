"""A second map: the trust that it gives, and the hidden streets that it finds again."""

import shutil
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
