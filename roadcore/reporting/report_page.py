"""The report as one HTML page that opens offline and prints."""

import re
import string
from collections.abc import Iterator
from typing import Any, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import optional
from roadcore.audit.findings import Findings
from roadcore.indicators.table import width_classes, with_scores
from roadcore.indicators.trust.levels import GOOD
from roadcore.indicators.trust.verdicts import with_ranked
from roadcore.reporting.content import Content
from roadcore.reporting.figures import land_map, plot_map, score_map, space_map, street_map
from roadcore.reporting.labels import BAND_COLOURS, as_discs, width_span
from roadcore.reporting.public_space import public_space
from roadcore.reporting.rendering import render
from roadcore.reporting.summary import data_date, estimates_of, in_rank_order
from roadcore.settings import Indicators
from roadcore.store.manifest import Manifest
from roadcore.translation import ENGLISH, _, day, speaking

_MOST_NAMES, _MOST_NUMBERS = 14, 80
"""A map of up to so many areas labels them by name, or else by their number in the ranking."""
_MOST_TOWN_MAPS = 4
_SENTENCE = re.compile(r"(?<=\.) ")
_LARGER = 1.005
_BENCHMARKS = {
    "intersection_target", "street_target", "street_floor", "land_range_pct", "population_target", "economic_target",
}  # fmt: skip
_SAID_IN_THE_REPORT = re.compile("imagery is undated|is older than the map|not fully covered|Not applied, as the")


def report_page(content: Content) -> str:
    """Return the page: the figures first, and then the method and the sources."""
    run, layers, rules, total = content.run, content.layers, content.rules, content.total.iloc[0]
    ranking = _with_keys(in_rank_order(content.areas))
    with_data = ranking[ranking["street_density"].notna()]
    counted_total = content.counted_total.assign(name=total["name"])
    changes = content.changes.to_dict("records")
    is_audited = bool(content.audit and content.audit.checked)
    return render(
        "report.html",
        content=content,
        manifest=content.manifest,
        settings=rules,
        total=total,
        as_of=data_date(content.manifest),
        estimates=_with_scores(estimates_of(total), rules) if total["ranked"] else estimates_of(total),
        plot_map=plot_map(layers, _plots(content), height_in=4.2) if is_audited else None,
        checkers=_checkers(content.audit) if content.audit else [],
        corrected_km=_corrected_km(layers["streets"]),
        rows=with_data.to_dict("records"),
        without_data=ranking.drop(with_data.index).groupby("trust_codes", dropna=False)["name"].agg(list).to_dict(),
        with_lanes=_with_lanes(pd.concat([counted_total, content.counted]) if len(with_data) > 1 else counted_total),
        witnesses=_witnesses(counted_total.iloc[0]),
        doubts=_own_doubts(with_data, total),
        maps=_country_map(content, ranking) if run.towns else _score_maps(layers, ranking),
        street_maps=_street_maps(content),
        land_map=land_map(layers, height_in=4.5) if len(layers["street_land"]) and not run.towns else None,
        space=public_space(content),
        space_map=space_map(layers, height_in=4.5) if len(layers["open_space"]) and not run.towns else None,
        is_cut=bool((with_data["whole_area_km2"] > _LARGER * with_data["area_km2"]).any()),
        has_second_map=run.has_input("second_map"),
        scoring=_scoring(rules),
        land_bases=_land_bases(layers),
        urban_extent=layers["urban_extent"]["source"].iloc[0] if len(layers["urban_extent"]) else None,
        colours=BAND_COLOURS,
        networks=[]
        if total.get("from_map_alone")
        else run.table("indicators_by_source").groupby("network", sort=False).tail(1).to_dict("records"),
        counted_km=counted_total["street_km"].iloc[0],
        classes=[(width_span(low, high), total[name]) for name, low, high in width_classes(rules)],
        changes=[row | {"name": total["name"]} if row["area_id"] == "all" else row for row in changes],
        dating=list(_of_the_dates(content.manifest)),
        sources=_grouped(content.sources),
        warnings=sum(not _SAID_IN_THE_REPORT.search(warning) for warning in content.manifest["warnings"]),
    )


def log_page(content: Content) -> str:
    """Return the page for whoever runs the job: its warnings, advice, files and contracts. It is in English."""
    with speaking(ENGLISH):
        return render(
            "log.html",
            content=content,
            manifest=content.manifest,
            total=content.counted_total.iloc[0],
            urban_extent=next(iter(content.layers["urban_extent"]["source"]), None),
            sources=_grouped(content.sources),
            suites=content.contracts.groupby("suite", sort=False)["passed"].agg(["sum", "count"]).to_dict("index"),
            failures=content.contracts[~content.contracts["passed"]].to_dict("records"),
        )


def _plots(content: Content) -> gpd.GeoDataFrame:
    plots = content.audit.plots if content.audit else []
    table = {"number": [plot.number for plot in plots], "state": [plot.state for plot in plots]}
    return gpd.GeoDataFrame(table, geometry=[plot.shape for plot in plots], crs=content.manifest["crs"])


def _checkers(audit: Findings) -> list[dict[Any, Any]]:
    """Return a row for each person and way of checking: `who`, `in_a_gis`, the `count` of plots, and the days."""
    checks = [(plot.check.who, bool(plot.check.file), plot.check.at[:10]) for plot in audit.checked if plot.check]
    days = pd.DataFrame(checks, columns=["who", "in_a_gis", "day"]).groupby(["who", "in_a_gis"], sort=False)["day"]
    return list(days.agg(["count", "min", "max"]).reset_index().to_dict("records"))


def _of_the_dates(manifest: Manifest) -> Iterator[str]:
    """Say what a reader must know of the imagery's date."""
    if manifest["kind"] != "run":
        return
    dates, map_date = manifest["imagery_dates"], manifest["osm_date"]
    if not dates:
        yield _("The date of the imagery is not known.")
    elif map_date and dates[0] < map_date[: len(dates[0])]:
        yield _(
            "The imagery ({imagery}) is older than the map ({map}), which may be right where they differ.",
            imagery=day(dates[0]),
            map=day(map_date),
        )


def _with_scores(estimates: list[dict[str, Any]], settings: Indicators) -> list[dict[str, Any]]:
    """Add a row for the urban form score that an audit's estimates give."""
    if not estimates:
        return []
    figures = pd.DataFrame(estimates).set_index("figure")[["counted", "estimate"]].T
    scores = with_scores(figures, settings, unscored=np.zeros(len(figures), bool))["urban_form_score"]
    return [*estimates, {"figure": "urban_form_score", **cast(dict[str, Any], scores.to_dict())}]


def _witnesses(total: pd.Series) -> list[dict[str, Any]]:
    """Return a row for each density that the imagery was set against, with how far the two agree."""
    return [
        {
            "figure": f"{thing}_density",
            "counted": total[f"{thing}_density"],
            "witness": total[f"{thing}_density_witness"],
            "borne_out": 1 - total[f"{thing}_unconfirmed_share"],
            "uncounted": total[f"{thing}_uncounted_share"],
            "trust": total[f"{thing}_density_trust"],
        }
        for thing in ("street", "intersection")
        if pd.notna(total.get(f"{thing}_unconfirmed_share"))
    ]


def _with_lanes(rows: pd.DataFrame) -> list[Any]:
    """Return the rows that have a second count."""
    return list(rows[rows["street_density_with_lanes"].notna()].to_dict("records"))


def _land_bases(layers: dict[str, gpd.GeoDataFrame]) -> dict[str, float]:
    """Return the share of the counted street length whose land rests on each source."""
    streets = layers["streets"]
    extent = layers["areas"].make_valid().union_all() & layers["covered"].geometry.iloc[0]
    shapely.prepare(extent)
    inside = streets[shapely.intersects(extent, streets.centroid.to_numpy())]
    length_m = inside.length.groupby(inside["right_of_way_source"]).sum().sort_values(ascending=False)
    return dict(length_m / length_m.sum())


def _corrected_km(streets: gpd.GeoDataFrame) -> float:
    return float(streets.length[optional(streets, "corrected").notna()].sum() / 1000)


def _with_keys(ranking: pd.DataFrame) -> pd.DataFrame:
    """Add the `key` by which a map points to a row: its rank or, for the first rows that have none, a letter."""
    letters = iter(string.ascii_uppercase)
    keys = pd.Series([next(letters, "") if pd.isna(rank) else f"{rank:.0f}" for rank in ranking["rank"]], ranking.index)
    return ranking.assign(key=keys.where(ranking["street_density"].notna(), ""))


def _score_maps(layers: dict[str, gpd.GeoDataFrame], ranking: pd.DataFrame) -> dict[str, str]:
    """Draw the areas if there are several, and the grid if it has any cell worth showing. The keys are captions."""
    areas = gpd.GeoDataFrame(ranking.sort_index(), geometry=layers["areas"].geometry)
    by_name = len(areas) <= _MOST_NAMES
    areas["label"] = (
        areas["name"] if by_name else areas["key"].where(areas.index.isin(ranking.index[:_MOST_NUMBERS]), "")
    )
    maps = {}
    if len(areas) == 1:
        areas["label"] = ""
    else:
        caption = _("By area.") if by_name else _("By area. Labels are the first column of the ranking.")
        maps[caption] = score_map(areas, areas, 3.9)
    grid = cast(gpd.GeoDataFrame, with_ranked(layers["grid"]))
    if len(grid) > 1 and grid["ranked"].any():
        maps[_("On a regular grid.")] = score_map(grid, areas, 3.9)
    return maps


def _country_map(content: Content, ranking: pd.DataFrame) -> dict[str, str]:
    towns = as_discs(gpd.GeoDataFrame(ranking.sort_index(), geometry=content.layers["areas"].geometry))
    towns["label"] = towns["name"].where(towns.index < _MOST_NAMES, "")
    return {_("By town, with the names of the largest."): score_map(towns, towns, 4, content.run.layer("main_roads"))}


def _own_doubts(rows: pd.DataFrame, total: pd.Series) -> dict[str, list[str]]:
    """Group the areas by the reasons for their doubts, less those that all share with the whole."""
    sentences = [_SENTENCE.split(reason) for reason in (total["trust_reason"], *rows["trust_reason"])]
    common = set(sentences[0]).intersection(*sentences)
    own = rows.assign(reason=[" ".join(one for one in each if one not in common) for each in sentences[1:]])
    return dict(own[(own["trust"] != GOOD) & (own["reason"] != "")].groupby("reason", sort=False)["name"].agg(list))


def _street_maps(content: Content) -> list[tuple[str | None, str]]:
    """Draw the place's streets or, in a country, those of the largest towns, each with its name."""
    if not (towns := content.run.towns):
        return [(None, street_map(content.layers, content.run.path / "overview.tif", height_in=5.5))]
    return [
        (town.manifest["title"], street_map(Content(town, None).layers, town.path / "overview.tif", height_in=4))
        for town in towns[:_MOST_TOWN_MAPS]
    ]


def _scoring(rules: Indicators) -> str:
    """Name the edition of the CPI whose benchmarks the scores have."""

    def benchmarks(own: Indicators) -> dict[str, Any]:
        return own.model_dump(include=_BENCHMARKS)

    if benchmarks(rules) == benchmarks(Indicators()):
        return _("The scores follow the CPI's global edition, as a third-party calculator has it.")
    if benchmarks(rules) == benchmarks(Indicators(street_floor=10, land_range_pct=(0, 30))):
        return _("The scores follow the CPI's edition of 2018, as inferred from UN-Habitat's result for Torreón.")
    return _("The scores have benchmarks that were set for this report, and follow no edition of the CPI.")


def _grouped(sources: pd.DataFrame) -> list[dict[Any, Any]]:
    files = sources.groupby(["role", "date", "licence"], sort=False)["source"].agg(["first", "nunique"])
    return list(files.reset_index().to_dict("records"))
