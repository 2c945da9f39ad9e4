"""What Prefect makes of a task, and what its pages show of a run."""

import errno
import html
import logging
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import wraps
from typing import Any

import pandas as pd
import prefect
from prefect import get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.states import Completed

from roadcore.errors import RefusedError, ServiceError
from roadcore.indicators.trust.levels import GOOD, in_words
from roadcore.indicators.trust.verdicts import shown_trust
from roadcore.reporting.summary import in_rank_order, judged_table
from roadcore.store.layers import records
from roadcore.store.runs import Run
from tasks.engine.results import results_in

_STORAGE_FAULTS = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT)
_STORAGE_WAITS_S = (2.0, 2.0)
log = logging.getLogger("roadcore")
_MOST_ROWS = 500
_COLUMNS = [
    "area_id", "name", "trust", "urban_form_score", "band", "area_km2", "coverage", "street_km", "intersections",
    "street_density", "intersection_density", "land_allocated_pct", "trust_reason",
]  # fmt: skip


class PrefectTask(prefect.Task[..., Any]):
    """A task that is tried again after a fault of storage or, if it has `service_waits_s`, of a service.

    Bad input and a full disk do not mend themselves, so they are never retried. Prefect's own result cache is off:
    `tasks.engine.results` keeps results by content, with or without a server.
    """

    def __init__(self, function: Callable[..., Any], name: str, service_waits_s: Sequence[float]) -> None:
        waits_s = list(service_waits_s or _STORAGE_WAITS_S)
        super().__init__(
            _telling_of_cache_hits(function),
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(waits_s),
            retry_delay_seconds=waits_s,
            retry_condition_fn=_storage_or_service_fault if service_waits_s else _storage_fault,
        )

    def map_alone(self, items: Any) -> list[Any]:
        """Map over items. Prefect would send each the running stage's own arguments too, which are a whole city's."""
        stage = TaskRunContext.get()
        with stage.model_copy(update={"parameters": {}}) if stage else nullcontext():
            return list(self.map(items))


def _telling_of_cache_hits(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that gives a cached result in the state that Prefect gives its own."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        results = results_in(result)
        return Completed(name="Cached", data=result) if results and all(one.from_cache for one in results) else result

    return run


def _storage_fault(_task: Any, _run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno in _STORAGE_FAULTS


def _storage_or_service_fault(stage: Any, run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    may_pass = isinstance(error, ServiceError) and not isinstance(error, RefusedError)
    return may_pass or _storage_fault(stage, run, state)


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
    logger.log(level, "%s %s", in_words(total["trust"]), total["trust_reason"])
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
