"""What a run says in words: the name of its place, the date of its data, its ranking and a short summary."""

import re
from pathlib import PurePath
from typing import Any

import pandas as pd

from roadcore.audit.tables import audited_table
from roadcore.geo import PLAIN_CRS, WGS84
from roadcore.indicators.trust.levels import AUDITED, CHECK, FIGURES, GOOD, NO_DATA, OUT_OF_DATE, POOR
from roadcore.indicators.trust.verdicts import shown_trust, stated_trust
from roadcore.reporting.headline import leading
from roadcore.store.runs import Run

_NOT_A_PLACE = re.compile(
    r"areas?|wards?|districts?|tracts?|neighbou?rhoods?|boundar(y|ies)|limits?|city|town|osm|maps?|roads?|streets?|"
    r"extract|export|latest|imagery|images?|tiles?|ortho|mask|data|inputs?|out(put)?s?|results?|runs?|study|footprint|"
    r"extent|unnamed|\(row|of|the|overpass|naip|openaerialmap|relation|osmnx|graph|shp|gadm\w*|adm\w*|\w*\d\w*\)?|\w\w?",
    re.IGNORECASE,
)
_UNITS = {"street_density": " km per km²", "intersection_density": " per km²", "land_allocated_pct": "%"}
_ALL_OF_IT = 0.995
_SCORED_FIGURES = {
    "intersection_density_score": "intersection density",
    "street_density_score": "street density",
    "land_allocated_score": "land allocated to streets",
}


def place_name(run: Run) -> str:
    """Return the run's title or, failing that, the name that its one area, its files or its folder give the place."""
    manifest = run.manifest
    if manifest["title"]:
        return str(manifest["title"])
    names = run.table()["name"]
    if len(names) == 1 and _telling_words(names.iloc[0]):
        return str(names.iloc[0])
    if named := place_in_file_names(manifest["settings"], run.out):
        return named
    covered = run.layer("covered")
    if covered.crs.equals(PLAIN_CRS):
        return next(filter(None, _stems(manifest["settings"])), run.out.name)
    middle = covered.centroid.to_crs(WGS84).iloc[0]
    return f"Near {abs(middle.y):.2f}° {'NS'[middle.y < 0]}, {abs(middle.x):.2f}° {'EW'[middle.x < 0]}"


def place_in_file_names(settings: dict[str, Any], out: PurePath) -> str | None:
    """Return the place that a job's files or its output folder are named after, if any is."""
    for words in filter(None, map(_telling_words, [*_stems(settings), out.name])):
        return " ".join(word[0].upper() + word[1:] for word in words)
    return None


def _stems(settings: dict[str, Any]) -> list[str]:
    sources = [settings.get(role) or "" for role in ("areas", "osm", "imagery", "mask")]
    return [PurePath(source).name.partition(".")[0] for source in sources if "://" not in source]


def _telling_words(text: str) -> list[str]:
    return [word for word in re.split(r"[\s_\-:#]+", text) if word and not _NOT_A_PLACE.fullmatch(word)]


def data_date(manifest: dict[str, Any]) -> str | None:
    """Return the date of the newest source, which is what the figures are as of. It may be only a year."""
    return max(filter(None, [*(manifest["imagery_dates"] or ()), manifest["osm_date"]]), default=None)


def judged_table(run: Run, name: str = "indicators", *, as_stored: bool = False) -> pd.DataFrame:
    """Read one of a run's tables with its trust, whichever release wrote it, and with `ranked`.

    Unless `as_stored`, it takes in any audit that has been made since the run.
    """
    table = run.table(name) if as_stored else audited_table(run, name)
    return stated_trust(table, run.manifest["settings"]["indicators"]["least_coverage"])


def shown_table(run: Run, name: str = "indicators") -> pd.DataFrame:
    """Read a table as `judged_table` does, with an audit's estimates in the place of the counts where it is current."""
    return leading(run, judged_table(run, name))


def with_rank(table: pd.DataFrame) -> pd.DataFrame:
    """Add `rank` to judged rows, in their own order. Those that are not fit to rank have none."""
    return table.assign(rank=table["urban_form_score"].where(table["ranked"]).rank(ascending=False, method="min"))


def in_rank_order(table: pd.DataFrame) -> pd.DataFrame:
    """Return judged rows best first, and then those that are not ranked, the most covered first."""
    return with_rank(table).sort_values(["rank", "coverage"], ascending=[True, False], kind="stable")


def written_summary(total: pd.Series, areas: pd.DataFrame) -> list[str]:
    """Return a few sentences on the whole place and on its areas. No figure whose trust is poor is quoted."""
    return [
        *_of_the_whole(total),
        *_of_the_audit(total),
        *(_of_the_areas(in_rank_order(areas)) if len(areas) > 1 else ()),
    ]


def _of_the_whole(total: pd.Series) -> list[str]:
    if not total["ranked"]:
        return ["The figures for the place as a whole are not reliable enough to quote, so it has no overall score."]
    km2 = total["area_km2"] * total["coverage"]
    ground = f"{km2:,.2f} km²"
    if total["coverage"] < _ALL_OF_IT:
        ground += f", which is {total['coverage']:.0%} of the place,"
    scores = total[list(_SCORED_FIGURES)].astype(float).rename(_SCORED_FIGURES)
    sentences = [
        f"On {ground} there are {total['street_km']:,.1f} km of streets and {total['intersections']:,.0f} "
        f"intersections, and streets take {total['land_allocated_pct']:.1f}% of the land.",
        f"Urban form scores {total['urban_form_score']:.1f} out of 100, which is {total['band']}.",
        f"It is strongest in {scores.idxmax()} ({scores.max():.0f}) and weakest in {scores.idxmin()} "
        f"({scores.min():.0f}).",
    ]
    to_check = [
        name for figure, name in zip(FIGURES, AUDITED.values(), strict=True) if total[f"{figure}_trust"] == CHECK
    ]
    if len(to_check) == len(FIGURES):
        sentences.append("These figures should be checked before they are quoted.")
    elif to_check:
        sentences.append(f"Before they are quoted, {', '.join(to_check)} and the score should be checked.")
    return sentences


def estimates_of(total: pd.Series) -> list[dict[str, Any]]:
    """Return each figure that an audit has estimated, with its `name`, and as `counted`, `estimate`, `low`, `high`."""
    endings = {"counted": "_counted", "estimate": "_estimate", "low": "_estimate_low", "high": "_estimate_high"}
    return [
        {"figure": figure, "name": name} | {key: total[figure + ending] for key, ending in endings.items()}
        for figure, name in AUDITED.items()
        if pd.notna(total.get(f"{figure}_estimate"))
    ]


def _of_the_audit(total: pd.Series) -> list[str]:
    if not (estimates := estimates_of(total)) or total["audit_state"] == OUT_OF_DATE:
        return []
    if total["is_estimate"]:
        counts = f"{total['street_km_counted']:,.1f} km of streets and {total['intersections_counted']:,.0f}"
        return [
            f"These are estimates from an audit of {total['audit_plots']:.0f} plots.",
            f"It corrects a count of {counts} intersections.",
        ]
    told = [f"{row['name']} at {row['estimate']:.1f}{_UNITS[row['figure']]}" for row in estimates]
    return [f"An audit of {total['audit_plots']:.0f} plots puts {', '.join(told[:-1])} and {told[-1]}."]


def _of_the_areas(areas: pd.DataFrame) -> list[str]:
    ranked, sentences = areas[areas["ranked"]], []
    if len(ranked) > 1:
        best, worst = ranked.iloc[0], ranked.iloc[-1]
        sentences.append(
            f"Of the {len(ranked)} areas that are ranked, {best['name']} scores highest "
            f"({best['urban_form_score']:.1f}) and {worst['name']} lowest ({worst['urban_form_score']:.1f})."
        )
    counts = shown_trust(areas).value_counts()
    words = {GOOD: "good", CHECK: "to be checked", POOR: "poor", NO_DATA: "lacking"}
    told = [f"{text} for {counts[level]}" for level, text in words.items() if level in counts]
    if len(told) > 1:
        sentences.append(f"The figures are {', '.join(told[:-1])} and {told[-1]} of the {len(areas)} areas.")
    elif counts.index[0] in words:
        sentences.append(f"The figures are {words[counts.index[0]]} for all {len(areas)} areas.")
    return sentences
