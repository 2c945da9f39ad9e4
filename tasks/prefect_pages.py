"""Tells a run's story on its page in Prefect: its warnings and its verdict in the log, and its tables as artifacts."""

import html
import logging
import re
from typing import Any

import pandas as pd
from prefect import get_run_logger
from prefect.artifacts import create_table_artifact

from roadcore.indicators.trust.levels import GOOD
from roadcore.indicators.trust.verdicts import shown_trust
from roadcore.reporting.summary import in_rank_order, judged_table
from roadcore.store.runs import Run
from roadcore.store.sheets import records

log = logging.getLogger("roadcore")
_MOST_ROWS = 500
_COLUMNS = [
    "area_id", "name", "trust", "urban_form_score", "band", "area_km2", "coverage", "street_km", "intersections",
    "street_density", "intersection_density", "land_allocated_pct", "trust_reason",
]  # fmt: skip


def show_in_prefect(run: Run) -> None:
    """Put a run on the running flow's page. The page is only a view of the run, so a fault here does not fail it."""
    total, areas = judged_table(run, "indicators_total"), in_rank_order(judged_table(run))
    broken_first = sorted(run.manifest["contracts"], key=lambda verdict: verdict["passed"])
    tables = {
        "indicators": _rows(pd.concat([total, areas]) if len(areas) > 1 else areas),
        "contracts": [{**verdict, "rows": "; ".join(verdict["rows"])} for verdict in broken_first],
    }
    try:
        _log_verdict(run, total.iloc[0])
        for key, rows in tables.items():
            plain = [{name: _as_text(value) for name, value in row.items()} for row in rows]
            create_table_artifact(plain, key, f"Run {run.id}")
    except Exception as error:
        log.warning("Prefect did not take the run's tables: %s", error)


def _log_verdict(run: Run, total: pd.Series) -> None:
    logger = get_run_logger()
    for warning in run.manifest["warnings"]:
        logger.warning("%s", warning)
    level = logging.INFO if total["trust"] == GOOD else logging.WARNING
    logger.log(level, "Trust is %s. %s", total["trust"], total["trust_reason"])
    if pd.notna(total["trust_advice"]):
        logger.log(level, "Advice: %s", total["trust_advice"])


def _rows(judged: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the main columns. As everywhere else, an area that is not ranked shows no score."""
    table = judged.reset_index(drop=True).head(_MOST_ROWS)
    scores = {name: table[name].where(table["ranked"]) for name in ("urban_form_score", "band")}
    return records(table.assign(**scores, trust=shown_trust(table))[_COLUMNS].round(2))


def _as_text(value: Any) -> Any:
    """Escape a cell, as Prefect's page renders Markdown."""
    if not isinstance(value, str):
        return value
    return re.sub(r"[\\`*\[\]!|]", lambda mark: f"&#{ord(mark[0])};", html.escape(value))
