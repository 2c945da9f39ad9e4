"""Describes the public surface of whichever roadcore is imported, using nothing but that surface."""

import inspect
import re
from importlib import import_module

import pyogrio
import typer.main

import flows
import roadcore
from flows.cli import app

ROUTES = ("/healthz", "/metrics", "/api/indicators", "/api/runs")
FLOWS = ("scheduled_update", "cpi_report")
RUN_MEMBERS = ("id", "out", "manifest", "status", "previous", "layer", "table")


def commands():
    """Each command's arguments in order, and every spelling of its flags, with whether it is required."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        flags = [p for p in command.params if p.param_type_name == "option"]
        found[name] = {
            "arguments": [[p.name, p.required] for p in arguments],
            "flags": {spelling: p.required for p in flags for spelling in (*p.opts, *p.secondary_opts)},
        }
    return found


def settings(printed):
    """Each setting that `roadcore settings` printed, with its choices."""
    found, section, choices = {}, "", []
    for row in printed.splitlines():
        if heading := re.fullmatch(r"\[(\w+)\]", row):
            section = f"{heading[1]}."
        elif setting := re.match(r"# (\w+) =", row):
            found[section + setting[1]] = choices
        elif row:
            choices = row.partition(" One of: ")[2].removesuffix(".").split(", ") if " One of: " in row else []
    return found


def _parameters(function):
    return [[p.name, p.kind.name, p.default is p.empty] for p in inspect.signature(function).parameters.values()]


def python_names():
    """Each public name, with its parameters if it is a function, or its bases if it is an error."""
    named = {f"{m.__name__}.{name}": getattr(m, name) for m in (flows, roadcore) for name in m.__all__}
    named |= {f"roadcore.Run.{name}": getattr(roadcore.Run, name) for name in RUN_MEMBERS}
    named |= {f"flows.map_update.{name}": getattr(import_module("flows.map_update"), name).fn for name in FLOWS}
    return {
        name: {
            "parameters": _parameters(value) if inspect.isfunction(value) else [],
            "bases": [base.__name__ for base in value.__mro__] if name.endswith("Error") else [],
        }
        for name, value in named.items()
    }


def outputs(run):
    """A run's files, the columns of its tables and layers, and the keys of its manifest and status."""
    layers = pyogrio.list_layers(run.path / "roads.gpkg")[:, 0]
    return {
        "files": sorted(file.name for file in run.path.glob("[!.]*")),
        "manifest": list(run.manifest),
        "status": list(run.status),
        "stages": sorted({stage["name"] for stage in run.manifest["stages"]}),
        **{f"table {file.stem}": list(run.table(file.stem)) for file in sorted(run.path.glob("*.csv"))},
        **{f"layer {name}": list(run.layer(name)) for name in layers},
    }


def routes(client):
    """The names in the answers of the monitoring routes."""
    health, metrics, indicators, runs = (client.get(route).raise_for_status() for route in ROUTES)
    return {
        "/healthz": list(health.json()),
        "/metrics": re.findall(r"# TYPE (\w+)", metrics.text),
        "/api/indicators": list(indicators.json()),
        "/api/indicators total": list(indicators.json()["total"]),
        "/api/runs": list(runs.json()),
        "/api/runs runs": list(runs.json()["runs"][0]),
    }
