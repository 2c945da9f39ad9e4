"""What a run says in words: the name of its place, the date of its data, its ranking and a short summary."""

import re
from pathlib import PurePath
from typing import Any, cast

import pandas as pd
import shapely

from roadcore.audit.findings import audited_table
from roadcore.geo import PLAIN_CRS, WGS84, crs_of
from roadcore.indicators.table import with_scores
from roadcore.indicators.trust.levels import (
    AUDITED,
    CHECK,
    CURRENT,
    EXTENT_UNKNOWN,
    FIGURES,
    GOOD,
    NO_DATA,
    OUT_OF_DATE,
    POOR,
    TRUST_COLUMNS,
    Sources,
)
from roadcore.indicators.trust.verdicts import LEADS_WITH_ESTIMATES, shown_trust, with_ranked, with_trust
from roadcore.store.manifest import Manifest
from roadcore.store.runs import Run
from roadcore.translation import ENGLISH, N_, _, joined, number, percent, speaking, spoken

_NOT_A_PLACE = re.compile(
    r"areas?|wards?|districts?|tracts?|neighbou?rhoods?|boundar(y|ies)|limits?|city|town|osm|maps?|roads?|streets?|"
    r"extract|export|latest|imagery|images?|tiles?|ortho|mask|data|inputs?|out(put)?s?|results?|runs?|study|footprint|"
    r"extent|unnamed|\(row|of|the|overpass|naip|openaerialmap|relation|osmnx|graph|shp|gadm\w*|adm\w*|\w*\d\w*\)?|\w\w?",
    re.IGNORECASE,
)
_PUT_AT = {
    "street_density": N_("street density at {estimate:.1f} km per km²"),
    "intersection_density": N_("intersection density at {estimate:.1f} per km²"),
    "land_allocated_pct": N_("land in streets at {estimate:.1f}%"),
}
_LEVEL_COUNTS = {
    GOOD: N_("good for {count}"),
    CHECK: N_("to be checked for {count}"),
    POOR: N_("poor for {count}"),
    NO_DATA: N_("lacking for {count}"),
}
_LEVEL_OF_ALL = {
    GOOD: N_("The figures are good for all {count} areas."),
    CHECK: N_("The figures are to be checked for all {count} areas."),
    POOR: N_("The figures are poor for all {count} areas."),
    NO_DATA: N_("The figures are lacking for all {count} areas."),
}
_LATITUDES = (N_("{degrees:.2f}° N"), N_("{degrees:.2f}° S"))
_LONGITUDES = (N_("{degrees:.2f}° E"), N_("{degrees:.2f}° W"))
_ALL_OF_IT = 0.995
_SCORED_FIGURES = {
    "intersection_density_score": N_("intersection density"),
    "street_density_score": N_("street density"),
    "land_allocated_score": N_("land allocated to streets"),
}
_AMOUNTS = {
    "street_density": "street_km",
    "intersection_density": "intersections",
    "land_allocated_pct": "street_area_km2",
}
_PER_KM2 = {"street_density": 1, "intersection_density": 1, "land_allocated_pct": 100}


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
    if crs_of(covered).equals(PLAIN_CRS):
        return next(filter(None, _stems(manifest["settings"])), run.out.name)
    middle = cast(shapely.Point, covered.centroid.to_crs(WGS84).iloc[0])
    latitude = _(_LATITUDES[middle.y < 0], degrees=abs(middle.y))
    longitude = _(_LONGITUDES[middle.x < 0], degrees=abs(middle.x))
    return _("Near {latitude}, {longitude}", latitude=latitude, longitude=longitude)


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


def data_date(manifest: Manifest) -> str | None:
    """Return the date of the newest source, which is what the figures are as of. It may be only a year."""
    return max(filter(None, [*(manifest["imagery_dates"] or ()), manifest["osm_date"]]), default=None)


def judged_table(run: Run, name: str = "indicators", *, as_stored: bool = False) -> pd.DataFrame:
    """Read one of a run's tables with `ranked`.

    Unless `as_stored`, it takes in any audit that has been made since the run.
    """
    table = run.table(name) if as_stored else audited_table(run, name)
    return with_ranked(table)


def shown_table(run: Run, name: str = "indicators") -> pd.DataFrame:
    """Read a table as `judged_table` does, with an audit's estimates in the place of the counts where it is current."""
    return leading(run, judged_table(run, name))


def readers_table(run: Run, name: str = "indicators") -> pd.DataFrame:
    """Read a table as `shown_table` does, with its reasons in the language in force.

    A run stores its reasons in English, so its signs are judged again. Where that gives another verdict than the stored
    one, as it may for an earlier release's run, the stored verdict stands and its reason is quoted in English.
    """
    with speaking(ENGLISH):
        table = shown_table(run, name)
    if spoken().is_english:
        return table
    signs, least_coverage = table.drop(columns=TRUST_COLUMNS), run.manifest["settings"]["indicators"]["least_coverage"]
    if not (sources := run.manifest["trust_sources"]):
        return table.assign(trust_reason=table["trust_reason"].map(_))
    again = with_trust(signs, Sources(**sources), least_coverage)
    stored, judged = (rows[["trust", "trust_codes"]].astype("str").fillna("") for rows in (table, again))
    quoted = [_("The run gave its reason in English: {reason}", reason=reason) for reason in table["trust_reason"]]
    return table.assign(trust_reason=again["trust_reason"].where((stored == judged).all(axis=1), quoted))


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
    if total["trust"] != POOR and EXTENT_UNKNOWN in str(total["trust_codes"]):
        return [
            _("Much of the place is open country, and nothing shows where the town ends, so it has no overall score.")
        ]
    if not total["ranked"]:
        return [_("The figures for the place as a whole are not reliable enough to quote, so it has no overall score.")]
    extent = f"{number(total['area_km2'] * total['coverage'], 2)} km²"
    if total["coverage"] < _ALL_OF_IT:
        extent = _("{km2}, which is {share} of the place,", km2=extent, share=percent(total["coverage"]))
    scores = total[list(_SCORED_FIGURES)].astype(float).rename(lambda column: _(_SCORED_FIGURES[column]))
    sentences = [
        _(
            "On {ground} there are {km:,.1f} km of streets and {intersections:,.0f} intersections, and streets take "
            "{land:.1f}% of the land.",
            ground=extent,
            km=total["street_km"],
            intersections=total["intersections"],
            land=total["land_allocated_pct"],
        ),
        _(
            "Urban form scores {score:.1f} out of 100, which is {band}.",
            score=total["urban_form_score"],
            band=_(total["band"]),
        ),
        _(
            "It is strongest in {best} ({high:.0f}) and weakest in {worst} ({low:.0f}).",
            best=scores.idxmax(),
            high=scores.max(),
            worst=scores.idxmin(),
            low=scores.min(),
        ),
    ]
    if total["whole_area_km2"] * _ALL_OF_IT > total["area_km2"]:
        sentences.append(
            _(
                "As it was drawn, the place has {whole:,.2f} km². "
                "The figures are for its {urban:,.2f} km² of urban land.",
                whole=total["whole_area_km2"],
                urban=total["area_km2"],
            )
        )
    to_check = [
        _(name) for figure, name in zip(FIGURES, AUDITED.values(), strict=True) if total[f"{figure}_trust"] == CHECK
    ]
    if len(to_check) == len(FIGURES):
        sentences.append(_("These figures should be checked before they are quoted."))
    elif to_check:
        figures = joined([*to_check, _("the score")])
        sentences.append(_("Before they are quoted, {figures} should be checked.", figures=figures))
    return sentences


def estimates_of(total: pd.Series) -> list[dict[str, Any]]:
    """Return each figure that an audit has estimated: its `figure`, `counted`, `estimate`, `low` and `high`."""
    endings = {"counted": "_counted", "estimate": "_estimate", "low": "_estimate_low", "high": "_estimate_high"}
    return [
        {"figure": figure} | {key: total[figure + ending] for key, ending in endings.items()}
        for figure in AUDITED
        if pd.notna(total.get(f"{figure}_estimate"))
    ]


def _of_the_audit(total: pd.Series) -> list[str]:
    if not (estimates := estimates_of(total)) or total["audit_state"] == OUT_OF_DATE:
        return []
    if total["is_estimate"]:
        return [
            _("These are estimates from an audit of {plots:.0f} plots.", plots=total["audit_plots"]),
            _(
                "It corrects a count of {km:,.1f} km of streets and {intersections:,.0f} intersections.",
                km=total["street_km_counted"],
                intersections=total["intersections_counted"],
            ),
        ]
    told = joined(_(_PUT_AT[row["figure"]], estimate=row["estimate"]) for row in estimates)
    return [_("An audit of {plots:.0f} plots puts {figures}.", plots=total["audit_plots"], figures=told)]


def _of_the_areas(areas: pd.DataFrame) -> list[str]:
    ranked, sentences = areas[areas["ranked"]], []
    if len(ranked) > 1:
        best, worst = ranked.iloc[0], ranked.iloc[-1]
        sentences.append(
            _(
                "Of the {count} areas that are ranked, {best} scores highest ({high:.1f}) "
                "and {worst} lowest ({low:.1f}).",
                count=len(ranked),
                best=best["name"],
                high=best["urban_form_score"],
                worst=worst["name"],
                low=worst["urban_form_score"],
            )
        )
    counts = shown_trust(areas).value_counts()
    told = [_(text, count=counts[level]) for level, text in _LEVEL_COUNTS.items() if level in counts]
    if len(told) > 1:
        sentences.append(_("The figures are {levels} of the {count} areas.", levels=joined(told), count=len(areas)))
    elif counts.index[0] in _LEVEL_OF_ALL:
        sentences.append(_(_LEVEL_OF_ALL[counts.index[0]], count=len(areas)))
    return sentences


def leading(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    """Return judged rows as people are shown them, with the scores and the trust of whichever figures lead.

    `is_estimate` marks the rows that an audit has replaced, and each figure's count stays as `<figure>_counted`. Stored
    tables never have this form: their columns keep their meaning.
    """
    counts = {f"{figure}_counted": table[figure] for figure in (*AUDITED, "street_km", "intersections")}
    audit = table.reindex(columns=["audit_state", "street_density_estimate"])
    is_estimate = (
        (audit["audit_state"] == CURRENT) & audit["street_density_estimate"].notna() & table["street_density"].notna()
    )
    table = table.assign(**counts, **{LEADS_WITH_ESTIMATES: is_estimate})
    if not is_estimate.any():
        return table
    rows, rules = table[is_estimate].drop(columns=["ranked", *TRUST_COLUMNS]), run.rules
    km2 = rows["area_km2"] * rows["coverage"]
    for figure, amount in _AMOUNTS.items():
        rows[figure] = rows[f"{figure}_estimate"]
        rows[amount] = rows[figure] * km2 / _PER_KM2[figure]
    rows["public_space_pct"] += rows["land_allocated_pct"] - rows["land_allocated_pct_counted"]
    rows["intersections"] = rows["intersections"].round().astype(int)
    rows["land_allocated_low_pct"] = rows["land_allocated_pct_estimate_low"]
    rows["land_allocated_high_pct"] = rows["land_allocated_pct_estimate_high"]
    rows = with_scores(rows, rules, unscored=rows["urban_form_score"].isna().to_numpy())
    sources = Sources(**run.manifest["trust_sources"] or {"has_map": False, "has_imagery": False})
    rows = with_ranked(with_trust(rows, sources, rules.least_coverage))
    return pd.concat([table[~is_estimate], rows]).reindex(index=table.index, columns=table.columns)
