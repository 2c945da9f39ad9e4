"""The CPI report: one HTML file that opens offline and prints, a workbook, and the areas as a layer."""

import string
from pathlib import Path, PurePath
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.export.tables import write_geojson
from roadcore.indicators.scores import with_scores
from roadcore.indicators.table import width_classes
from roadcore.indicators.trust.levels import GOOD, POOR
from roadcore.indicators.trust.verdicts import shown_trust, stated_trust
from roadcore.metrics.diff import indicator_changes
from roadcore.reporting.figures import land_map, score_map, street_map
from roadcore.reporting.headline import leading
from roadcore.reporting.labels import LABELS, label
from roadcore.reporting.maps import BAND_COLOURS
from roadcore.reporting.pages import render
from roadcore.reporting.summary import (
    data_date,
    estimates_of,
    in_rank_order,
    judged_table,
    place_name,
    with_rank,
    written_summary,
)
from roadcore.reporting.workbook import write_workbook
from roadcore.settings import Indicators
from roadcore.store import runs
from roadcore.store.files import replacing, write_atomic
from roadcore.store.layers import has_layer
from roadcore.store.runs import Run

_LATER_LAYERS = ("street_land", "city_blocks", "urban_extent")
_MOST_NAMES, _MOST_NUMBERS = 14, 80
"""A map of up to so many areas labels them by name, or else by their number in the ranking."""


def write_report(run: Run, previous: Run | None, folder: Path, *, released: str | None = None) -> None:
    """Write report.html, indicators.xlsx and areas.geojson. `previous` is the run to show change from.

    `released` is when a held run was released, if its status does not say so yet.
    """
    manifest, counted, counted_total = run.manifest, judged_table(run), judged_table(run, "indicators_total")
    table, total = leading(run, counted), leading(run, counted_total)
    settings = Indicators(**manifest["settings"]["indicators"])
    layers = {name: run.layer(name) for name in ("areas", "grid", "streets", "covered")}
    layers |= {name: run.layer(name) for name in _LATER_LAYERS if has_layer(run.path / "roads.gpkg", name)}
    by_source, contracts = run.table("indicators_by_source"), pd.DataFrame(manifest["contracts"])
    changes = indicator_changes(previous, run) if previous else pd.DataFrame()
    sources, ranking = _sources(manifest), _with_keys(in_rank_order(table))
    with_data = ranking[ranking["street_density"].notna()]
    place, summary = place_name(run), written_summary(total.iloc[0], table)
    standing = _standing(contracts, released or run.status.get("released"))
    unreliable = {*table.loc[table["trust"] == POOR, "area_id"], *total.loc[total["trust"] == POOR, "area_id"]}

    page = render(
        "report.html",
        place=place,
        as_of=data_date(manifest),
        standing=standing,
        summary=summary,
        manifest=manifest,
        settings=settings,
        total=total.iloc[0],
        estimates=_with_scores(estimates_of(total.iloc[0]), settings),
        corrected_km=_corrected_km(layers["streets"]),
        rows=with_data.to_dict("records"),
        without_data=ranking["name"].drop(with_data.index).tolist(),
        with_lanes=_with_lanes(pd.concat([counted_total, counted]) if len(with_data) > 1 else counted_total),
        witnesses=_witnesses(counted_total.iloc[0]),
        doubts=with_data[with_data["trust"] != GOOD].groupby("trust_reason", sort=False)["name"].agg(list).to_dict(),
        maps=_score_maps(layers, ranking, settings),
        street_map=street_map(layers, run.path / "overview.tif", height_in=6.5),
        land_map=land_map(layers, height_in=5.5) if "street_land" in layers else None,
        land_bases=_land_bases(layers),
        urban_extent=layers["urban_extent"]["source"].iloc[0] if "urban_extent" in layers else None,
        colours=BAND_COLOURS,
        networks=by_source.groupby("network", sort=False).tail(1).to_dict("records"),
        counted_km=counted_total["street_km"].iloc[0],
        corrections=manifest.get("corrections", {}),
        classes=[(low, high, total[name].iloc[0]) for name, low, high in width_classes(settings)],
        previous=previous and previous.manifest,
        changes=[row for row in changes.to_dict("records") if row["area_id"] not in unreliable],
        sources=_grouped(sources),
        suites=contracts.groupby("suite", sort=False)["passed"].agg(["sum", "count"]).to_dict("index"),
        failures=contracts[~contracts["passed"]].to_dict("records"),
    )
    write_atomic(folder / "report.html", page)

    credit = "; ".join(manifest["licences"])
    with replacing(folder / "areas.geojson") as scratch:
        audited = counted.filter(regex="estimate|audit|trust") if "audit_plots" in counted else {}
        write_geojson(scratch, layers["areas"].assign(**audited), credit)
    overview = [
        ("Place", place),
        ("Data as of", data_date(manifest) or "not stated"),
        *(("Summary", sentence) for sentence in summary),
        ("Trust", total["trust"].iloc[0]),
        ("Why", total["trust_reason"].iloc[0]),
        *(("Advice", advice) for advice in total["trust_advice"].dropna()),
        *(("Warning", text) for text in [*filter(None, [standing]), *manifest["warnings"]]),
        ("Run", run.id),
        ("Credit", credit),
    ]
    notes = [("Run", run.id, ""), ("Credit", credit, "")]
    notes += [
        (name, label(name).meaning, label(name).heading)
        for name in dict.fromkeys([*LABELS, *counted])
        if name != "ranked"
    ]
    sheets = {
        "Summary": pd.DataFrame(overview, columns=["Item", "Text"]),
        "Ranking": _for_reading(pd.concat([ranking, total])),
        "Areas": with_rank(counted).drop(columns="ranked"),
        "All areas": counted_total.drop(columns="ranked"),
        "By source": by_source,
        "Grid": pd.DataFrame(layers["grid"].drop(columns="geometry")),
        "Change": changes,
        "Sources": sources,
        "Contracts": contracts.assign(rows=contracts["rows"].str.join("; ")),
        "Notes": pd.DataFrame(notes, columns=["item", "meaning", "heading"]),
    }
    with replacing(folder / "indicators.xlsx") as scratch:
        write_workbook(scratch, {name: sheet for name, sheet in sheets.items() if len(sheet)})


def release_run(run: Run) -> None:
    """Publish a run that was held for drift, after writing its report again to say so."""
    if run.status.get("state") == "held":
        write_report(run, run.previous, run.path, released=runs.now())
    runs.release(run)


def _standing(contracts: pd.DataFrame, released: str | None) -> str | None:
    """Say how a run stands with its contracts, unless it simply met them."""
    broken = contracts[~contracts["passed"]]
    if broken.empty:
        return None
    if (broken["suite"] != "drift").any():
        return "This run did not meet all its data contracts, and was not published. See the last section."
    if released:
        return (
            "This run was held because its figures had moved far from the last run's. "
            f"It was released on {released[:10]}, and met every other contract."
        )
    return "This run is held, because its figures have moved far from the last run's. It has not been published."


def _with_scores(estimates: list[dict[str, Any]], settings: Indicators) -> list[dict[str, Any]]:
    """Name an audit's estimates, and add a row for the urban form score that they give."""
    if not estimates:
        return []
    figures = pd.DataFrame(estimates).set_index("figure")[["counted", "estimate"]].T
    scores = with_scores(figures, settings, unscored=np.zeros(len(figures), bool))["urban_form_score"]
    rows = [row | {"name": label(row["figure"]).heading} for row in estimates]
    return [*rows, {"name": "Urban form score", **scores.to_dict()}]


def _witnesses(total: pd.Series) -> list[dict[str, Any]]:
    """Return a row for each density that the imagery was set against, with how far the two agree."""
    return [
        {
            "name": label(f"{thing}_density").heading,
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
    """Return the rows that have a second count. Those of an earlier release have none."""
    has_one = rows.reindex(columns=["street_density_with_lanes"]).notna().any(axis=1)
    return list(rows[has_one.to_numpy()].to_dict("records"))


def _land_bases(layers: dict[str, gpd.GeoDataFrame]) -> dict[str, float]:
    """Return the share of the counted street length whose land rests on each source.

    An earlier release does not say.
    """
    streets = layers["streets"]
    if "right_of_way_source" not in streets:
        return {}
    ground = layers["areas"].make_valid().union_all() & layers["covered"].geometry.iloc[0]
    shapely.prepare(ground)
    inside = streets[shapely.intersects(ground, streets.centroid.to_numpy())]
    length_m = inside.length.groupby(inside["right_of_way_source"]).sum().sort_values(ascending=False)
    return dict(length_m / length_m.sum())


def _corrected_km(streets: gpd.GeoDataFrame) -> float:
    return float(streets.length[streets.reindex(columns=["corrected"])["corrected"].notna()].sum() / 1000)


def _with_keys(ranking: pd.DataFrame) -> pd.DataFrame:
    """Add the `key` by which a map points to a row: its rank or, for the first rows that have none, a letter."""
    letters = iter(string.ascii_uppercase)
    keys = pd.Series([next(letters, "") if pd.isna(rank) else f"{rank:.0f}" for rank in ranking["rank"]], ranking.index)
    return ranking.assign(key=keys.where(ranking["street_density"].notna(), ""))


def _score_maps(layers: dict[str, gpd.GeoDataFrame], ranking: pd.DataFrame, settings: Indicators) -> dict[str, str]:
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
        maps["By area." + " Labels are the first column of the ranking." * (not by_name)] = score_map(areas, areas, 3.9)
    grid = stated_trust(layers["grid"], settings.least_coverage)
    if len(grid) > 1 and grid["ranked"].any():
        maps["On a regular grid."] = score_map(grid, areas, 3.9)
    return maps


def _for_reading(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows under plain headings, the verdict first, with no street score for those that are not ranked."""
    columns = [name for name in LABELS if name in rows and name != "area_id"] + list(rows.filter(like="km_width"))
    hidden = ["band", "urban_form_score", "intersection_density_score", "street_density_score", "land_allocated_score"]
    rows = rows.reset_index(drop=True)
    rows = rows.assign(**{name: rows[name].where(rows["ranked"]) for name in hidden}, trust=shown_trust(rows))
    return rows[columns].rename(columns=lambda name: label(name).heading)


def _sources(manifest: dict[str, Any]) -> pd.DataFrame:
    """List the inputs by file name alone: the report is sent on, and the sender's folders are nobody's business."""
    table = pd.DataFrame(manifest["inputs"]).reindex(columns=["role", "source", "date", "licence", "sha256"])
    names = [text if "://" in text else PurePath(text).name for text in table["source"]]
    return table.assign(source=names).astype("str").fillna("")


def _grouped(sources: pd.DataFrame) -> list[dict[Any, Any]]:
    files = sources.groupby(["role", "date", "licence"], sort=False)["source"].agg(["first", "nunique"])
    return list(files.reset_index().to_dict("records"))
