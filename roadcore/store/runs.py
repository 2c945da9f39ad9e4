"""Runs on disk: `runs/<id>/`, and `latest`, which leads to the newest published one."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from roadcore.errors import FileInUseError, InputError, RoadcoreError
from roadcore.store.faults import explaining_disk_faults, patiently
from roadcore.store.files import write_json
from roadcore.store.latest import check_latest_is_ours, point_latest
from roadcore.store.manifest import Manifest, with_all_fields
from roadcore.store.ownership import RESULT_FILES, RUN_ID, is_own_folder, remove_own_files

if TYPE_CHECKING:
    import geopandas as gpd
    import networkx as nx
    import pandas as pd

FORMAT_VERSION = 1
KILLED = "The process ended before the run did. Run again to resume."
CANCELLED = "The run was cancelled. Run again to resume."


def now() -> str:
    """Return the time in UTC."""
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Run:
    """One run, whose folder is `path`. Once it has ended, only `status.json` ever changes."""

    path: Path

    @property
    def id(self) -> str:
        """The folder's name. Ids sort by starting time."""
        return self.path.name

    @property
    def out(self) -> Path:
        """The output folder that the run is in."""
        return self.path.parent.parent if self.path.parent.name == "runs" else self.path.parent

    @property
    def manifest(self) -> Manifest:
        """Inputs, settings, versions, times and contract results. Empty if the run did not get that far."""
        return with_all_fields(self._json("manifest.json"))

    @property
    def status(self) -> dict[str, Any]:
        """`state` (running, published, held or failed), times, and any `message`."""
        status = self._json("status.json")
        if status.get("state") == "running" and not self._is_alive():
            status = self._json("status.json")  # it may have ended just now
            if status["state"] == "running":
                status |= {"state": "failed", "message": KILLED}
        return status

    @property
    def previous(self) -> "Run | None":
        """The run that was the latest when this one was judged, if it is still kept."""
        manifest = self.manifest
        earlier = manifest["previous_run_id"] if manifest else None
        run = Run(self.path.parent / Path(earlier).name) if earlier else None
        return run if run and run.manifest else None

    def layer(self, name: str, within: tuple[float, ...] | None = None) -> "gpd.GeoDataFrame":
        """Read a layer of `roads.gpkg`, in the run's metric CRS: all of it, or what meets some bounds.

        A layer that the run had no use for, such as `city_blocks` with no parcels, is empty.
        """
        from roadcore.store.migration import migrated_layer

        return migrated_layer(self.path / "roads.gpkg", name, self.manifest, within)

    def table(self, name: str = "indicators") -> "pd.DataFrame":
        """Read one of the run's tables: `indicators`, `indicators_total` or `indicators_by_source`."""
        from roadcore.store.migration import migrated_table
        from roadcore.store.sheets import read_csv

        table, manifest = read_csv(self.path / f"{name}.csv"), self.manifest
        return table if "trust_codes" in table or "network" in table else migrated_table(table, manifest)

    def graph(self) -> "nx.MultiDiGraph[int]":
        """Return the streets as an OSMnx graph in degrees, with `width_m` and `source` on its edges."""
        from roadcore.graph.osmnx_graphs import to_graph

        return to_graph(self.layer("streets"), "; ".join(self.manifest["licences"]), self.ways())

    def ways(self) -> "gpd.GeoDataFrame":
        """Read all the ways of the run's map, moved onto the imagery as its streets were. There may be none."""
        from roadcore.store.layers import read_ways

        return read_ways(self.path / "osm.parquet", self.manifest["crs"], self.manifest["osm_offset_m"] or (0, 0))

    def _json(self, name: str) -> dict[str, Any]:
        try:
            content: dict[str, Any] = json.loads(patiently((self.path / name).read_bytes))
            if not isinstance(content, dict) or not content:
                raise ValueError("it holds no names and values")
        except FileNotFoundError:
            return {}
        except ValueError as error:
            raise InputError(f"{self.path / name} is damaged ({error}). Restore it, or remove the run.") from error
        if content.get("format_version", 0) > FORMAT_VERSION:
            raise InputError(f"{self.path} was written by a newer roadcore. Upgrade roadcore to open it.")
        return content

    def _is_alive(self) -> bool:
        try:
            with FileLock(self.path / ".alive", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # a read-only copy cannot be probed
            return True


def write_manifest(run: Run, manifest: Manifest) -> None:
    """Store the manifest of a run that is being made."""
    write_json(run.path / "manifest.json", manifest)


def update_status(run: Run, **changes: Any) -> None:
    """Change a run's status."""
    stored = run._json("status.json") or {"format_version": FORMAT_VERSION}
    write_json(run.path / "status.json", stored | changes)


@contextmanager
def new_run(out: Path, **status: Any) -> Iterator[Run]:
    """Start a run. A lock, which the system frees even after a kill, tells others that it is alive."""
    check_latest_is_ours(out)
    started = f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}"[:-3]
    run = Run(out / "runs" / f"{started}{uuid.uuid4().hex[:3]}")
    alive = FileLock(run.path / ".alive")
    try:
        with explaining_disk_faults(out / "runs"):
            run.path.mkdir(parents=True)
            alive.acquire()
            update_status(run, state="running", started=now(), stages=[], **status)
        yield run
    finally:
        with suppress(OSError):
            alive.release()
            (run.path / ".alive").unlink(missing_ok=True)
            run.path.rmdir()  # which only succeeds if not even its status could be written


def list_runs(out: Path) -> list[Run]:
    """List an output folder's runs, newest first. Another program's folders in `runs/` are not among them."""
    folders = (file.parent for file in (out / "runs").glob("[!.]*/status.json"))
    return [Run(folder) for folder in sorted(filter(is_own_folder, folders), reverse=True)]


def latest_run(out: Path) -> Run | None:
    """Return the newest published run, if there is one."""
    manifest = Run(out / "latest").manifest
    if not manifest:
        return None
    if "run_id" not in manifest:
        raise InputError(f"{out / 'latest' / 'manifest.json'} is damaged (it names no run). Restore it, or remove it.")
    named = out / "runs" / Path(manifest["run_id"]).name
    return Run(named if named.is_dir() else (out / "latest").resolve())


def open_run(path: str | Path) -> Run:
    """Open a run's folder or, given an output folder, its newest published run."""
    folder = Path(path).expanduser()
    run = Run(folder.resolve()) if (folder / "manifest.json").is_file() else latest_run(folder)
    if run is None:
        raise InputError(f"{path} holds no published run. Give the --out folder of a run, or a folder in its runs/.")
    return run


def publish(run: Run, **status: Any) -> None:
    """Make a run the latest, in one step. A run that started before the present latest is published beside it.

    If `latest` cannot be changed because it is in use, the run is held, so that it can be released afterwards.
    """
    out = run.out
    for file in run.path.glob("[!.]*"):
        with suppress(PermissionError), file.open("rb+") as handle:  # one that is open elsewhere is on disk by now
            os.fsync(handle.fileno())
    with FileLock(out / ".publish.lock"):
        current = latest_run(out)
        before = {"state": run.status["state"], "published": None}
        update_status(run, state="published", message=None, published=now(), **status)
        try:
            warning = point_latest(run.path) if current is None or current.id <= run.id else None
        except FileInUseError as error:
            update_status(run, **before | {"state": "held"})
            raise FileInUseError(f"{error} The run is held until then: roadcore release {out} {run.id}") from error
        except BaseException:
            with suppress(RoadcoreError):
                update_status(run, **before)
            raise
        if warning:
            update_status(run, message=warning)


def release(run: Run) -> None:
    """Publish a run that was held back."""
    if (state := run.status.get("state")) != "held":
        raise InputError(f"Run {run.id} is {state}, not held. Only a held run can be released.")
    publish(run, released=now())


def claim_killed_runs(out: Path, message: str = KILLED) -> list[Run]:
    """Record as failed each run whose process has died, and return them. A run is only ever returned once."""
    killed = []
    with FileLock(out / ".publish.lock"):
        for run in list_runs(out):
            with suppress(InputError):  # a damaged run is no reason to stop
                if run.status.get("state") == "failed" and run._json("status.json")["state"] == "running":
                    update_status(run, state="failed", message=message, finished=now())
                    killed.append(run)
    return killed


def _is_left_over(folder: Path) -> bool:
    """A run writes its status before any result, and loses it last."""
    return any((folder / name).exists() for name in RESULT_FILES) and not any(folder.glob("*.json"))


def prune_runs(out: Path, keep: int) -> None:
    """Keep the newest `keep` published runs, as many that are held or failed, and as many reports.

    The latest run always stays, and so do a run that a user has renamed and any file that roadcore did not write.
    A `keep` of 0 keeps everything.
    """
    if not keep:
        return
    states = {}
    for run in list_runs(out):
        with suppress(InputError):  # a damaged run, or one of a newer release, is left alone
            states[run] = run.status.get("state") if RUN_ID.fullmatch(run.id) else None
    latest = latest_run(out)
    for wanted in (("published",), ("held", "failed")):
        for run in [run for run, state in states.items() if state in wanted][keep:]:
            if run != latest:
                remove_own_files(run.path)
    for folder in (out / "runs").glob("*"):  # what is left of runs that were pruned in part
        if RUN_ID.fullmatch(folder.name) and _is_left_over(folder):
            remove_own_files(folder)
    reports = [folder for folder in (out / "reports").glob("*") if RUN_ID.fullmatch(folder.name)]
    for folder in sorted(reports, reverse=True)[keep:]:
        remove_own_files(folder)
