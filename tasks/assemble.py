"""The task that fills a run's folder: its files, and the manifest that says how they were made."""

import platform
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from roadcore import __version__
from roadcore.geo import crs_of
from roadcore.indicators.trust.caveats import coverage_warnings, date_warnings
from roadcore.notes import WARNING
from roadcore.review.outcomes import unmatched_warnings
from roadcore.store.files import write_atomic
from roadcore.store.manifest import InputRecord, Manifest, ModelRecord
from roadcore.store.ownership import RESULT_FILES
from roadcore.store.runs import FORMAT_VERSION, Run, write_manifest
from roadcore.store.sheets import records
from tasks.adapt import Model
from tasks.definition import task
from tasks.fetch import Fetched, Imagery, StreetMap
from tasks.indicators import Figures, Place
from tasks.land import Parcels

_LIBRARIES = ("torch", "rasterio", "shapely", "geopandas", "numba", "numpy", "prefect", "great_expectations")


@dataclass(frozen=True)
class JobRecord:
    """What a manifest says of the job: its kind, and its sources and settings as JSON, with no secret in them."""

    kind: str
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    """About its settings."""


@task("assemble")
def assemble(
    run: Run,
    job: JobRecord,
    fetched: Fetched,
    place: Place,
    figures: Figures,
    *,
    model: Model | None,
    parcels: Parcels | None,
) -> Run:
    """Copy the results into the run and describe them. Being copies, they can be opened in a GIS without harm."""
    imagery, osm, network, ground = fetched.imagery, fetched.osm, place.network, place.ground
    for result in filter(None, (figures, place.mosaic)):
        for file in result.folder.iterdir():
            if file.name in RESULT_FILES:
                shutil.copyfile(file, run.path / file.name)
    if imagery:
        write_atomic(run.path / "scene.json", imagery.scene.model_dump_json(indent=2))
    if osm:
        shutil.copyfile(osm.folder / "ways.parquet", run.path / "osm.parquet")

    hashes = (fetched.areas.hashes if fetched.areas else {}) | place.settlement.hashes
    if parcels:
        hashes["parcels"] = parcels.sha256
    inputs = list(_inputs(job, imagery, osm, hashes))
    periods = [item["date"] for item in inputs if item["role"] == "imagery" and item["date"]]
    dates = sorted(end for period in periods for end in period.split("/"))
    osm_date = osm.found.date if osm else None
    notes = list(dict.fromkeys([*figures.entry.notes, *(model.entry.notes if model else ())]))
    covered = ground.covered.geometry.iloc[0]
    warnings = [
        *job.warnings,
        *(date_warnings(dates, osm_date) if job.kind == "run" and osm else ()),
        *coverage_warnings(run.table(), network.changes, covered, osm.covered.geometry.iloc[0] if osm else covered),
        *unmatched_warnings(network.corrections),
        *(note.text for note in notes if note.topic == WARNING),
    ]
    open_changes = network.changes[network.changes["status"] == "open"]
    about_model = None
    if model and job.kind == "run":
        method = job.settings["segmentation"]["method"]
        about_model = ModelRecord(method=method, sha256=model.sha256, adaptation=model.adaptation)
    versions = {"roadcore": __version__, "python": platform.python_version()}
    manifest: Manifest = {
        "format_version": FORMAT_VERSION,
        "run_id": run.id,
        "kind": job.kind,
        "title": job.settings["title"],
        "started": run.status["started"],
        "crs": crs_of(network.streets).to_string(),
        "inputs": inputs,
        "understood": [{"role": note.topic, "text": note.text} for note in notes if note.topic != WARNING],
        "imagery_dates": [dates[0], dates[-1]] if dates else None,
        "osm_date": osm_date,
        "licences": ground.credit,
        "settings": job.settings,
        "model": about_model,
        "osm_offset_m": place.aligned.offset_m if place.aligned else None,
        "trust_sources": asdict(ground.sources),
        "width_calibration": network.calibration,
        "versions": versions | {name: version(name) for name in _LIBRARIES},
        "totals": records(run.table("indicators_total"))[0],
        "changes": dict(Counter(open_changes["kind"]).most_common()),
        "corrections": dict(Counter(network.corrections["outcome"]).most_common()),
        "warnings": warnings,
        # The tasks that follow fill these in.
        "audit_version": None,
        "previous_run_id": None,
        "contracts": [],
        "stages": [],
    }
    write_manifest(run, manifest)
    return run


def _inputs(
    job: JobRecord, imagery: Imagery | None, osm: StreetMap | None, hashes: dict[str, str]
) -> Iterator[InputRecord]:
    """Yield each input with its hash and, where they are known, its date and licence."""
    if imagery:
        for raster in imagery.scene.rasters:
            downloaded = Path(raster.path).is_relative_to(imagery.cache.root.resolve())
            yield InputRecord(
                role="mask" if raster.is_mask else "imagery",
                source=job.settings["imagery"] if downloaded else raster.path,
                sha256=raster.sha256,
                crs=raster.crs,
                pixel_m=raster.pixel_m,
                date=raster.date,
                licence=raster.licence,
            )
    if osm:
        licence = "ODbL" if osm.found.is_osm else None
        yield InputRecord(
            role="osm", source=job.settings["osm"], sha256=osm.sha256, date=osm.found.date, licence=licence
        )
    for role, sha256 in hashes.items():
        yield {"role": role, "source": job.settings[role] or "GHS-LAND, beside the population", "sha256": sha256}
