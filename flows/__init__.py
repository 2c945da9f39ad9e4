"""The flows, their command line, and functions that do the same from Python with no Prefect server."""

import roadcore  # noqa: F401  turns telemetry off before Prefect is imported
from flows.api import demo, indicators, run, vectorize

__all__ = ["demo", "indicators", "run", "vectorize"]
