"""The flows, their command line, and functions that do the same from Python with no Prefect server."""

from roadcore.shadowing import why_shadowed

if _reason := why_shadowed("tasks") or why_shadowed("data_contracts"):
    raise ImportError(_reason)

from flows.api import demo, indicators, run, vectorize

__all__ = ["demo", "indicators", "run", "vectorize"]
