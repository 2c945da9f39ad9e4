"""Reads TOML files and `name=value` pairs into validated models, with errors that say what to change."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from roadcore.errors import InputError
from roadcore.links import HIDDEN, Link
from roadcore.text import decode

Model = TypeVar("Model", bound=BaseModel)
_DATA_FLAGS = (
    dict.fromkeys((".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".vrt", ".mbtiles"), "--imagery")
    | dict.fromkeys((".osm", ".pbf", ".bz2", ".gz", ".graphml"), "--osm")
    | dict.fromkeys((".geojson", ".gpkg", ".shp", ".zip", ".kml", ".kmz", ".parquet"), "--osm or --areas before")
    | dict.fromkeys((".csv", ".xlsx", ".xls", ".ods"), "--table")
)
_FREE_TABLES = ("classes",)
"""The settings whose keys are the user's own words, in which a dot is no path."""


def read_toml(path: Path) -> dict[str, Any]:
    """Read a config in any Unicode encoding. Names may be in any case; `${NAME}` is taken from the environment."""
    if flag := _DATA_FLAGS.get(path.suffix.lower()):
        raise InputError(f"{path} is data, but a file with no flag before it is a TOML config. Write {flag} {path}")
    try:
        text = decode(path.read_bytes(), str(path)).replace("\u00a0", " ")
        return dict(tidied(tomllib.loads(text)))
    except OSError as error:
        fix = "For a folder of images, write --imagery before it." if path.is_dir() else "Check the path."
        raise InputError(f"{path} could not be read as a config ({error.strerror}). {fix}") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and a Windows path needs single ones."
        ) from error


def _name(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def tidied(value: Any, *, expands: bool = True) -> Any:
    """Return parsed TOML with its names in one spelling, its dates as text and, if it `expands`, no `${NAME}`."""
    if isinstance(value, dict):
        if len({_name(key) for key in value}) < len(value):
            raise InputError(f"One of these settings is given twice: {', '.join(value)}. Keep one.")
        return {_name(key): tidied(item, expands=expands) for key, item in value.items()}
    if isinstance(value, list):
        return [tidied(item, expands=expands) for item in value]
    if isinstance(value, str):
        return re.sub(r"\$\{(\w+)\}", _from_environment, value.strip()) if expands else value
    return value.isoformat() if hasattr(value, "isoformat") else value


def _from_environment(match: re.Match[str]) -> str:
    if match[1] not in os.environ:
        raise InputError(f"The config uses {match[0]}, which is not set. Set it in the environment.")
    return os.environ[match[1]]


def parse_assignments(pairs: Iterable[str]) -> dict[str, Any]:
    """Turn `gaps.method=none` into {"gaps.method": "none"}. Lists and tables are written as in TOML."""
    values = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--set {Link(pair)} has no value. Write it like --set gaps.reach_m=50")
        try:
            is_toml = text.startswith(("[", '"')) or (text.startswith("{") and "=" in text)
            value = tomllib.loads(f"v = {text}")["v"] if is_toml else text.strip()
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f'The value of --set {name} is not a list or a table. Write it like ["a", "b"], [1, 2] or {{a = "b"}}.'
            ) from error
        values[_name(name)] = value
    return values


def overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay values, nested or with dotted names, over others. None changes nothing."""
    result = dict(base)
    for key, value in changes.items():
        head, dot, rest = key.partition(".")
        if value is not None and (dot or isinstance(value, Mapping)):
            below = result.get(head)
            below, above = below if isinstance(below, Mapping) else {}, {rest: value} if dot else value
            result[head] = {**below, **above} if head in _FREE_TABLES else overlaid(below, above)
        elif value is not None:
            result[key] = value
    return result


def validated(model: type[Model], values: Mapping[str, Any]) -> Model:
    """Build a model. A misspelt name gets a suggestion."""
    try:
        return model.model_validate(_lowered(model, values))
    except ValidationError as error:
        raise InputError(" ".join(_explain(model, problem) for problem in error.errors()[:3])) from None


def sections(options: Mapping[str, Any], *models: type[BaseModel]) -> tuple[Any, ...]:
    """Share a function's keyword options out among groups of settings. The first is blamed for any that is unknown."""
    owner = {name: model for model in reversed(models) for name in model.model_fields}
    return tuple(
        validated(model, {name: value for name, value in options.items() if owner.get(name, models[0]) is model})
        for model in models
    )


def _section(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    kind = model.model_fields[name].annotation if name in model.model_fields else None
    kinds = get_args(kind) if get_origin(kind) in (list, tuple) else (kind,)
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)


def _lowered(model: type[BaseModel], values: Mapping[str, Any]) -> dict[str, Any]:
    """Accept a choice in any case, and as text if it is a number; and a number, such as a year, where text is due."""
    result = dict(values)
    for name, value in values.items():
        if (section := _section(model, name)) and isinstance(value, Mapping):
            result[name] = _lowered(section, value)
        elif name in model.model_fields and isinstance(value, str):
            choices = get_args(model.model_fields[name].annotation)
            result[name] = next((c for c in choices if isinstance(c, str | int) and str(c) == _name(value)), value)
        elif name in model.model_fields and type(value) is int and _takes_text(model.model_fields[name].annotation):
            result[name] = str(value)
    return result


def _takes_text(annotation: Any) -> bool:
    is_list = get_origin(annotation) in (tuple, list, dict)
    return annotation in (str, Path) or (not is_list and any(map(_takes_text, get_args(annotation))))


def setting_names(model: type[BaseModel], prefix: str = "") -> list[str]:
    """List a model's dotted names."""
    names = []
    for name in model.model_fields:
        section = _section(model, name)
        names += [prefix + name, *(setting_names(section, f"{prefix}{name}.") if section else [])]
    return names


def _shown(value: Any, name: str) -> Any:
    """Return a refused value without its secrets."""
    if isinstance(value, Mapping):
        return {key: _shown(item, str(key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_shown(item, name) for item in value]
    return Link(value, HIDDEN if name.endswith("notify_url") else None) if isinstance(value, str) else value


def _explain(model: type[BaseModel], problem: Any) -> str:
    name = ".".join(str(part) for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "missing":
        return f"{name} is missing. Give --{name}, or set it in the config."
    if problem["type"] != "extra_forbidden":
        given = f"{name} = {_shown(problem['input'], name)!r}: " if name else ""
        return f"{given}{problem['msg'].removeprefix('Value error, ')}."
    known = setting_names(model)
    close = difflib.get_close_matches(name, known, 1, 0.75) or [
        k for k in known if k.endswith(f".{name.split('.')[-1]}")
    ]
    close = close or [k for k in known if difflib.get_close_matches(name.split(".")[-1], [k.split(".")[-1]], 1, 0.7)]
    return f"There is no setting {name}. " + (f"Did you mean {close[0]}?" if close else "See `roadcore settings`.")


def template(model: type[BaseModel]) -> str:
    """Write a model as TOML in which every setting is a comment with its default."""
    plain, sections = [], []
    for name, field in model.model_fields.items():
        if section := _section(model, name):
            sections.append(f"\n[{name}]\n{template(section)}")
            continue
        choices = [str(choice) for choice in get_args(field.annotation) if isinstance(choice, str | int)]
        default = "" if field.is_required() or field.default is None else f" {json.dumps(field.default)}"
        options = f" One of: {', '.join(choices)}." * (len(choices) > 1)
        plain.append(f"# {field.description}{options}\n# {name} ={default}\n")
    return "".join(plain + sections)
