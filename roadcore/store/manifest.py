"""The fields of a run's `manifest.json`.

It is a `TypedDict`, since `Run.manifest` is promised to be a dict. `docs/outputs.md` explains the fields to users.
"""

from typing import Any, NotRequired, TypedDict, cast


class InputRecord(TypedDict):
    """One file or service that the run read."""

    role: str
    source: str | None
    sha256: str
    crs: NotRequired[str | None]
    pixel_m: NotRequired[float]
    date: NotRequired[str | None]
    licence: NotRequired[str | None]


class NoteRecord(TypedDict):
    """How an input was understood."""

    role: str
    text: str


class ModelRecord(TypedDict):
    """What found the roads, and how adapting it went."""

    method: str
    sha256: str | None
    adaptation: dict[str, Any] | None


class RuleRecord(TypedDict):
    """The result of one rule of the data contracts. `rows` names the first of the `failing` rows."""

    suite: str
    rule: str
    description: str
    passed: bool
    failing: int
    rows: list[str]


class Manifest(TypedDict):
    """How a run was made, and what it found."""

    format_version: int
    run_id: str
    kind: str
    """The command: `run`, `vectorize` or `indicators`."""
    title: str | None
    started: str
    crs: str
    inputs: list[InputRecord]
    understood: list[NoteRecord]
    imagery_dates: list[str] | None
    """The oldest and the newest."""
    osm_date: str | None
    licences: list[str]
    settings: dict[str, Any]
    model: ModelRecord | None
    osm_offset_m: tuple[float, float] | None
    trust_sources: dict[str, Any] | None
    """None in a run of the first release, which has none of the signs that trust is judged by."""
    width_calibration: dict[str, int | float] | None
    versions: dict[str, str]
    totals: dict[str, Any]
    """The row of `indicators_total.csv`."""
    changes: dict[str, int]
    """How many open changes there are of each kind."""
    corrections: dict[str, int]
    """How many corrections had each outcome."""
    warnings: list[str]
    audit_version: str | None
    """Names the state of the audit whose estimates are in the run's tables."""
    previous_run_id: str | None
    contracts: list[RuleRecord]
    """Empty until the run has been judged."""
    stages: list[dict[str, Any]]


def with_all_fields(stored: dict[str, Any]) -> Manifest:
    """Give a stored manifest the fields that its release, or the stage at which its run ended, did not write.

    >>> with_all_fields({"run_id": "1"})["corrections"], with_all_fields({})
    ({}, {})
    """
    if_absent: dict[str, Any] = {"understood": [], "corrections": {}, "contracts": [], "stages": []}
    if_absent |= dict.fromkeys(("trust_sources", "audit_version", "previous_run_id"))
    return cast(Manifest, stored | {name: value for name, value in if_absent.items() if stored and name not in stored})
