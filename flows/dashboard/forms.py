"""Turns what a browser filled in into an ordinary `job.toml`, with nothing in it that the operator did not allow."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import pandas as pd
import tomli_w
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat
from slugify import slugify

from flows.dashboard.access import JOB_ROLES, ROLES, Access
from flows.dashboard.drafts import Draft, safe_name
from flows.dashboard.repeating import JOB_FILE
from flows.job import Job, load_job
from roadcore.config import overlaid
from roadcore.errors import InputError
from roadcore.notes import collecting
from roadcore.settings import EXTENT_WORDS, Fetching
from roadcore.sources.areas.columns import key_columns
from roadcore.sources.formats.files import existing, members, split_layer
from roadcore.sources.formats.layers import VECTOR_SUFFIXES
from roadcore.sources.formats.tables import TABLE_SUFFIXES, read_tables
from roadcore.sources.maps.read import is_osm, osm_files_in
from roadcore.sources.places import parse_bbox
from roadcore.sources.vectors import possible_layers, read_vectors
from roadcore.store.files import write_atomic
from roadcore.text import folded
from roadcore.translation import ENGLISH, N_, shipped_languages

_HEADER = """# Written by the dashboard. `roadcore settings` lists all that may be added.
# To update the map every Monday: roadcore schedule job.toml --cron "0 3 * * 1"
"""
_LONGEST_FOLDER = 40
_MOST_CLASSES = 60
_KINDS_OF_WAY = (
    "motorway", "trunk", "primary", "secondary", "tertiary", "residential", "unclassified", "service", "track", "path",
    "footway", "cycleway", "construction",
)  # fmt: skip
_EPSG = r"(?i)EPSG:\d{4,6}"
_COLUMNS = {
    "areas": {
        "columns.name": N_("Which column names the areas?"),
        "columns.id": N_("Which column identifies the areas?"),
    },
    "table": {
        "columns.table_key": N_("Which column of the table holds the areas' ids or names?"),
        "columns.population": N_("Which column holds the number of people?"),
        "columns.gdp": N_("Which column holds the GDP, in million PPP dollars?"),
    },
    "osm": {
        "columns.road_class": N_("Which column holds each road's class?"),
        "columns.road_name": N_("Which column names the roads?"),
        "columns.oneway": N_("Which column marks one-way roads?"),
        "columns.level": N_("Which column holds each road's level?"),
    },
}
_CLASSES = "columns.classes"


class Form(BaseModel):
    """A place, less the files that were uploaded for it."""

    model_config = ConfigDict(extra="forbid", str_max_length=2000, str_strip_whitespace=True)

    title: str = Field(default="", max_length=200)
    language: str = ENGLISH
    towns: bool = False
    sources: dict[str, str] = {}
    """For a role with no upload: a preset, an address, or a file in an allowed folder."""
    kept: list[str] = []
    """The roles for which a place that exists keeps the source that it has on the server."""
    layers: dict[str, str] = {}
    """For a role whose file has several layers or sheets, the one that is meant."""
    answers: dict[str, str | dict[str, str]] = {}
    """Settings by their dotted names. Only those that `questions` asks about may be given."""
    bbox: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None


class _Setting(NamedTuple):
    """A question that is always the same. It is answered from `choices`, or else by text that fits `pattern`."""

    text: str
    choices: tuple[str, ...] = ()
    pattern: str = r"(?s).*"
    flag: str = ""
    """The flag by which a message may ask for it."""


_OF_IMAGERY = {
    "rasters.date": _Setting(
        N_("When was the imagery taken? Write it like 2025-06-03, or 2025."), flag="--imagery-date"
    ),
    "rasters.crs": _Setting(N_("What is the imagery's CRS? Write it like EPSG:32633."), pattern=_EPSG, flag="--crs"),
    "rasters.pixel_size_m": _Setting(N_("How many metres is a pixel?"), pattern=r"\d*\.?\d+", flag="--pixel-size"),
    "rasters.bands": _Setting(
        N_("In what order are the imagery's bands?"),
        ("red,green,blue", "red,green,blue,nir", "red,green,blue,alpha", "blue,green,red,nir", "nir,red,green", "gray"),
        flag="--bands",
    ),
    "rasters.licence": _Setting(N_("Who made the imagery, and on what terms?")),
    "fetching.dates": _Setting(N_("From which years? Write it like 2020/2023."), pattern=r"[\d/.-]+", flag="--dates"),
    "fetching.collection": _Setting(N_("Which collection of the catalogue?"), pattern=r"[\w.-]+"),
}
_OF_ANY_JOB = {
    "columns.crs": _Setting(N_("What is the CRS of a file that names none? Write it like EPSG:32633."), pattern=_EPSG),
    "columns.decimal": _Setting(N_("Which is the table's decimal mark?"), (".", ",")),
    "columns.encoding": _Setting(
        N_("In which code page is text that is not Unicode?"),
        tuple(f"cp{number}" for number in (874, *range(1250, 1259))),
    ),
    "map_extent": _Setting(N_("Is the map complete in all of the areas?"), ("areas",), flag="--map-extent"),
    "indicators.street_classes": _Setting(N_("Are all alleys, paths and tracks streets here?"), ("with_lanes",)),
}
_OF_TOWNS = {
    "settlements.least_buildings": _Setting(N_("How many buildings does a town have at least?"), pattern=r"\d+"),
    "settlements.least_people": _Setting(N_("With a population raster, how many people?"), pattern=r"\d+"),
}
_OF_PEOPLE = {
    "columns.population_band": _Setting(N_("Which band or column holds all of the people?")),
    "columns.population_unit": _Setting(N_("Are the people counted per cell, hectare or km²?"), ("cell", "ha", "km2")),
}
_OF_A_SECOND_MAP = {"second_map_licence": _Setting(N_("Who made the second map, and on what terms?"))}
_SETTINGS = _OF_IMAGERY | _OF_ANY_JOB | _OF_TOWNS | _OF_PEOPLE | _OF_A_SECOND_MAP
_ROLES_OF = {name: role for role, names in _COLUMNS.items() for name in names}
_ANSWERS = (*_SETTINGS, *_ROLES_OF, _CLASSES)


class Question(NamedTuple):
    """What to ask. `name` is a setting's, or `layers.<role>`. With `rows`, each of those needs one of the `choices`."""

    name: str
    text: str
    choices: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    is_raised: bool = False
    """Whether the check's error or one of its warnings asks for it."""


def source_of(role: str, form: Form, draft: Draft, access: Access) -> str | None:
    """Return a role's source: its uploads, or else what the form names, if that is allowed."""
    named, layer = form.sources.get(role), form.layers.get(role)
    if role == "urban_extent" and named in EXTENT_WORDS:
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


def form_of(values: dict[str, Any], uploaded: Collection[str]) -> Form:
    """Return a job's values as a form, as far as a form can say them. The roles that were `uploaded` have files."""
    answers = {name: _as_answer(name, _setting(values, name)) for name in _ANSWERS}
    layers = {role: split_layer(values[role])[1] for role in uploaded}
    return Form(
        title=str(values.get("title") or "")[:200],
        language=str(values.get("language", ENGLISH)).lower()
        if values.get("language") in shipped_languages()
        else ENGLISH,
        towns=bool(values.get("towns")),
        kept=[role for role in JOB_ROLES if values.get(role) and role not in uploaded],
        layers={role: layer for role, layer in layers.items() if layer},
        answers={name: answer for name, answer in answers.items() if answer},
        bbox=parse_bbox(values["bbox"]) if values.get("bbox") else None,
    )


def _setting(values: dict[str, Any], name: str) -> Any:
    section, _, key = name.rpartition(".")
    return (values.get(section) or {} if section else values).get(key)


def _as_answer(name: str, value: Any) -> str | dict[str, str]:
    if name == _CLASSES:
        return dict(value or {})
    return ",".join(map(str, value)) if isinstance(value, list) else "" if value is None else str(value)


def job_text(form: Form, draft: Draft, access: Access, earlier: dict[str, Any], folders: dict[str, str]) -> str:
    """Return a form as a config, laid over the `earlier` values of a place. What the form leaves as it was, stays.

    `folders` says where each role's uploads are, as the config is to name them.
    """
    if unknown := {*form.sources, *form.layers, *form.kept} - set(JOB_ROLES):
        raise InputError(f"A job has no source {min(unknown)!r}.")
    if form.language not in shipped_languages():
        raise InputError(f"Choose one of these languages: {', '.join(shipped_languages())}.")
    before, changes = form_of(earlier, ()), dict[str, Any](title=form.title or None, towns=form.towns or None)
    changes |= {
        name: getattr(form, name) for name in ("language", "bbox") if getattr(form, name) != getattr(before, name)
    }
    for role in JOB_ROLES:
        source = source_of(role, form, draft, access)
        if source and draft.files(role):
            changes[role] = folders[role] + source.removeprefix(str(draft.folder_of(role))).replace("\\", "/")
        elif source or role not in form.kept:
            changes[role] = source
    for name in dict.fromkeys([*before.answers, *form.answers]):
        if (answer := form.answers.get(name) or None) != before.answers.get(name):
            changes[name] = answer and check_answer(name, answer)
    changes |= {f"fetching.{name}": own for name, own in fetching_for(changes.get("imagery"), access).items()}
    if "${" in json.dumps(changes):
        raise InputError("In a job's file, ${ stands for a variable of the server, so no text may have it. Remove it.")
    values = overlaid({"format_version": 1} | _without(earlier, changes) | {"out": "."}, changes)
    if not (values.get("imagery") or values.get("osm") or values.get("mask")):
        raise InputError("There is nothing to work on yet. Give a street map, imagery, or both.")
    return _HEADER + tomli_w.dumps(values)


def _without(values: dict[str, Any], names: Collection[str], section: str = "") -> dict[str, Any]:
    return {
        key: _without(value, names, f"{section}{key}.") if isinstance(value, dict) else value
        for key, value in values.items()
        if section + key not in names
    }


def write_job(form: Form, draft: Draft, access: Access) -> Path:
    """Write a new place's config into its draft, with paths that hold wherever that is moved, and return the file."""
    write_atomic(
        draft.folder / JOB_FILE, job_text(form, draft, access, {}, {role: f"inputs/{role}" for role in JOB_ROLES})
    )
    load_job(draft.folder / JOB_FILE)
    return draft.folder / JOB_FILE


def fitted(form: Form, questions: list[dict[str, Any]]) -> Form:
    """Drop each answer that names a column or a class which its file no longer has."""
    asked, answers = {question["name"]: question for question in questions}, dict(form.answers)
    for name in form.answers.keys() & {*_ROLES_OF, _CLASSES}:
        question, answer = asked.get(name), answers[name]
        if question and isinstance(answer, dict):
            answers[name] = {own: kind for own, kind in answer.items() if folded(own) in map(folded, question["rows"])}
        elif question:
            answers[name] = answer if folded(str(answer)) in map(folded, question["choices"]) else ""
        elif name != _CLASSES and not asked.get(f"layers.{_ROLES_OF[name]}", {}).get("is_raised"):
            answers[name] = ""
    answers |= {name: "" for name in _OF_PEOPLE if name not in asked}
    if not answers.get("columns.road_class"):
        answers.pop(_CLASSES, None)
    return form.model_copy(update={"answers": {name: answer for name, answer in answers.items() if answer}})


def settle(draft: Draft, served: Path, title: str) -> Path:
    """Move a draft into a new output folder that is named after its title, and return that folder."""
    name = safe_name(slugify(title, max_length=_LONGEST_FOLDER) or "place")
    is_reserved = name in ("runs", "latest", "reports", "cache")  # these would make the served folder an output folder
    numbered = (served / (name if number == 1 else f"{name}-{number}") for number in count(1 + is_reserved))
    folder = next(folder for folder in numbered if not folder.exists())
    (draft.folder / "runs").mkdir(exist_ok=True)  # by this a folder is known for a place
    return draft.folder.rename(folder)


def check_answer(name: str, answer: str | dict[str, str]) -> Any:
    """Return an answer if it is one that a question could have got. No other setting is taken from a browser."""
    if name == _CLASSES:
        is_sound = isinstance(answer, dict) and set(answer.values()) <= set(_KINDS_OF_WAY)
    elif setting := _SETTINGS.get(name):
        is_sound = answer in setting.choices if setting.choices else bool(re.fullmatch(setting.pattern, str(answer)))
        is_sound &= isinstance(answer, str)
    else:
        is_sound = isinstance(answer, str) and any(name in settings for settings in _COLUMNS.values())
    if not is_sound:
        hint = f" {_SETTINGS[name].text}" if name in _SETTINGS else ""
        raise InputError(f"{name} = {answer!r} cannot be set from the dashboard.{hint}")
    return answer


def questions_about(job: Job, said: str) -> list[Question]:
    """List all that could be asked of a job. `said` is the text of its check's error and warnings."""
    found: list[Question] = []
    with collecting():  # the check has made the same notes already
        for role in JOB_ROLES:
            if job.file(role):
                with suppress(InputError):  # the check says what is wrong with it
                    found.extend(_of_a_file(job, role))
    fixed = (_OF_IMAGERY if job.imagery else {}) | _OF_ANY_JOB | (_OF_TOWNS if job.towns else {})
    fixed |= (_OF_A_SECOND_MAP if job.second_map else {}) | (_OF_PEOPLE if job.population else {})
    found += [Question(name, setting.text, setting.choices) for name, setting in fixed.items()]

    def is_raised(name: str) -> bool:
        flag = _SETTINGS[name].flag if name in _SETTINGS else ""
        return bool(re.search(rf"{re.escape(name)}\b", said)) or bool(flag and flag in said)

    return [own._replace(is_raised=own.is_raised or is_raised(own.name)) for own in found]


def _of_a_file(job: Job, role: str) -> Iterator[Question]:
    source, about = getattr(job, role), ROLES[role]
    file, chosen = split_layer(source)
    if role == "table":
        headers = _table_headers(job, file)
        layers, columns = (
            list(headers),
            [name for sheet, own in headers.items() if chosen in (None, sheet) for name in own],
        )
    elif not about.dimensions:
        return
    elif maps := osm_files_in(file):
        layers, columns = (
            maps + [own.name for own in members(existing(file), VECTOR_SUFFIXES) if own.name not in maps],
            [],
        )
    else:
        layers, columns = possible_layers(file, about.dimensions, job.columns), []
    if len(layers) > 1:
        text = N_("Which sheet is meant?") if role == "table" else N_("Which layer is meant?")
        yield Question(f"layers.{role}", text, tuple(layers), is_raised=not chosen)
    if role not in _COLUMNS or (role == "osm" and is_osm(source)):
        return
    frame = pd.DataFrame()
    if role != "table":
        frame = pd.DataFrame(read_vectors(source, *about.dimensions, role=role, columns=job.columns))
        columns = [str(column) for column in frame.columns if column != "geometry"]
    asked = _COLUMNS[role]
    if role == "areas" and not job.table:
        asked = asked | {name: text for name, text in _COLUMNS["table"].items() if name != "columns.table_key"}
    if columns:
        yield from (Question(name, text, tuple(dict.fromkeys(columns))) for name, text in asked.items())
    if role == "osm" and job.columns.road_class in frame:
        classes = tuple(sorted(map(str, frame[job.columns.road_class].dropna().unique())))
        if len(classes) <= _MOST_CLASSES:
            yield Question(_CLASSES, N_("What kind of way is each class?"), _KINDS_OF_WAY, classes, is_raised=True)


def _table_headers(job: Job, file: str) -> dict[str, list[str]]:
    def looks_like_a_header(cells: list[str]) -> int:
        words = [cell for cell in cells if re.search(r"[^\W\d]", cell)]
        return (len(words) > 1) * (1 + any(key_columns(cells)))

    files = members(existing(file), TABLE_SUFFIXES)
    tables = (table for member in files for table in read_tables(member, looks_like_a_header, job.columns.encoding))
    return {table.name: [column for column in table.cells.columns if column] for table in tables}
