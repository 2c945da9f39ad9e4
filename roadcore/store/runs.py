"""Runs on disk: `runs/<id>/`, and `latest`, which leads to the newest published one."""

import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from roadcore.errors import FileInUseError, InputError, RoadcoreError
from roadcore.settings import Indicators
from roadcore.store.files import explaining_disk_faults, patiently, replacing, write_atomic, write_json
from roadcore.store.manifest import (
    RESULT_FILES,
    RUN_ID,
    STALE_MARK,
    TOWNS,
    Manifest,
    is_own_folder,
    own_files,
    remove_own_files,
    with_all_fields,
)

if TYPE_CHECKING:
    import geopandas as gpd
    import networkx as nx
    import pandas as pd

    from roadcore.offsets import Offsets

FORMAT_VERSION = 1
KILLED = "The process ended before the run did. Run again to resume."
CANCELLED = "The run was cancelled. Run again to resume."
log = logging.getLogger(__name__)
_MANIFEST = "manifest.json"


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
    def rules(self) -> Indicators:
        """The rules that the run was counted by. One that its release did not have is off."""
        return Indicators(**{"definition": "streets", "access_lanes": False} | self.manifest["settings"]["indicators"])

    @property
    def previous(self) -> "Run | None":
        """The run that was the latest when this one was judged, if it is still kept."""
        manifest = self.manifest
        earlier = manifest["previous_run_id"] if manifest else None
        run = Run(self.path.parent / Path(earlier).name) if earlier else None
        return run if run and run.manifest else None

    @property
    def towns(self) -> "list[Run]":
        """In a run of many towns, each one that was counted, as a run of its own in its own CRS."""
        counted = self.manifest["towns"]["counted"] if self.manifest and self.manifest["towns"] else []
        return [Run(self.path / TOWNS / Path(name).name) for name in counted]

    def has_input(self, role: str) -> bool:
        """Tell whether the run read a source, such as `osm` or `second_map`."""
        return any(item["role"] == role for item in self.manifest["inputs"])

    def rasters(self, name: str) -> list[Path]:
        """List the run's raster of some name, if it has one, or those of its towns."""
        return [file for run in (self, *self.towns) if (file := run.path / name).exists()]

    def layer(self, name: str, within: tuple[float, ...] | None = None) -> "gpd.GeoDataFrame":
        """Read a layer of `roads.gpkg`, in the run's metric CRS: all of it, or what meets some bounds.

        A layer that the run had no use for, such as `city_blocks` with no parcels, is empty.
        """
        from roadcore.store.migration import migrated_layer

        return migrated_layer(self.path / "roads.gpkg", name, self.manifest, within)

    def table(self, name: str = "indicators") -> "pd.DataFrame":
        """Read one of the run's tables: `indicators`, `indicators_total` or `indicators_by_source`."""
        from roadcore.store.layers import read_csv
        from roadcore.store.migration import migrated_table

        table, manifest = read_csv(self.path / f"{name}.csv"), self.manifest
        return table if "network" in table else migrated_table(table, manifest)

    def graph(self) -> "nx.MultiDiGraph[int]":
        """Return the streets as an OSMnx graph in degrees, with `width_m` and `source` on its edges."""
        from roadcore.graph.osmnx_graphs import to_graph

        return to_graph(self.layer("streets"), "; ".join(self.manifest["licences"]), self.ways())

    @property
    def offsets(self) -> "Offsets":
        """How far the map was moved to lie on the imagery."""
        from roadcore.offsets import Offsets

        return Offsets(self.manifest["osm_offset_m"] or (0, 0), self.manifest["image_offsets"])

    def ways(self, *, moved: bool = True) -> "gpd.GeoDataFrame":
        """Read all the ways of the run's map, `moved` onto the imagery as its streets were. There may be none."""
        from roadcore.store.layers import read_ways

        ways = read_ways(self.path / "osm.parquet", self.manifest["crs"])
        return self.offsets.onto_imagery(ways) if moved else ways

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


def now() -> str:
    """Return the time in UTC."""
    return datetime.now(UTC).isoformat(timespec="seconds")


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
    for file in filter(Path.is_file, run.path.rglob("[!.]*")):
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


def check_latest_is_ours(out: Path) -> None:
    """Refuse an output folder in which publishing would replace a user's own `latest`."""
    latest = out / "latest"
    if latest.is_symlink():
        is_ours = bool(RUN_ID.fullmatch(latest.readlink().name)) or is_own_folder(latest)
    else:
        is_ours = not latest.exists() or ((latest / _MANIFEST).exists() and (latest / "status.json").exists())
    if not is_ours:
        raise InputError(f"{latest} is not roadcore's. Move it away, or choose another --out.")


def point_latest(run: Path) -> str | None:
    """Make `latest` show a run's folder. Return a warning if a file in it could not be replaced.

    A link is swapped in one step, and a copy in two renames. Windows refuses to rename a folder while a file in it is
    open, and a copy may hold files that a user saved there. Its files are then replaced one by one.
    """
    out = run.parent.parent
    latest, fresh, old = out / "latest", out / f".latest-{run.name}", out / f".replaced-{run.name}"
    is_copy = latest.exists() and not latest.is_symlink()
    if is_copy and set(latest.iterdir()) != set(own_files(latest)):
        return _replace_each_file(latest, run)
    try:
        _link_or_copy(run, fresh)
        if latest.exists() and (is_copy or not fresh.is_symlink() or os.name == "nt"):
            patiently(lambda: latest.rename(old))
        patiently(lambda: fresh.replace(latest))
    except PermissionError as error:
        if os.path.lexists(old):
            old.rename(latest)
        if not is_copy:
            raise FileInUseError(f"{latest} is in use by another program. Close what is open in it.") from error
        return _replace_each_file(latest, run)
    finally:
        for leftover in (fresh, old):
            with suppress(OSError):
                leftover.unlink() if leftover.is_symlink() else remove_own_files(leftover)
    return None


def _link_or_copy(run: Path, fresh: Path) -> None:
    try:
        fresh.symlink_to(Path("runs") / run.name, target_is_directory=True)
    except OSError:  # no links here, as on Windows without developer mode
        fresh.mkdir()
        for file in _published_files(run):
            shutil.copyfile(file, fresh / file.name)


def _published_files(run: Path) -> list[Path]:
    return [file for file in own_files(run) if not file.name.startswith(".")]


def _replace_each_file(latest: Path, run: Path) -> str | None:
    """Bring a copy up to date. A file that is open stays as it was, with a note beside it that says so."""
    stale = []
    for file in own_files(latest):
        if not (run / file.name).exists():
            with suppress(OSError):
                file.unlink()
    for file in _published_files(run):
        try:
            with replacing(latest / file.name) as scratch:
                shutil.copyfile(file, scratch)
        except FileInUseError:
            if file.name == _MANIFEST:  # it says which run `latest` is
                raise
            stale.append(file.name)
            write_atomic(latest / f"{file.name}{STALE_MARK}", f"It was open when it was to be replaced by {file}\n")
    if not stale:
        return None
    warning = f"Left as it was in {latest}, being open in another program: {', '.join(stale)}. The new one is in {run}."
    log.warning("%s", warning)
    return warning
