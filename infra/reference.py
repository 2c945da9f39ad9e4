"""Writes docs/api.md from the docstrings of the public names: python infra/reference.py"""

import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import flows
import roadcore

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
_RUN_MEMBERS = ("id", "out", "manifest", "status", "previous", "layer", "table", "graph")
_HEAD = """# Python reference

This page is made from the docstrings by `python infra/reference.py`. [Commands](commands.md#python) has examples.
"""
_SECTION = re.compile(r"^(Args|Returns|Raises):\n((?: {4}.*\n?)+)", re.MULTILINE)
_TITLES = {"Args": "Argument", "Raises": "Raises"}


def _markdown(docstring: str) -> str:
    """Turn a docstring's sections of arguments and errors into tables, and its result into a sentence."""

    def section(found: re.Match[str]) -> str:
        kind, entries = found[1], [" ".join(entry.split()) for entry in re.split(r"\n(?= {4}\S)", found[2].rstrip())]
        if kind == "Returns":
            text = " ".join(entries)
            return f"It returns {text[0].lower()}{text[1:]}\n"
        rows = ["| `{}` | {} |\n".format(*entry.split(": ", 1)) for entry in entries]
        return f"| {_TITLES[kind]} | Meaning |\n|---|---|\n" + "".join(rows)

    return _SECTION.sub(section, docstring + "\n").strip()


def _call(name: str, function: Callable[..., Any]) -> str:
    parameters = [own for own in inspect.signature(function).parameters.values() if own.name != "self"]
    bare = inspect.Signature([own.replace(annotation=own.empty) for own in parameters])
    return f"    {name}{bare}\n\n"


def _entry(name: str, value: Any, level: str = "##") -> str:
    call = _call(name, value) if inspect.isfunction(value) else ""
    return f"{level} `{name}`\n\n{call}{_markdown(inspect.getdoc(value) or '')}\n"


def _entries() -> Iterator[str]:
    for package in (flows, roadcore):
        values = {name: getattr(package, name) for name in package.__all__}
        for name in sorted(values, key=lambda name: (name.endswith("Error"), inspect.isclass(values[name]))):
            yield _entry(f"{package.__name__}.{name}", values[name])
            if values[name] is roadcore.Run:
                yield from (_entry(f"Run.{member}", getattr(roadcore.Run, member), "###") for member in _RUN_MEMBERS)


def page() -> str:
    """Return the page as the code has it now."""
    return "\n".join([_HEAD, *_entries()])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
