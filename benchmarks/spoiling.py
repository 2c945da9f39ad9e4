"""Spoils the sources of real places in many ways, and sets each verdict beside how far its figure is really off.

The truth is the sound map's own count on the same ground. The model is not adapted, and widths, which no verdict on
the densities depends on much, are taken from the distance field.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

import flows
from benchmarks.data import DATA, WORK, print_table, scene_case
from benchmarks.spoilers import KNOWN, LATER, Place, Way
from roadcore import ContractError, Run, Settings
from roadcore.graph.noding import node_ways
from roadcore.indicators.amounts import total_within
from roadcore.indicators.table import CountedNetwork
from roadcore.sources.maps.ways import is_street
from roadcore.store.runs import list_runs

TILES = tuple(file.stem for file in sorted((DATA / "eval/massachusetts/images").glob("*.tif")))
FIGURES = {"street_density": "street_km", "intersection_density": "intersections"}
_TAGS = ["highway", "service", "oneway", "bridge", "tunnel", "layer", "railway", "geometry"]
_OPTIONS = {
    "adaptation.enabled": False,
    "width.method": "distance_field",
    "publishing.drift": 0,
    "publishing.keep_runs": 1,
}
_OFF, _FAR_OFF = 0.1, 0.3


def sound_place(name: str) -> Place:
    """Read a scene or a tile, with its map."""
    scene, ways = scene_case(name)
    ways["railway"] = [json.loads(tags).get("railway") for tags in ways["tags"]]
    street, pixels = is_street(ways, Settings().indicators), scene.read(scene.grid.whole)
    ground = shapely.box(*scene.grid.bounds())
    return Place(node_ways(ways[street])[_TAGS], ways[~street][_TAGS], pixels.rgb, scene.grid.transform(), ground)


def run_on(place: Place, name: str, folder: Path) -> Run:
    """Write a place's sources, and run the job on them. One that breaks its contracts still has its verdict."""
    crs, options = place.others.crs, dict[str, Any](out=WORK / "spoiling" / name, **_OPTIONS)
    if place.rgb is not None:
        options["imagery"] = folder / "imagery.tif"
        height, width, count = place.rgb.shape
        size = {"height": height, "width": width, "count": count, "dtype": "uint8", "nodata": 0}
        with rasterio.open(options["imagery"], "w", crs=crs, transform=place.transform, **size) as file:
            file.write(place.rgb.transpose(2, 0, 1))
    else:
        options["areas"] = options["map_extent"] = folder / "ground.gpkg"
        gpd.GeoDataFrame(geometry=[place.ground], crs=crs).to_file(options["areas"])
    if place.streets is not None:
        options["osm"] = folder / "map.parquet"
        pd.concat([place.streets, place.others], ignore_index=True).to_parquet(options["osm"])
    if place.buildings is not None:
        options["buildings"] = folder / "buildings.parquet"
        gpd.GeoDataFrame(geometry=shapely.points(place.buildings), crs=crs).to_parquet(options["buildings"])
    try:
        return flows.run(**options)
    except ContractError:
        return list_runs(options["out"])[0]


def judged(run: Run, truth: CountedNetwork) -> Iterator[dict[str, Any]]:
    """Yield each density's error and verdict."""
    totals = run.manifest["totals"]
    ground = run.layer("covered").intersection(run.layer("areas").union_all()).to_crs(truth.streets.crs).to_numpy()
    weights = 1 - truth.streets["divided"].to_numpy() / 2
    right = {
        "street_km": total_within(truth.streets.geometry.to_numpy(), ground, weights)[0] / 1000,
        "intersections": total_within(truth.intersections.geometry.to_numpy(), ground)[0],
    }
    for figure, count in FIGURES.items():
        verdict = {"trust": totals[f"{figure}_trust"], "codes": totals["trust_codes"] or "", "totals": totals}
        yield {"figure": figure, "error": totals[count] / right[count] - 1} | verdict


def trials(ways: dict[str, Way]) -> Iterator[dict[str, Any]]:
    """Try each way at each strength on Somerville, and at one strength each on Brig and the tiles, taken in turn."""
    others = ("brig", *TILES)
    plan = [("somerville", title, strength) for title, way in ways.items() for strength in way.strengths]
    plan += [(others[turn % len(others)], *trial[1:]) for turn, trial in enumerate(list(plan))]
    for name in ("somerville", *others):
        place = sound_place(name)
        truth = CountedNetwork(place.streets.assign(width_m=7.0), Settings().indicators)
        for _, title, strength in (trial for trial in plan if trial[0] == name):
            with tempfile.TemporaryDirectory() as folder:
                run = run_on(ways[title].spoil(place, strength, np.random.default_rng(0)), name, Path(folder))
            for row in judged(run, truth):
                is_named = row["trust"] == "poor" or bool(set(row["codes"].split()) & set(ways[title].codes))
                yield {"place": name, "way": title, "strength": strength, "is_named": is_named} | row


def print_trials(title: str, table: pd.DataFrame) -> None:
    """Print how many wrong figures passed for good, and how many of the far wrong ones were explained."""
    off, far_off = table["error"].abs() > _OFF, table["error"].abs() > _FAR_OFF
    counts = pd.DataFrame({
        "Figures": 1,
        "Over 10% off": off,
        "Of those, good": off & (table["trust"] == "good"),
        "Over 30% off": far_off,
        "Of those, poor or named": far_off & table["is_named"],
    }).groupby(table["way"], sort=False).sum()  # fmt: skip
    print_table(title, counts.to_dict("index") | {"All": counts.sum().to_dict()})


def print_sound() -> None:
    """Print the verdicts on the sources as they are."""
    rows = {}
    for name in ("somerville", "brig", *TILES):
        with tempfile.TemporaryDirectory() as folder:
            totals = run_on(sound_place(name), name, Path(folder)).manifest["totals"]
        rows[name] = {figure: totals[f"{figure}_trust"] for figure in FIGURES} | {"Codes": totals["trust_codes"]}
    print_table("Sound sources", rows)


def main() -> None:
    """Print the tables."""
    print_sound()
    print_trials("The ways that the rules were fixed on", pd.DataFrame(trials(KNOWN)))
    print_trials("The ways that were written afterwards", pd.DataFrame(trials(LATER)))
