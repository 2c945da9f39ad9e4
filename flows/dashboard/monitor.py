"""The state of an output folder's runs, as JSON and as Prometheus metrics."""

import logging
from collections import Counter
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Final, cast

from prometheus_client import Metric, generate_latest

from flows.dashboard.places import title_of
from roadcore.audit.findings import audit_version
from roadcore.errors import InputError
from roadcore.indicators.trust.levels import AUDITED, LEVELS
from roadcore.reporting.comparison import places_in
from roadcore.reporting.summary import data_date, judged_table, leading, shown_table
from roadcore.review.current import current_changes
from roadcore.review.history import read_history
from roadcore.review.locating import Outcome
from roadcore.store.layers import records
from roadcore.store.runs import CANCELLED, Run, latest_run, list_runs

log = logging.getLogger(__name__)
_STATES = ("running", "published", "held", "failed", "cancelled")
_GAUGES = (
    "coverage",
    "street_km",
    "street_density",
    "intersection_density",
    "land_allocated_pct",
    "urban_form_score",
    "street_area_km2",
    "is_estimate",
    *(f"{figure}_{part}" for figure in AUDITED for part in ("counted", "estimate_low", "estimate_high")),
)
_IN_SUMMARY: Final = ("title", "totals", "warnings", "imagery_dates", "osm_date", "licences")
Families = dict[str, tuple[str, list[tuple[dict[str, str], float]]]]
"""Metrics by name, each with its meaning and its labelled samples."""


def run_summary(run: Run) -> dict[str, Any]:
    """Return a run's status, with what its manifest says if it has one. A damaged run is shown as failed."""
    try:
        status, manifest = run.status, run.manifest
        if "state" not in status:
            raise InputError(f"{run.path / 'status.json'} is damaged (it has no state). Restore it, or remove the run.")
    except (InputError, OSError) as error:
        status, manifest = {"state": "failed", "message": str(error), "stages": []}, None
    if status["state"] == "failed" and status.get("message") == CANCELLED:
        status |= {"state": "cancelled"}
    known = {key: manifest[key] if manifest else None for key in _IN_SUMMARY}
    rules = manifest["contracts"] if manifest else []
    extra = {"id": run.id, "rules": len(rules), "failures": [rule for rule in rules if not rule["passed"]]}
    return (
        status
        | known
        | extra
        | {
            "has_results": bool(rules),
            "has_imagery": (run.path / "scene.json").exists(),
            "has_log": (run.path / "log.html").exists(),
        }
    )


def has_uncounted_work(out: Path) -> bool:
    """Tell whether reviewers have done anything that the latest run does not count."""
    with suppress(InputError, KeyError):
        if latest := latest_run(out):
            manifest, history = latest.manifest, read_history(out)
            through = manifest["history_through"]
            if through is None:
                through = sum(entry.at <= manifest["started"] for entry in history.history)
            return bool(history.changed_since(through)) or audit_version(latest) not in (
                None,
                manifest["audit_version"],
            )
    return False


def place_summary(out: Path) -> dict[str, Any]:
    """Return a line about one output folder among several. One that cannot be read is shown as failed."""
    newest = [run_summary(run)["state"] for run in list_runs(out)[:1]]
    summary = {
        "folder": out.name,
        "name": title_of(out),
        "state": next(iter(newest), None),
        "total": None,
        "shown": None,
    }
    try:
        if latest := latest_run(out):
            counted = judged_table(latest, "indicators_total")
            figures = {"total": records(counted)[0], "shown": records(leading(latest, counted))[0]}
            return summary | {"data_date": data_date(latest.manifest)} | figures
    except Exception as error:  # one place's damaged file must not hide the others
        return summary | {"state": "failed", "message": str(error)}
    return summary


def prometheus_text(out: Path) -> str:
    """Return the metrics in Prometheus's text format. Those of a folder inside this one have a `place` label."""
    gauges: dict[str, Metric] = {}
    for folder, place in [(out, {}), *((child, {"place": child.name}) for child in places_in(out))]:
        for name, (meaning, samples) in _families(folder).items():
            gauge = gauges.setdefault(name, Metric(f"roadcore_{name}", meaning, "gauge"))
            for labels, value in samples:
                gauge.add_sample(gauge.name, place | labels, float(value))
    return generate_latest(cast(Any, SimpleNamespace(collect=gauges.values))).decode()


def _families(out: Path) -> Families:
    """Return one output folder's metrics. A damaged file costs only those that are read from it, and is counted."""
    families: Families = {}
    unreadable = []
    for part, read in (("runs", _of_runs), ("latest", _of_latest), ("changes", _of_changes), ("figures", _of_figures)):
        try:
            families |= read(out)
        except Exception as error:  # a file may be damaged in any way, and no way may blind the monitoring
            log.warning("The metrics on the %s of %s are left out: %s", part, out, error)
            unreadable.append(({"part": part}, 1.0))
        else:
            unreadable.append(({"part": part}, 0.0))
    return families | {"unreadable": ("1 if a damaged file keeps a part of these metrics out", unreadable)}


def _of_runs(out: Path) -> Families:
    runs = [run_summary(run) for run in list_runs(out)]
    states = Counter(run["state"] for run in runs)
    return {
        "runs": ("Runs that are kept, by state", [({"state": state}, states[state]) for state in _STATES]),
        "newest_run_state": (
            "1 for the state of the newest run",
            [({"state": s}, runs[0]["state"] == s) for s in _STATES if runs],
        ),
        "contract_failures": ("Rules that the newest run broke", [({}, len(run["failures"])) for run in runs[:1]]),
    }


def _of_latest(out: Path) -> Families:
    if (latest := latest_run(out)) is None:
        return {}
    seconds = Counter[str]()
    for stage in latest.manifest["stages"]:
        seconds[stage["name"]] += stage["seconds"]
    published = datetime.fromisoformat(latest.status["published"]).timestamp()
    return {
        "last_published_timestamp_seconds": ("When the latest run was published", [({}, published)]),
        "stage_seconds": ("Stage times of the latest run", [({"stage": name}, time) for name, time in seconds.items()]),
    }


def _of_changes(out: Path) -> Families:
    if (latest := latest_run(out)) is None:
        return {}
    outcomes = latest.manifest["corrections"]
    return {
        "open_changes": ("Changes awaiting review", [({}, (current_changes(latest)["status"] == "open").sum())]),
        "corrections": ("Corrections, by outcome", [({"outcome": own}, outcomes.get(own, 0)) for own in Outcome]),
    }


def _of_figures(out: Path) -> Families:
    if (latest := latest_run(out)) is None:
        return {}
    rows = [row for name in ("indicators_total", "indicators") for row in records(shown_table(latest, name))]
    named = [({"area_id": row["area_id"], "name": row["name"]}, row) for row in rows]
    families: Families = {}
    for figure in _GAUGES:
        samples = [(labels, row[figure]) for labels, row in named if row.get(figure) is not None]
        families[figure] = f"{figure} of the latest run", samples
    families["trust"] = (
        "1 for how far an area's figures in the latest run can be trusted",
        [(labels | {"level": level}, row["trust"] == level) for labels, row in named for level in LEVELS],
    )
    return families
