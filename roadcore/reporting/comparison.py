"""Places and years side by side: one table and one report from several runs."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from roadcore.arrays import optional
from roadcore.errors import InputError
from roadcore.indicators.trust.levels import AUDITED, CURRENT
from roadcore.reporting.change import basis_of, changes_in, ground_numbers, rules_of, series_numbers
from roadcore.reporting.rendering import as_pdf, render
from roadcore.reporting.summary import data_date, judged_table, place_name, readers_table, with_rank
from roadcore.store.files import write_atomic
from roadcore.store.layers import write_csv
from roadcore.store.runs import Run, latest_run, list_runs, open_run
from roadcore.translation import ENGLISH, _, speaking

_CHANGING = ("street_density", "intersection_density", "land_allocated_pct", "urban_form_score")


def places_in(folder: Path) -> list[Path]:
    """List the output folders directly inside a folder."""
    return sorted(runs.parent for runs in folder.glob("*/runs") if runs.is_dir())


def runs_to_compare(folders: Sequence[Path], *, every_run: bool = False) -> list[Run]:
    """Open each run's folder, each output folder's latest or every published run, and those of a parent's children."""
    found: list[Run] = []
    for folder in folders:
        children = [child for child in places_in(folder) if latest_run(child)] if not latest_run(folder) else []
        for place in children or [folder]:
            published = [run for run in reversed(list_runs(place)) if run.status["state"] == "published"]
            found += published if every_run and published else [open_run(place)]
    runs = list({run.path.resolve(): run for run in found}.values())
    if len(runs) < 2:
        raise InputError("There is only one run to compare. Give more folders, or --all-runs for one folder's history.")
    if unpublished := [run for run in runs if run.status["state"] != "published"]:
        raise InputError(f"{unpublished[0].path} was not published, so its figures cannot be compared. Leave it out.")
    return runs


def comparison_table(runs: Sequence[Run], read: Callable[[Run, str], pd.DataFrame] = readers_table) -> pd.DataFrame:
    """Return each run's totals, ground by ground and then by the date of its data.

    Whichever way they are `read`, `<figure>_change` is a count less a count, and `<figure>_estimate_change` is a
    current estimate less another. A count that is poor has none.
    """
    extents = ground_numbers(runs)
    about = pd.DataFrame(
        {"place": place_name(run), "data_date": data_date(run.manifest), "ground": number, "sources": _(basis_of(run))}
        for run, number in zip(runs, extents, strict=True)
    ).astype({"data_date": "str"})
    shown, counts = (
        pd.concat([reader(run, "indicators_total") for run in runs], ignore_index=True)
        for reader in (read, judged_table)
    )
    table = about.join(shown.drop(columns=["area_id", "name"])).assign(run_id=[run.id for run in runs])
    table, series = table.sort_values(["ground", "data_date", "run_id"]), pd.Series(series_numbers(runs, extents))
    values = {figure: counts[figure].where(counts["ranked"]) for figure in _CHANGING}
    if (is_current := optional(counts, "audit_state") == CURRENT).any():
        values |= {f"{figure}_estimate": counts[f"{figure}_estimate"].where(is_current) for figure in AUDITED}
    changes = {
        f"{name}_change": changes_in(own[table.index].astype(float), table["data_date"], series)
        for name, own in values.items()
    }
    return with_rank(table.reset_index(drop=True)).join(pd.DataFrame(changes).reset_index(drop=True))


def write_comparison(runs: Sequence[Run], folder: Path, language: str = ENGLISH, *, pdf: bool = False) -> None:
    """Write the page and the table that set several runs side by side.

    `comparison.html`, and with `pdf` also `comparison.pdf`, are in the `language`, and an audit's estimates lead in
    them. `comparison.csv` is for programs: it has the counts, under English names.
    """
    with speaking(language):
        page = comparison_page(runs)
    if pdf:
        write_atomic(folder / "comparison.pdf", as_pdf(page))
    write_atomic(folder / "comparison.html", page)
    write_csv(folder / "comparison.csv", comparison_table(runs, judged_table).drop(columns="ranked"))


def comparison_page(runs: Sequence[Run]) -> str:
    """Return the comparison as HTML, in the language in force."""
    credit = dict.fromkeys(line for run in runs for line in run.manifest["licences"])
    rows, warnings = comparison_table(runs).to_dict("records"), [caveat.text for caveat in caveats(runs)]
    return render("comparison.html", rows=rows, warnings=warnings, credit=list(credit))


class Caveat(NamedTuple):
    """A sentence for the reader, and advice for whoever runs the jobs."""

    text: str
    advice: str = ""


def caveats(runs: Sequence[Run]) -> Iterator[Caveat]:
    """Say what makes the runs unlike, other than their streets."""
    if len({basis_of(run) for run in runs}) > 1:
        yield Caveat(_("The runs rest on different kinds of source, which alone can move a figure by 10% or more."))
    rules = [rules_of(run) for run in runs]
    if unlike := sorted(name for name in rules[0] if any(own[name] != rules[0][name] for own in rules)):
        advice = f"Run them again with the same settings for {', '.join(unlike)}."
        yield Caveat(_("The runs were counted by different rules."), advice)
    if not all(data_date(run.manifest) for run in runs):
        yield Caveat(_("Some runs' sources have no date, so no change is given for them."), "Give --imagery-date.")
