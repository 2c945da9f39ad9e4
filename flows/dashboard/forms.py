"""Turns what a browser filled in into an ordinary `job.toml`, with nothing in it that the operator did not allow."""

import re
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat
from slugify import slugify

from flows.dashboard.access import ROLES, Access
from flows.dashboard.drafts import Draft, safe_name
from flows.dashboard.questions import check_answer
from flows.dashboard.repeating import JOB_FILE
from flows.job import load_job
from roadcore.config import overlaid
from roadcore.errors import InputError
from roadcore.settings import Fetching
from roadcore.store.files import write_atomic
from roadcore.translation import ENGLISH, shipped_languages

_HEADER = """# Written by the dashboard. `roadcore settings` lists all that may be added.
# To update the map every Monday: roadcore schedule job.toml --cron "0 3 * * 1"
"""
_URBAN_CLASSES = ("centre", "cluster")
_LONGEST_FOLDER = 40


class Form(BaseModel):
    """A new place, less the files that were uploaded for it."""

    model_config = ConfigDict(extra="forbid", str_max_length=2000, str_strip_whitespace=True)

    title: str = Field(default="", max_length=200)
    language: str = ENGLISH
    sources: dict[str, str] = {}
    """For a role with no upload: a preset, an address, or a file in an allowed folder."""
    layers: dict[str, str] = {}
    """For a role whose file has several layers or sheets, the one that is meant."""
    answers: dict[str, str | dict[str, str]] = {}
    """Settings by their dotted names. Only those that `questions` asks about may be given."""
    bbox: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None


def source_of(role: str, form: Form, draft: Draft, access: Access) -> str | None:
    """Return a role's source: its uploads, or else what the form names, if that is allowed."""
    named, layer = form.sources.get(role), form.layers.get(role)
    if role == "urban_extent" and named in _URBAN_CLASSES:
        return named
    if uploaded := draft.source(role):
        source = str(uploaded)
    elif named:
        source = access.source(role, named)
    else:
        return None
    if layer and (".." in re.split(r"[\\/]", layer) or not Path(source).exists()):
        raise InputError(f"{layer!r} is not a layer of the {ROLES[role].title.lower()}. Choose one from the list.")
    return f"{source}#{layer}" if layer else source


def fetching_for(imagery: str | None, access: Access) -> dict[str, Any]:
    """Return the settings that hold an address that a browser named, and all that it leads to, to the allowed hosts."""
    if "://" not in (imagery or ""):
        return {}
    overpass = [urlsplit(Fetching().overpass_url).netloc] if "overpass" in access.presets else []
    return {"allowed_hosts": [*access.hosts, *overpass]}


def write_job(form: Form, draft: Draft, access: Access) -> Path:
    """Write the form as the draft's config, whose paths hold wherever the draft is moved, and return that file."""
    if unknown := {*form.sources, *form.layers} - (ROLES.keys() - {"reference"}):
        raise InputError(f"A job has no source {min(unknown)!r}.")
    if form.language not in shipped_languages():
        raise InputError(f"Choose one of these languages: {', '.join(shipped_languages())}.")
    values: dict[str, Any] = {"format_version": 1, "title": form.title or None, "language": form.language, "out": "."}
    for role in ROLES:
        if role != "reference" and (source := source_of(role, form, draft, access)):
            is_upload = source.startswith(str(draft.folder))
            values[role] = source.removeprefix(str(draft.folder))[1:].replace("\\", "/") if is_upload else source
    if not (values.get("imagery") or values.get("osm")):
        raise InputError("There is nothing to work on yet. Give a street map, imagery, or both.")
    answers = {name: check_answer(name, answer) for name, answer in form.answers.items() if answer}
    values |= {"bbox": form.bbox, "fetching": fetching_for(values.get("imagery"), access) or None}
    text = tomli_w.dumps(overlaid(overlaid({}, values), answers))
    if "${" in text:
        raise InputError("In a job's file, ${ stands for a variable of the server, so no text may have it. Remove it.")
    write_atomic(draft.folder / JOB_FILE, _HEADER + text)
    load_job(draft.folder / JOB_FILE)
    return draft.folder / JOB_FILE


def settle(draft: Draft, served: Path, title: str) -> Path:
    """Move a draft into a new output folder that is named after its title, and return that folder."""
    name = safe_name(slugify(title, max_length=_LONGEST_FOLDER) or "place")
    is_reserved = name in ("runs", "latest", "reports", "cache")  # these would make the served folder an output folder
    numbered = (served / (name if number == 1 else f"{name}-{number}") for number in count(1 + is_reserved))
    folder = next(folder for folder in numbered if not folder.exists())
    (draft.folder / "runs").mkdir(exist_ok=True)  # by this a folder is known for a place
    return draft.folder.rename(folder)
