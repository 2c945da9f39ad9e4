"""Tasks that find a country's towns, give each its own part of the sources, and join their runs into one."""

import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from roadcore.country import (
    common_crs,
    joined_layers,
    main_roads,
    offsets_by_town,
    sources_of,
    write_sources,
    write_tables,
)
from roadcore.errors import InputError
from roadcore.geo import crs_to_measure_in
from roadcore.notes import WARNING
from roadcore.reporting.preview import write_preview
from roadcore.review.locating import unmatched_warnings
from roadcore.settings import Columns, Limits, Settlements
from roadcore.sources.areas.cutting import Cuts
from roadcore.sources.areas.towns import FROM_BUILDINGS, find_towns, with_earlier_ids
from roadcore.sources.maps.read import SURROUNDINGS_M, located, map_bounds, read_map, stated_extent
from roadcore.sources.maps.second import read_second_map
from roadcore.sources.maps.ways import OsmMap
from roadcore.sources.places import MARGIN_DEG, WALK_M, bounds_around, check_area, size_km2
from roadcore.sources.plots import read_whole
from roadcore.store.layers import records, write_layers
from roadcore.store.manifest import TOWNS, InputRecord, Manifest
from roadcore.store.runs import Run, latest_run, write_manifest
from roadcore.text import counted, listed
from tasks.engine.cache import Cache
from tasks.engine.definition import task
from tasks.engine.keys import source_hash
from tasks.engine.results import Result, always_run, cached, workspace
from tasks.fetch import Areas, Imagery, OverpassAnswer, StreetMap, map_file
from tasks.ground import raster_hashes
from tasks.publish import JobRecord

OUTLINE = "town"
_PART = "_part.parquet"


@dataclass(frozen=True, eq=False)
class Country(Result):
    """The whole map and the other vector files in degrees, each read once, and the `hashes` of all by their roles."""

    hashes: dict[str, str]
    towns: gpd.GeoDataFrame
    method: str
    left_out: list[str]

    @cached_property
    def found(self) -> OsmMap:
        """The map."""
        return OsmMap.load(self.folder)

    @cached_property
    def files(self) -> dict[str, gpd.GeoDataFrame]:
        """The other files."""
        return {file.name.removesuffix(_PART): gpd.read_parquet(file) for file in sorted(self.folder.glob(f"*{_PART}"))}


@dataclass(frozen=True, eq=False)
class TownSources(Result):
    """The map around one town and, as files named after their roles, its outline and its part of the other inputs."""

    sha256: str
    is_covered: bool
    """Whether the town was drawn from the map's own buildings, so that the map has data on all of it."""

    def file(self, role: str) -> Path | None:
        """Return the town's part of an input, if it has any."""
        return file if (file := self.folder / f"{role}{_PART}").exists() else None


@dataclass(frozen=True, eq=False)
class CountrySecondMap(Result):
    """A second map's `lines` in the towns with their tags, its terms if they are known, and the hash of its file."""

    lines: gpd.GeoDataFrame
    licence: str | None
    sha256: str


@task("find towns")
@cached
def read_country(
    source: Path | OverpassAnswer,
    areas: Areas | None,
    files: dict[str, Path],
    cuts: Cuts,
    least: Settlements,
    columns: Columns,
    limits: Limits,
    language: str,
    cache: Cache,
) -> Country:
    """Read the map and the other files in the areas or, with none, whole. Draw the towns, and judge their size."""
    del cache  # it only says where the result is kept
    file = map_file(source)
    wanted = areas.outline if areas else None
    found = read_map(file, map_bounds(wanted, None, SURROUNDINGS_M), columns, limits)
    found.save(workspace())
    bounds = bounds_around(found.ways.geometry.to_numpy(), SURROUNDINGS_M)
    read = {role: read_whole(own, role, bounds, columns) for role, own in files.items()}
    _save(read)
    buildings = (
        shapely.get_coordinates(shapely.centroid(read["buildings"].geometry.to_numpy()))
        if "buildings" in read
        else found.buildings
    )
    towns = find_towns(found, buildings, wanted, cuts, least, language)
    check_area(sum(map(size_km2, towns.areas.geometry)), limits, "The towns cover")
    hashes = {role: source_hash(own) for role, own in ({"osm": file} | files).items()} | raster_hashes(cuts)
    return Country(hashes | (areas.hashes if areas else {}), *towns)


@task("fetch second map")
@cached
def read_second_map_of(country: Country, source: Path, columns: Columns, limits: Limits) -> CountrySecondMap:
    """Read a second map once for all the towns."""
    found, licence = read_second_map(source, bounds_around(country.towns.geometry.to_numpy(), WALK_M), columns, limits)
    return CountrySecondMap(found.ways[["tags", "geometry"]], licence, source_hash(source))


def _save(frames: Mapping[str, gpd.GeoDataFrame]) -> None:
    for role, frame in frames.items():
        frame.to_parquet(workspace() / f"{role}{_PART}")


def lasting_towns(country: Country) -> gpd.GeoDataFrame:
    """Return the towns with the ids that they had in the folder's latest run."""
    previous = latest_run(country.cache.out)
    if previous and previous.manifest["towns"]:
        return with_earlier_ids(country.towns, previous.layer("areas"))
    return country.towns


@always_run
def cut_town(
    town: gpd.GeoDataFrame, found: OsmMap, files: dict[str, gpd.GeoDataFrame], method: str, cache: Cache
) -> TownSources:
    """Set aside all that one town needs. If that is as it was, so is every result that follows from it."""
    del cache  # it only says where the result is kept
    outline, crs = town.geometry.iloc[0], crs_to_measure_in(town)
    found.within(bounds_around(outline, SURROUNDINGS_M)).save(workspace())
    near = shapely.box(*bounds_around(outline, WALK_M))
    parts = {role: own.iloc[np.sort(own.sindex.query(near))] for role, own in files.items()}
    if "second_map" in parts and not parts["second_map"].intersects(outline).any():
        del parts["second_map"]
    parts[OUTLINE] = town[["area_id", "name", "geometry"]].rename(columns={"area_id": "id"})
    _save({role: own.reset_index(drop=True).to_crs(crs) for role, own in parts.items() if len(own)})
    return TownSources(source_hash(workspace() / "ways.parquet"), method == FROM_BUILDINGS and "buildings" not in files)


@task("fetch OSM")
@cached
def locate_town(
    sources: TownSources, areas: Areas, imagery: Imagery | None, extent: Path | str | None, columns: Columns
) -> StreetMap:
    """Find the CRS that suits a town, and the ground that the map covers in it."""
    nearby, stated = OsmMap.load(sources.folder), stated_extent(extent, areas.outline, columns)
    if not nearby.ways["highway"].notna().any():
        raise InputError("The map has no roads in or around it.")
    if stated is None and sources.is_covered:
        stated = areas.outline.buffer(MARGIN_DEG, quad_segs=2)
    found, crs, covered = located(
        nearby, areas.outline, imagery.scene.grid if imagery else None, stated, is_country=True
    )
    found.save(workspace())
    return StreetMap(sources.sha256, crs, gpd.GeoDataFrame(geometry=[covered], crs=crs))


@task("join towns")
def join_towns(
    run: Run, job: JobRecord, country: Country, towns: gpd.GeoDataFrame, second: CountrySecondMap | None
) -> Run:
    """Make one run of the towns' own. Those with a `failure` get a row that says so, and no figures."""
    is_failed = towns["failure"].notna()
    runs = [Run(run.path / TOWNS / name) for name in towns["area_id"][~is_failed]]
    if not runs:
        shutil.rmtree(run.path / TOWNS, ignore_errors=True)
        raise InputError(f"No town could be counted. {towns['name'].iloc[0]}: {towns['failure'].iloc[0]}")
    manifests, crs, sources = [own.manifest for own in runs], common_crs(towns), sources_of(runs)
    credit = list(dict.fromkeys(line for own in manifests for line in own["licences"]))
    rows = write_tables(run.path, towns, runs, sources, runs[0].rules)
    layers = joined_layers(towns, rows, runs, crs) | {"main_roads": main_roads(country.found.ways, crs)}
    write_layers(run.path / "roads.gpkg", layers, "; ".join(credit))
    write_preview(run.path / "preview.png", layers, None, "; ".join(credit))
    write_sources(run.path, runs, crs)

    first = max(manifests, key=lambda own: own["kind"] != "indicators")
    dates = sorted(date for own in manifests for date in own["imagery_dates"] or ())
    notes, changes = country.entry.notes, layers["changes"]
    manifest: Manifest = {
        **first,
        "run_id": run.id,
        "title": job.settings["title"],
        "started": run.status["started"],
        "crs": crs,
        "inputs": list(_inputs(job, country, manifests, second)),
        "understood": [{"role": note.topic, "text": note.text} for note in notes if note.topic != WARNING],
        "imagery_dates": [dates[0], dates[-1]] if dates else None,
        "licences": credit,
        "settings": job.settings,
        "model": first["model"] and {**first["model"], "sha256": None, "adaptation": None},
        "osm_offset_m": (0, 0),
        "image_offsets": offsets_by_town(runs, crs),
        "trust_sources": asdict(sources),
        "width_calibration": None,
        "totals": records(run.table("indicators_total"))[0],
        "towns": {
            "method": country.method,
            "counted": [own.id for own in runs],
            "left_out": country.left_out,
            "raster_is_contradicted": "population" in country.hashes and country.method == FROM_BUILDINGS,
        },
        "changes": dict(Counter(changes["kind"][changes["status"] == "open"]).most_common()),
        "corrections": dict(Counter(layers["corrections"]["outcome"]).most_common()),
        "history_through": job.history_through,
        "warnings": [
            *job.warnings,
            *(note.text for note in notes if note.topic == WARNING),
            *_of_the_towns(towns, rows["from_map_alone"].to_numpy(), manifests),
            *unmatched_warnings(layers["corrections"]),
        ],
        "contracts": [],
    }
    write_manifest(run, manifest)
    return run


def _inputs(
    job: JobRecord, country: Country, manifests: list[Manifest], second: CountrySecondMap | None
) -> Iterator[InputRecord]:
    """Yield the job's own files, where a town has only its parts of them."""
    of_towns = [record for own in manifests for record in own["inputs"]]
    yield from {own["sha256"]: own for own in of_towns if own["role"] in ("imagery", "mask", "water")}.values()
    of_map = next(own for own in of_towns if own["role"] == "osm")
    yield {**of_map, "sha256": country.hashes["osm"]}
    if second:
        licence = job.settings["second_map_licence"] or second.licence
        yield InputRecord(role="second_map", source=job.settings["second_map"], sha256=second.sha256, licence=licence)
    for role, sha256 in country.hashes.items():
        if role != "osm" and role in job.settings:
            yield InputRecord(role=role, source=job.settings[role] or "GHS-LAND, beside the population", sha256=sha256)


def _of_the_towns(towns: gpd.GeoDataFrame, from_map_alone: np.ndarray, manifests: list[Manifest]) -> Iterator[str]:
    """Yield each failure and each warning once, with the towns that it is about."""
    said: dict[str, list[str]] = defaultdict(list)
    for name, failure in towns[["name", "failure"]].dropna().to_numpy():
        said[f"It could not be counted. {failure}"].append(name)
    for name in towns["name"][from_map_alone]:
        said["No second source reaches it, so it is counted from the map alone."].append(name)
    for own in manifests:
        for warning in own["warnings"]:
            said[warning].append(own["title"] or "")
    for text, names in said.items():
        yield f"{listed(names) if len(names) < len(towns) else 'All ' + counted(len(names), 'town')}: {text}"
