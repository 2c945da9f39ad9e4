"""An area's figures over time."""

from functools import lru_cache
from typing import Any

from roadcore.reporting.change import ground_numbers, series_numbers
from roadcore.reporting.headline import leading
from roadcore.reporting.summary import data_date, judged_table
from roadcore.store.runs import Run
from roadcore.store.sheets import records


@lru_cache(maxsize=32)
def area_history(published: tuple[Run, ...], area_id: str) -> list[dict[str, Any]]:
    """Return an area's row in each of some runs, oldest data first. A run whose sources are undated goes by its start.

    Published runs never change, so the answer is kept. In `shown`, an audit's estimates lead. Only rows of one `series`
    may be set against each other.
    """
    found = {}
    for run in published:
        table = judged_table(run, "indicators_total" if area_id == "all" else "indicators", as_stored=True)
        table = table[table["area_id"] == area_id]
        for row, shown in zip(records(table), records(leading(run, table)), strict=True):
            found[run] = row | {
                "shown": shown,
                "run_id": run.id,
                "started": run.manifest["started"],
                "data_date": data_date(run.manifest),
            }
    grounds = ground_numbers(list(found), area_id)
    numbers = zip(found.values(), grounds, series_numbers(list(found), grounds), strict=True)
    rows = [row | {"ground": ground, "series": series} for row, ground, series in numbers]
    return sorted(rows, key=lambda row: row["data_date"] or row["started"])
