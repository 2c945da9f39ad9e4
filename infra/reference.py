"""Writes docs/api.md and docs/settings.md from the docstrings: python infra/reference.py"""

import inspect
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel

import flows
import roadcore
from flows.cli import app
from flows.job import Job

DOCS = Path(__file__).parent.parent / "docs"
_RUN_MEMBERS = ("id", "out", "manifest", "status", "previous", "layer", "table", "graph")
_HEAD = """# Python reference

This page is made from the docstrings. The [tutorial](tutorial.md#4-do-it-from-python) has examples.
"""
_SETTINGS_HEAD = """# Commands and settings

`roadcore COMMAND --help` lists every flag. To a command, `DIR` is its latest run, and `DIR/runs/<id>` another.

{commands}

A config is one TOML file, which `roadcore settings > job.toml` starts. Paths are relative to it, and `${{NAME}}` comes
from the environment, which keeps keys out. Flags override it, and `--set name=value` overrides both. Lengths are in
metres, and defaults in brackets.
"""
_SECTION = re.compile(r"^(Args|Returns|Raises):\n((?: {4}.*\n?)+)", re.MULTILINE)
_EXAMPLE = re.compile(r"\n+>>> .*", re.DOTALL)


def _markdown(docstring: str) -> str:
    """Turn a docstring's sections of arguments and errors into lists, and its result into a sentence."""

    def section(found: re.Match[str]) -> str:
        kind, entries = found[1], [" ".join(entry.split()) for entry in re.split(r"\n(?= {4}\S)", found[2].rstrip())]
        if kind == "Returns":
            text = " ".join(entries)
            return f"It returns {text[0].lower()}{text[1:]}\n"
        return "".join("- `{}`: {}\n".format(*entry.split(": ", 1)) for entry in entries)

    return _SECTION.sub(section, _EXAMPLE.sub("", docstring) + "\n").strip()


def _call(name: str, function: Callable[..., Any]) -> str:
    parameters = [own for own in inspect.signature(function).parameters.values() if own.name != "self"]
    bare = inspect.Signature([own.replace(annotation=own.empty) for own in parameters])
    return f"    {name}{bare}\n\n"


def _entry(name: str, value: Any, level: str = "##") -> str:
    call = _call(name, value) if inspect.isfunction(value) else ""
    return f"{level} `{name}`\n\n{call}{_markdown(inspect.getdoc(value) or '')}\n"


def _entries() -> Iterator[str]:
    for package in (roadcore, flows):
        values = {name: getattr(package, name) for name in package.__all__}
        for name in values:
            yield _entry(f"{package.__name__}.{name}", values[name])
            if values[name] is roadcore.Run:
                yield from (_entry(f"Run.{member}", getattr(roadcore.Run, member), "###") for member in _RUN_MEMBERS)


def _settings(title: str, model: type[BaseModel]) -> Iterator[str]:
    rows: list[str] = []
    sections: list[str] = []
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            sections += _settings(name, type(field.default))
        else:
            default = "" if field.is_required() or field.default is None else f" (`{json.dumps(field.default)}`)"
            rows.append(f"- `{name}`{default}: {field.description}\n")
    yield f"## {title}\n\n{''.join(rows)}"
    yield from sections


def pages() -> dict[Path, str]:
    """Return the pages as the code has them now."""
    commands = getattr(typer.main.get_command(app), "commands", {})
    listed = "\n".join(f"- `{name}`: {own.help.splitlines()[0]}" for name, own in commands.items())
    return {
        DOCS / "api.md": "\n".join([_HEAD, *_entries()]),
        DOCS / "settings.md": "\n".join([_SETTINGS_HEAD.format(commands=listed), *_settings("Sources", Job)]),
    }


if __name__ == "__main__":
    for file, text in pages().items():
        file.write_text(text, encoding="utf-8")
