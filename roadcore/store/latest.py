"""`latest`: a link to the newest published run or, where links cannot be made, a copy of it."""

import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

from roadcore.errors import FileInUseError, InputError
from roadcore.store.faults import patiently
from roadcore.store.files import replacing, write_atomic
from roadcore.store.ownership import RUN_ID, STALE_MARK, is_own_folder, own_files, remove_own_files

log = logging.getLogger(__name__)
_MANIFEST = "manifest.json"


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
