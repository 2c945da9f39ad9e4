"""Tasks that put a run together, judge it, report on it and publish it."""

import platform
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from data_contracts import check
from data_contracts.drift import why_not_comparable
from roadcore import __version__
from roadcore.audit.findings import store_estimates
from roadcore.errors import ContractError
from roadcore.geo import crs_of
from roadcore.indicators.trust.verdicts import coverage_warnings, date_warnings
from roadcore.notes import WARNING
from roadcore.reporting.report import write_report
from roadcore.review.locating import unmatched_warnings
from roadcore.settings import Columns, Publishing
from roadcore.sources.published_cities import read_published_cities
from roadcore.store import runs
from roadcore.store.files import write_atomic
from roadcore.store.layers import records, write_csv
from roadcore.store.manifest import RESULT_FILES, InputRecord, Manifest, ModelRecord
from roadcore.store.runs import FORMAT_VERSION, Run, write_manifest
from tasks.adapt import MODEL_FILE, Model
from tasks.count import Figures, Place
from tasks.engine.cache import prune_cache
from tasks.engine.definition import serverless, task
from tasks.engine.keys import source_hash
from tasks.engine.progress import current_progress
from tasks.fetch import Fetched, Imagery, StreetMap
from tasks.ground import Polygons

_LIBRARIES = ("torch", "rasterio", "shapely", "geopandas", "numba", "numpy", "prefect", "great_expectations")


@dataclass(frozen=True)
class JobRecord:
    """What a manifest says of the job: its kind, and its sources and settings as JSON, with no secret in them."""

    kind: str
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    """About its settings."""
    history_through: int = 0


@task("apply audit")
def apply_audit(run: Run) -> Run:
    """Set the estimates of the output folder's audit, if it has one, beside the run's counts."""
    store_estimates(run)
    return run


@task("published cities")
def add_published_cities(run: Run, source: Path, columns: Columns) -> Run:
    """Keep UN-Habitat's figures with the run, so that any later report can say where its areas stand among them."""
    write_csv(run.path / "published_cities.csv", read_published_cities(source, columns))
    record = InputRecord(role="published_cities", source=str(source), sha256=source_hash(source))
    write_manifest(run, run.manifest | {"inputs": [*run.manifest["inputs"], record]})
    return run


@task("validate")
def validate(run: Run, settings: Publishing) -> Run:
    """Check the run's files against the contracts and, if they pass, its figures against the latest run's."""
    previous = runs.latest_run(run.out)
    verdicts = check.check_run(run)
    warnings = run.manifest["warnings"]
    if previous and settings.drift and all(verdict["passed"] for verdict in verdicts):
        if reason := why_not_comparable(run, previous):
            warnings.append(f"The figures were not checked for a jump since the last run, as {reason}.")
        else:
            verdicts += check.check_drift(run, previous, settings.drift)
    previous_id = previous.id if previous else None
    runs.write_manifest(
        run, run.manifest | {"previous_run_id": previous_id, "contracts": verdicts, "warnings": warnings}
    )
    return run


@task("report")
def report(run: Run, folder: Path) -> Run:
    """Write the report, the workbook and the areas layer, and put the tables on the flow run's page in Prefect."""
    write_report(run, folder)
    if not serverless.get():
        from tasks.engine.prefect import show_in_prefect

        show_in_prefect(run)
    return run


@task("publish")
def publish(run: Run, settings: Publishing) -> Run:
    """Make the run the latest if it met its contracts, hold it if only its drift is at fault, and tidy the folder."""
    runs.write_manifest(run, run.manifest | {"stages": current_progress().stages()})
    broken = [verdict for verdict in run.manifest["contracts"] if not verdict["passed"]]
    held = bool(broken) and all(verdict["suite"] == "drift" for verdict in broken)
    if held:
        runs.update_status(run, state="held")
    elif not broken:
        runs.publish(run)
    runs.prune_runs(run.out, settings.keep_runs)
    prune_cache(run, settings)
    if broken:
        advice = f"\nIf the change is real: roadcore release {run.out} {run.id}" if held else ""
        raise ContractError(
            f"Run {run.id} {'is held' if held else 'broke its contracts'}, and `latest` is as it was. "
            f"It is kept in {run.path}.\n{check.describe_failures(broken)}{advice}"
        )
    return run


@task("assemble")
def assemble(
    run: Run,
    job: JobRecord,
    fetched: Fetched,
    place: Place,
    figures: Figures,
    *,
    model: Model | None,
    files: dict[str, Polygons],
) -> Run:
    """Copy the results into the run and describe them. Being copies, they can be opened in a GIS without harm."""
    imagery, osm, network, extent = fetched.imagery, fetched.osm, place.network, place.extent
    for result in filter(None, (figures, place.mosaic)):
        for file in result.folder.iterdir():
            if file.name in RESULT_FILES:
                shutil.copyfile(file, run.path / file.name)
    if model and (model.folder / MODEL_FILE).exists():
        shutil.copyfile(model.folder / MODEL_FILE, run.path / MODEL_FILE)
    if imagery:
        write_atomic(run.path / "scene.json", imagery.scene.model_dump_json(indent=2))
    if osm:
        shutil.copyfile(osm.folder / "ways.parquet", run.path / "osm.parquet")

    hashes = (fetched.areas.hashes if fetched.areas else {}) | place.settlement.hashes
    hashes |= {role: read.sha256 for role, read in files.items()}
    inputs = list(input_records(job, imagery, osm, hashes))
    if second := place.second:
        source = job.settings["second_map"]
        inputs.append(InputRecord(role="second_map", source=source, sha256=second.sha256, licence=second.licence))
    periods = [item["date"] for item in inputs if item["role"] == "imagery" and item["date"]]
    dates = sorted(end for period in periods for end in period.split("/"))
    osm_date = osm.found.date if osm else None
    notes = list(dict.fromkeys([*figures.entry.notes, *(model.entry.notes if model else ())]))
    covered = extent.covered.geometry.iloc[0]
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
        "licences": extent.credit,
        "settings": job.settings,
        "model": about_model,
        "osm_offset_m": place.aligned.offsets.usual_m if place.aligned else None,
        "image_offsets": place.aligned.offsets.by_footprint if place.aligned else (),
        "trust_sources": asdict(extent.sources),
        "width_calibration": network.calibration,
        "versions": versions | {name: version(name) for name in _LIBRARIES},
        "totals": records(run.table("indicators_total"))[0],
        "towns": None,
        "changes": dict(Counter(open_changes["kind"]).most_common()),
        "corrections": dict(Counter(network.corrections["outcome"]).most_common()),
        "history_through": job.history_through,
        "warnings": warnings,
        # The tasks that follow fill these in.
        "audit_version": None,
        "previous_run_id": None,
        "contracts": [],
        "stages": [],
    }
    write_manifest(run, manifest)
    return run


def input_records(
    job: JobRecord, imagery: Imagery | None, osm: StreetMap | None, hashes: dict[str, str]
) -> Iterator[InputRecord]:
    """Yield each input with its hash and, where they are known, its date and licence."""
    if imagery:
        for raster in imagery.scene.rasters:
            downloaded = Path(raster.path).is_relative_to(imagery.cache.root.resolve())
            yield InputRecord(
                role="mask" if raster.is_mask else "imagery",
                source=(downloaded and job.settings["imagery"]) or raster.path,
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
