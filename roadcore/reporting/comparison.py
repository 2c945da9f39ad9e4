"""Places and years side by side: one table and one report from several runs."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, crs_of
from roadcore.reporting.pages import render
from roadcore.reporting.pdf import as_pdf
from roadcore.reporting.summary import data_date, judged_table, place_name, readers_table, with_rank
from roadcore.store.files import write_atomic
from roadcore.store.runs import Run, latest_run, list_runs, open_run
from roadcore.store.sheets import write_csv
from roadcore.translation import ENGLISH, N_, _, speaking

_SAME_GROUND = 0.95
"""Two runs' figures are of the same ground if its intersection is at least this share of its union."""
_BASES = {
    ("run", False): N_("imagery"),
    ("run", True): N_("imagery and a map"),
    ("vectorize", False): N_("a mask"),
    ("vectorize", True): N_("a mask and a map"),
    ("indicators", True): N_("a map"),
}
"""What a run rests on, by its kind and by whether it has a map."""
_CHANGING = ("street_density", "intersection_density", "land_allocated_pct", "urban_form_score")
_UNCOMPARED_RULES = {"grid_m", "width_classes_m", "least_coverage"}
_RULES_IF_UNSTATED = {"definition": "streets"}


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


def counted_ground(run: Run, area_id: str = "all") -> gpd.GeoSeries:
    """Return the ground that a row's street figures are for: the covered part of one area, or of them all."""
    areas = run.layer("areas")
    shape = areas[(areas["area_id"] == area_id) | (area_id == "all")].make_valid().union_all()
    return gpd.GeoSeries([shape & run.layer("covered").make_valid().iloc[0]], crs=areas.crs)


def is_same_ground(one: gpd.GeoSeries, other: gpd.GeoSeries) -> bool:
    """Tell whether two counted grounds are all but the same. A picture with no place on Earth is like no other."""
    if crs_of(one).equals(PLAIN_CRS) or crs_of(other).equals(PLAIN_CRS):
        return False
    first, second = one.iloc[0], shapely.make_valid(other.to_crs(crs_of(one)).iloc[0])
    return bool(
        first.area and first.intersects(second) and (first & second).area >= _SAME_GROUND * (first | second).area
    )


def ground_numbers(runs: Sequence[Run], area_id: str = "all") -> list[int]:
    """Number runs from 1 so that those of the same ground, and only those, share a number."""
    known: list[tuple[gpd.GeoSeries, list[str]]] = []
    numbers = []
    for run in runs:
        ground, images = counted_ground(run, area_id), [item["sha256"] for item in run.manifest["inputs"]]
        same = (
            n
            for n, (other, theirs) in enumerate(known, 1)
            if is_same_ground(ground, other) or (images == theirs and ground.equals(other))
        )
        numbers.append(next(same, len(known) + 1))
        if numbers[-1] > len(known):
            known.append((ground, images))
    return numbers


def comparison_table(runs: Sequence[Run], read: Callable[[Run, str], pd.DataFrame] = readers_table) -> pd.DataFrame:
    """Return each run's totals, ground by ground and then by the date of its data.

    A change is given only from the row before on the same ground, and only if both are dated and neither is poor.
    """
    rows = [
        {"place": place_name(run), "data_date": data_date(run.manifest), "ground": number, "sources": _basis(run)}
        | read(run, "indicators_total").drop(columns=["area_id", "name"]).iloc[0].to_dict()
        | {"run_id": run.id}
        for run, number in zip(runs, ground_numbers(runs), strict=True)
    ]
    table = pd.DataFrame(rows).astype({"data_date": "str"})
    table = with_rank(table.sort_values(["ground", "data_date", "run_id"], ignore_index=True))
    usable = table["ranked"] & table["data_date"].notna()
    for figure in _CHANGING:
        table[f"{figure}_change"] = table[figure].where(usable).groupby(table["ground"]).diff()
    return table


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
    if len({_basis(run) for run in runs}) > 1:
        yield Caveat(_("The runs rest on different kinds of source, which alone can move a figure by 10% or more."))
    settings: list[dict[str, Any]] = [_RULES_IF_UNSTATED | run.manifest["settings"]["indicators"] for run in runs]
    names = set().union(*settings) - _UNCOMPARED_RULES
    if unlike := sorted(name for name in names if len({str(own.get(name)) for own in settings}) > 1):
        advice = f"Run them again with the same settings for {', '.join(unlike)}."
        yield Caveat(_("The runs were counted by different rules."), advice)
    if not all(data_date(run.manifest) for run in runs):
        yield Caveat(_("Some runs' sources have no date, so no change is given for them."), "Give --imagery-date.")


def _basis(run: Run) -> str:
    has_map = any(item["role"] == "osm" for item in run.manifest["inputs"])
    return _(_BASES[run.manifest["kind"], has_map])
