"""Sets an audit's estimates beside the counts in a run's tables, and judges the counts by them."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.audit import audits
from roadcore.audit.findings import Findings, audit_findings, findings_by_area
from roadcore.audit.plots import counting_rules
from roadcore.indicators.trust.levels import AUDITED, TRUST_COLUMNS, Sources
from roadcore.indicators.trust.verdicts import with_trust
from roadcore.review.history import read_history
from roadcore.store.files import digest, file_hash
from roadcore.store.layers import write_layers
from roadcore.store.runs import Run, write_manifest
from roadcore.store.sheets import records, write_csv

_ENDINGS = {"estimate": "estimate", "low": "estimate_low", "high": "estimate_high"}
_TYPES = (
    {f"{figure}_{ending}": "float64" for figure in AUDITED for ending in _ENDINGS.values()}
    | dict.fromkeys(("audit_plots", "audit_widths_share", "audit_right_of_way_share"), "float64")
    | dict.fromkeys(("audit_state", "audit_note"), "str")
)


def audit_version(run: Run) -> str | None:
    """Return a name that changes whenever the audit or the history of a run's folder does. With no audit, None."""
    file = run.out / audits.FILE
    return digest(file_hash(file), read_history(run.out).last) if file.exists() else None


def audited_table(run: Run, name: str) -> pd.DataFrame:
    """Read `indicators` or `indicators_total` with the audit as it stands now, which may be newer than the run."""
    table, manifest = run.table(name), run.manifest
    if audit_version(run) in (None, manifest["audit_version"]):
        return table
    found = findings_by_area(run) if len(table) > 1 else {table["area_id"].iloc[0]: audit_findings(run)}
    rows = {key: _columns(findings) for key, findings in found.items() if any(findings.estimates.values())}
    if not rows and "audit_plots" not in table:
        return table
    audited = pd.DataFrame.from_dict(rows, orient="index").reindex(index=table["area_id"], columns=list(_TYPES))
    table = table.assign(**audited.astype(_TYPES).set_axis(table.index))
    if table["audit_plots"].notna().all():
        table["audit_plots"] = table["audit_plots"].astype(int)
    if manifest["trust_sources"] is None:
        return table
    sources, least_coverage = Sources(**manifest["trust_sources"]), counting_rules(run).least_coverage
    judged = with_trust(table.drop(columns=TRUST_COLUMNS, errors="ignore"), sources, least_coverage)
    return judged[list(dict.fromkeys([*table, *TRUST_COLUMNS]))]


def _columns(findings: Findings) -> dict[str, Any]:
    estimates = {
        f"{figure}_{ending}": round(getattr(interval, end), 6) if interval else np.nan
        for figure, interval in findings.estimates.items()
        for end, ending in _ENDINGS.items()
    }
    return estimates | {
        "audit_plots": len(findings.checked),
        "audit_widths_share": round(findings.known.widths, 3),
        "audit_right_of_way_share": round(findings.known.rights_of_way, 3),
        "audit_state": findings.state,
        "audit_note": " ".join(findings.notes) or None,
    }


def store_estimates(run: Run) -> None:
    """Write the audit into the tables, the areas and the manifest of a run that is being made."""
    version = audit_version(run)
    if version is None:
        return
    areas, total = audited_table(run, "indicators"), audited_table(run, "indicators_total")
    write_csv(run.path / "indicators.csv", areas)
    write_csv(run.path / "indicators_total.csv", total)
    if "audit_plots" in areas:
        layer = gpd.GeoDataFrame(areas, geometry=run.layer("areas").geometry)
        write_layers(run.path / "roads.gpkg", {"areas": layer}, "; ".join(run.manifest["licences"]))
    totals = records(total)[0]
    write_manifest(run, run.manifest | {"totals": totals, "audit_version": version})
