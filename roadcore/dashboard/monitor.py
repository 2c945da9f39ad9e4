"""The state of an output folder's runs, as JSON and as Prometheus metrics."""

from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

from roadcore.changes.review import current_changes
from roadcore.errors import InputError
from roadcore.store.runs import Run, latest_run, list_runs

_STATES = ("running", "published", "held", "failed")
_GAUGES = ("coverage", "street_km", "street_density", "intersection_density", "land_allocated_pct", "urban_form_score")


def run_summary(run: Run) -> dict[str, Any]:
    """Return a run's status, with what its manifest says if it has one. A damaged run is shown as failed."""
    try:
        status, manifest = run.status, run.manifest
    except InputError as error:
        status, manifest = {"state": "failed", "message": str(error), "stages": []}, {}
    known = {key: manifest.get(key) for key in ("title", "totals", "warnings", "imagery_dates", "osm_date", "licences")}
    rules = manifest.get("contracts", [])
    extra = {"id": run.id, "rules": len(rules), "failures": [rule for rule in rules if not rule["passed"]]}
    return status | known | extra | {"has_results": bool(rules), "has_imagery": (run.path / "overview.tif").exists()}


def prometheus_text(out: Path) -> str:
    """Return the metrics in Prometheus's text format."""
    runs, latest = [run_summary(run) for run in list_runs(out)], latest_run(out)
    states = Counter(run["state"] for run in runs)
    families: dict[str, tuple[str, list[tuple[dict[str, str], float]]]] = {
        "runs": ("Runs that are kept, by state", [({"state": state}, states[state]) for state in _STATES]),
        "newest_run_state": (
            "1 for the state of the newest run",
            [({"state": s}, runs[0]["state"] == s) for s in _STATES if runs],
        ),
        "contract_failures": ("Rules that the newest run broke", [({}, len(run["failures"])) for run in runs[:1]]),
    }
    if latest:
        seconds, changes = Counter[str](), current_changes(latest)
        for stage in latest.manifest["stages"]:
            seconds[stage["name"]] += stage["seconds"]
        published = datetime.fromisoformat(latest.status["published"]).timestamp()
        families["last_published_timestamp_seconds"] = "When the latest run was published", [({}, published)]
        families["stage_seconds"] = (
            "Stage times of the latest run",
            [({"stage": name}, value) for name, value in seconds.items()],
        )
        families["open_changes"] = "Changes awaiting review", [({}, (changes["status"] == "open").sum())]
        rows = [*latest.table("indicators_total").to_dict("records"), *latest.table().to_dict("records")]
        for figure in _GAUGES:
            samples = [({"area_id": row["area_id"], "name": row["name"]}, row[figure]) for row in rows]
            families[figure] = f"{figure} of the latest run", [sample for sample in samples if sample[1] == sample[1]]
    lines = []
    for name, (meaning, samples) in families.items():
        lines += [f"# HELP roadcore_{name} {meaning}", f"# TYPE roadcore_{name} gauge"]
        lines += [f"roadcore_{name}{_labels(labels)} {float(value)}" for labels, value in samples]
    return "\n".join(lines) + "\n"


def _labels(labels: dict[str, str]) -> str:
    escapes = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
    return (
        "{" + ",".join(f'{name}="{text.translate(escapes)}"' for name, text in labels.items()) + "}" if labels else ""
    )
