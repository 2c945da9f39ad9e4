"""Sets an audit's estimates beside the counts in a run's tables, and judges the counts by them."""

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import counting_rules
from roadcore.indicators.trust.levels import TRUST_COLUMNS, Sources
from roadcore.indicators.trust.verdicts import with_trust
from roadcore.store import audits
from roadcore.store.files import digest, file_hash, write_json
from roadcore.store.history import read_history
from roadcore.store.layers import write_layers
from roadcore.store.runs import Run
from roadcore.store.sheets import write_csv

_ENDINGS = {"estimate": "estimate", "low": "estimate_low", "high": "estimate_high"}


def audit_version(run: Run) -> str | None:
    """Return a name that changes whenever the audit or the history of a run's folder does. With no audit, None."""
    file = run.out / audits.FILE
    return digest(file_hash(file), read_history(run.out).last) if file.exists() else None


def audited_table(run: Run, name: str) -> pd.DataFrame:
    """Read `indicators` or `indicators_total` with the audit as it stands now, which may be newer than the run.

    The sample is of all the ground together, so an area has estimates only if it is the only one.
    """
    table, manifest = run.table(name), run.manifest
    if len(table) > 1 or audit_version(run) in (None, manifest.get("audit_version")):
        return table
    findings = audit_findings(run)
    if not any(findings.estimates.values()) and "audit_plots" not in table:
        return table
    estimates = {
        f"{figure}_{ending}": round(getattr(interval, end), 6) if interval else np.nan
        for figure, interval in findings.estimates.items()
        for end, ending in _ENDINGS.items()
    }
    table = table.assign(
        **estimates,
        audit_plots=len(findings.checked),
        audit_widths_share=round(findings.widths_checked, 3),
        audit_state="out of date" if findings.out_of_date else "incomplete" if findings.doubts else "current",
        audit_note=pd.array([" ".join(findings.notes) or None], "str"),
    )
    if "trust_sources" not in manifest:  # a run of the first release has none of the signs that trust is judged by
        return table
    sources, least_coverage = Sources(**manifest["trust_sources"]), counting_rules(run).least_coverage
    judged = with_trust(table.drop(columns=TRUST_COLUMNS, errors="ignore"), sources, least_coverage)
    return judged[list(dict.fromkeys([*table, *TRUST_COLUMNS]))]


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
    totals = total.astype(object).where(total.notna(), None).iloc[0].to_dict()
    write_json(run.path / "manifest.json", run.manifest | {"totals": totals, "audit_version": version})
