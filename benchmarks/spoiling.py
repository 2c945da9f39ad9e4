"""Spoils the sources of real places in many ways, and sets each verdict beside how far its figure is really off.

The truth of a density is the sound map's own count on the same ground, and that of land in streets is the cadastre's.
Each trial has the default settings, and adapts its model afresh. That takes hours, so an interrupted benchmark resumes.
"""

import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

import flows
from benchmarks import land, spoilers
from benchmarks.data import DATA, WORK, detected_lines, print_table, scene_case, segmented
from benchmarks.second_map import CAMBRIDGE
from benchmarks.spoilers import BESIDE_A_SECOND_MAP, KNOWN, LATER, OF_GIVEN_WIDTHS, OF_PARCELS, SELF_WITNESS, Place, Way
from roadcore import ContractError, InputError, Run, Settings
from roadcore.amounts import total_within
from roadcore.graph.noding import node_ways
from roadcore.indicators.table import CountedNetwork
from roadcore.settings import Segmentation
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import is_street
from roadcore.store.files import digest, file_hash, write_json
from roadcore.store.runs import list_runs
from tasks.engine.keys import code_version

TILES = tuple(file.stem for file in sorted((DATA / "eval/massachusetts/images").glob("*.tif")))
FIGURES = {"street_density": "street_km", "intersection_density": "intersections"}
_TAGS = ["highway", "service", "oneway", "bridge", "tunnel", "layer", "railway", "geometry"]
_AS_A_FIRST_RUN = {"adaptation.again": True, "publishing.drift": 0, "publishing.keep_runs": 1}
"""The trials of a place share a folder, so that the shipped model's tiles are found in its cache."""
_OFF, _FAR_OFF = 0.1, 0.3
Rows = list[dict[str, Any]]


@cache
def sound_place(name: str) -> Place:
    """Read a scene or a tile, with its map."""
    scene, ways = scene_case(name)
    ways["railway"] = [json.loads(tags).get("railway") for tags in ways["tags"]]
    street, pixels = is_street(ways, Settings().indicators), scene.read(scene.grid.whole)
    streets, others, ground = node_ways(ways[street])[_TAGS], ways[~street][_TAGS], shapely.box(*scene.grid.bounds())
    return Place(streets, others, pixels.rgb, scene.grid.transform(), ground, scene=scene)


@cache
def sound_cadastre(name: str) -> Place:
    """Read a cadastre with its map and any buildings, as a run understands them."""
    files = land.place(name)
    run = files.run(WORK / "spoiling" / f"{name}_cadastre", parcels=files.parcels)
    streets, buildings = run.layer("streets").reindex(columns=_TAGS), files.parcels.with_name("buildings.gpkg")
    footprints = gpd.read_file(buildings).to_crs(streets.crs).geometry.to_numpy() if buildings.exists() else None
    ground, parcels = run.layer("areas").union_all(), run.layer("city_blocks")[["geometry"]]
    return Place(streets, streets.iloc[:0], None, rasterio.Affine.identity(), ground, footprints, parcels=parcels)


@cache
def sound_rights_of_way(name: str) -> Place:
    """Read a scene within its cadastre, whose gaps are given as the rights of way."""
    place, files = sound_place(name), land.place(name)
    place = replace(place, ground=gpd.read_file(files.areas).to_crs(place.others.crs).union_all())
    streets = run_on(replace(place, parcels=gpd.read_file(files.parcels)), name).layer("streets")
    return replace(place, rights_of_way=streets[["right_of_way_m", "width_m", "geometry"]].dropna())


@cache
def sound_pair(name: str) -> Place:
    """Read a map and a second one, with no imagery: Cambridge's survey, or else our own detections."""
    if name != "cambridge":
        place = sound_place(name)
        roads = segmented(place.scene, Segmentation())
        lines = gpd.GeoDataFrame(geometry=detected_lines(roads, Settings()), crs=place.others.crs)
        return replace(place, rgb=None, ground=roads.covered, second_map=lines)
    ways, survey, city = (
        read_map(CAMBRIDGE / "osm_2023.osm.pbf").ways,
        *(gpd.read_file(CAMBRIDGE / file)[["geometry"]] for file in ("surveyed_centerlines.geojson", "city.geojson")),
    )
    ways, survey, city = (own.to_crs(city.estimate_utm_crs()) for own in (ways.assign(railway=None), survey, city))
    street, ground = is_street(ways, Settings().indicators), city.union_all()
    streets, others = node_ways(ways[street])[_TAGS], ways[~street][_TAGS]
    return Place(streets, others, None, rasterio.Affine.identity(), ground, second_map=survey)


def run_on(place: Place, name: str) -> Run:
    """Write a place's sources, and run the job on them. One that breaks its contracts still has its verdict."""
    crs, options = place.others.crs, dict[str, Any](out=WORK / "spoiling" / name, **_AS_A_FIRST_RUN)
    is_whole_scene = place.rgb is not None and place.parcels is None and place.rights_of_way is None
    layers = {
        "areas": None if is_whole_scene else gpd.GeoDataFrame(geometry=[place.ground], crs=crs),
        "osm": None if place.streets is None else pd.concat([place.streets, place.others], ignore_index=True),
        "buildings": None if place.buildings is None else gpd.GeoDataFrame(geometry=place.buildings, crs=crs),
        "parcels": place.parcels,
        "second_map": place.second_map,
        "width.right_of_way": place.rights_of_way,
    }
    with tempfile.TemporaryDirectory() as folder:
        for role, layer in layers.items():
            if layer is not None:
                options[role] = Path(folder, f"{role}.parquet")
                layer.to_parquet(options[role], index=False)
        if place.rgb is None:
            options["map_extent"] = "areas"
        else:
            options["imagery"] = Path(folder, "imagery.tif")
            height, width, count = place.rgb.shape
            size = {"height": height, "width": width, "count": count, "dtype": "uint8", "nodata": 0}
            with rasterio.open(options["imagery"], "w", crs=crs, transform=place.transform, **size) as file:
                file.write(place.rgb.transpose(2, 0, 1))
        try:
            return flows.run(**options)
        except ContractError:
            return list_runs(options["out"])[0]


def density_errors(sound: Callable[[str], Place], run: Run, name: str) -> dict[str, float]:
    """Return how far each density is off."""
    truth = CountedNetwork(sound(name).streets.assign(width_m=7.0), Settings().indicators)
    ground = run.layer("covered").intersection(run.layer("areas").union_all()).to_crs(truth.streets.crs).to_numpy()
    weights = 1 - truth.streets["divided"].to_numpy() / 2
    right = {
        "street_km": total_within(truth.streets.geometry.to_numpy(), ground, weights)[0] / 1000,
        "intersections": total_within(truth.intersections.geometry.to_numpy(), ground)[0],
    }
    return {figure: run.manifest["totals"][count] / right[count] - 1 for figure, count in FIGURES.items()}


def land_error(run: Run, name: str) -> dict[str, float]:
    """Return how far land in streets is off that of the cadastre's own ground."""
    files = land.place(name)
    ground = gpd.read_file(files.areas).to_crs(run.manifest["crs"]).dissolve().geometry
    return {"land_allocated": run.manifest["totals"]["land_allocated_pct"] / files.true_pct(ground).iloc[0] - 1}


def trial(
    sound: Callable[[str], Place],
    errors: Callable[[Run, str], dict[str, float]],
    name: str,
    title: str,
    strength: float,
) -> Rows:
    """Return each figure's error and verdict, for one way at one strength. A title of no way spoils nothing."""
    way = (KNOWN | LATER | SELF_WITNESS | OF_PARCELS | OF_GIVEN_WIDTHS | BESIDE_A_SECOND_MAP).get(title)
    code = [code_version(), *(file_hash(Path(file)) for file in (__file__, spoilers.__file__))]
    kept = WORK / "spoiling" / f"{digest(code, sound.__name__, name, title, strength)}.json"
    if not kept.exists():
        try:
            run = run_on(way.spoil(sound(name), strength, np.random.default_rng(0)) if way else sound(name), name)
        except InputError as error:
            print(f"Refused: {name}, {title}, {strength}. {error}")
            return []
        totals, rows = run.manifest["totals"], []
        codes = (totals["trust_codes"] or "").split()
        for figure, error in errors(run, name).items():
            trust = totals[f"{figure}_trust"]
            is_named = trust == "poor" or bool(way and set(codes) & set(way.codes))
            about = {"place": name, "way": title, "strength": strength, "figure": figure, "codes": " ".join(codes)}
            rows.append(about | {"error": error, "trust": trust, "is_named": is_named})
        write_json(kept, rows)
    return list(json.loads(kept.read_bytes()))


on_densities = partial(trial, sound_place, partial(density_errors, sound_place))
on_pairs = partial(trial, sound_pair, partial(density_errors, sound_pair))
on_parcels = partial(trial, sound_cadastre, land_error)
on_given_widths = partial(trial, sound_rights_of_way, land_error, "somerville")


def _strengths(ways: dict[str, Way]) -> list[tuple[str, float]]:
    return [(title, strength) for title, way in ways.items() for strength in way.strengths]


def density_trials(ways: dict[str, Way]) -> Iterator[Rows]:
    """Try each way at each strength, by turns on Somerville and on another place that has a `good` to lose."""
    others = [
        name for name in ("brig", *TILES) if any(row["trust"] == "good" for row in on_densities(name, "Sound", 0))
    ]
    for turn, spoilt in enumerate(_strengths(ways)):
        yield on_densities("somerville" if turn % 2 else others[turn // 2 % len(others)], *spoilt)


def pair_trials() -> Iterator[Rows]:
    """Try each way beside Somerville's detections, and its first strength beside Cambridge's survey."""
    for title, way in BESIDE_A_SECOND_MAP.items():
        yield from (on_pairs("somerville", title, strength) for strength in way.strengths)
        yield on_pairs("cambridge", title, way.strengths[0])


def land_trials() -> Iterator[Rows]:
    """Spoil each cadastre in each way, and the rights of way that are given beside Somerville's imagery."""
    yield from (on_parcels(name, *spoilt) for name in land.PLACES for spoilt in _strengths(OF_PARCELS))
    yield from (on_given_widths(*spoilt) for spoilt in _strengths(OF_GIVEN_WIDTHS))


def print_trials(title: str, trials: Iterator[Rows]) -> None:
    """Print how many wrong figures passed for good, and how many of the far wrong ones were explained."""
    table = pd.DataFrame([row for rows in trials for row in rows])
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
    trials = {name: on_densities(name, "Sound", 0) for name in ("somerville", "brig", *TILES)}
    trials |= {f"{name}, parcels": on_parcels(name, "Sound", 0) for name in land.PLACES}
    trials["somerville, given widths"] = on_given_widths("Sound", 0)
    trials |= {f"{name}, a second map": on_pairs(name, "Sound", 0) for name in ("somerville", "cambridge")}
    verdicts = {
        name: {"Codes": rows[0]["codes"]} | {row["figure"]: f"{row['trust']}, {row['error']:+.1%}" for row in rows}
        for name, rows in trials.items()
    }
    print_table("Sound sources", verdicts)


def main() -> None:
    """Print the tables."""
    print_sound()
    print_trials("Land in streets", land_trials())
    print_trials("Beside a second map", pair_trials())
    print_trials("One source that passes for two", density_trials(SELF_WITNESS))
    print_trials("The ways that the rules were fixed on", density_trials(KNOWN))
    print_trials("The ways that were written afterwards", density_trials(LATER))
