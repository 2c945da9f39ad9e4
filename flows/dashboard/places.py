"""A place that exists: its job as a form to fill in again, saving that, and deleting the place."""

import filecmp
import os
import shutil
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from flows.dashboard.access import JOB_ROLES
from flows.dashboard.drafts import Draft
from flows.dashboard.repeating import JOB_FILE, job_of, newest_config, without_secrets
from roadcore.config import tidied
from roadcore.errors import InputError
from roadcore.reporting.comparison import places_in
from roadcore.reporting.summary import place_name
from roadcore.sources.formats.files import split_layer
from roadcore.store.runs import latest_run, list_runs
from roadcore.text import decode, folded

_INPUTS, _DELETED = "inputs", ".deleted"


def job_values(out: Path) -> dict[str, Any]:
    """Return a place's job as its config would have it, with any `${NAME}` left as it is."""
    own = out / JOB_FILE
    if newest_config(out) == own:
        with suppress(tomllib.TOMLDecodeError):  # `job_of` says what is wrong
            values = tidied(tomllib.loads(decode(own.read_bytes(), str(own))), expands=False)
            return {"osm" if name == "roads" else name: value for name, value in values.items()}
    return without_secrets(job_of(out).model_dump(mode="json", exclude_defaults=True))


def title_of(out: Path) -> str:
    """Return what a place is called now, which its latest run may not know yet."""
    with suppress(InputError, OSError):
        if newest_config(out) == out / JOB_FILE and (title := job_values(out).get("title")):
            return str(title)
    with suppress(InputError, OSError):
        if latest := latest_run(out):
            return place_name(latest)
    return out.name


def check_name(served: Path, title: str, own: Path | None = None) -> None:
    """Refuse a name that another place has."""
    if any(folded(title_of(out)) == folded(title) for out in places_in(served) if out != own):
        raise InputError(
            f"There is a place called {title} already. Choose another name or, to give that place newer data, open "
            "its Inputs."
        )


def uploads_of(out: Path, source: str | None) -> Path | None:
    """Return the folder of uploads that one of a place's sources is, or lies in."""
    path = Path(os.path.normpath(out / split_layer(source or ".")[0]))
    if not path.is_relative_to(out / _INPUTS) or path == out / _INPUTS:
        return None
    folder = out / _INPUTS / path.relative_to(out / _INPUTS).parts[0]
    return folder if folder.is_dir() and folder.name.partition("-")[0] in JOB_ROLES else None


def fill_draft(draft: Draft, out: Path, values: dict[str, Any]) -> None:
    """Give a draft the files that were uploaded for a place, so that each can be kept, replaced or removed."""
    for role in JOB_ROLES:
        if folder := uploads_of(out, values.get(role)):
            shutil.copytree(folder, draft.folder_of(role), copy_function=_linked)


def _linked(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # a disk that has no links
        shutil.copy2(source, target)


def move_in(draft: Draft, out: Path, values: dict[str, Any]) -> dict[str, str]:
    """Bring a draft's uploads into a place, and return each role's folder there.

    New files get a folder of their own, as earlier runs still show the imagery that they were made from.
    """
    folders = {}
    for role in filter(draft.files, JOB_ROLES):
        folder = uploads_of(out, values.get(role))
        if folder is None or not _are_alike(folder, draft.folder_of(role)):
            numbered = (out / _INPUTS / (role if number == 1 else f"{role}-{number}") for number in count(1))
            folder = next(own for own in numbered if not own.exists())
            shutil.copytree(draft.folder_of(role), folder, copy_function=_linked)
        folders[role] = folder.relative_to(out).as_posix()
    return folders


def _are_alike(one: Path, other: Path) -> bool:
    ours, theirs = ({file.relative_to(own) for file in own.rglob("*") if file.is_file()} for own in (one, other))
    return ours == theirs and all(filecmp.cmp(one / name, other / name) for name in ours)


def unused_uploads(out: Path) -> Iterator[Path]:
    """Yield the folders that the dashboard filled, and that neither the job nor any run that is kept was made from."""
    jobs = [job_values(out), *(run.manifest["settings"] for run in list_runs(out) if run.manifest)]
    named = {part for job in jobs for role in JOB_ROLES for part in Path(split_layer(job.get(role) or ".")[0]).parts}
    for folder in (out / _INPUTS).glob("*"):
        role, _, number = folder.name.partition("-")
        if role in JOB_ROLES and number.isdecimal() and folder.is_dir() and folder.name not in named:
            yield folder


def delete_place(out: Path) -> None:
    """Take a place off the dashboard. Only its cache is erased: decisions and audits cannot be made again."""
    kept = out.parent / _DELETED / f"{out.name}-{datetime.now(UTC):%Y%m%d-%H%M%S-%f}"
    kept.parent.mkdir(exist_ok=True)
    shutil.rmtree(out.rename(kept) / "cache", ignore_errors=True)
