"""The routes that show the runs of one output folder. A run is named by its id, or as `latest`."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict, cast

import numpy as np
import pandas as pd
import shapely
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi import Path as InPath
from fastapi.responses import FileResponse
from pydantic import FiniteFloat

from flows.dashboard.lookup import Finished, Out, finished_run, view_of
from flows.dashboard.monitor import has_uncounted_work, place_summary, run_summary
from flows.dashboard.places import title_of
from flows.dashboard.repeating import JOB_FILE
from flows.dashboard.view import BY_SOURCE, BY_WIDTH, OVERLAYS, points_of
from roadcore.audit import plots as backdrop
from roadcore.audit.findings import audit_findings, audit_version
from roadcore.errors import InputError
from roadcore.evaluation.diff import compare_runs
from roadcore.geo import WGS84, project_xy
from roadcore.indicators.trust.levels import OUT_OF_DATE, POOR, Sources
from roadcore.indicators.trust.verdicts import quality_flags
from roadcore.reporting.change import ground_numbers, series_numbers
from roadcore.reporting.comparison import comparison_page, places_in, runs_to_compare
from roadcore.reporting.labels import BAND_COLOURS, LAND_KINDS, as_discs, svg_paths
from roadcore.reporting.rendering import as_pdf
from roadcore.reporting.report import release_run, write_report
from roadcore.reporting.summary import data_date, judged_table, leading, readers_table
from roadcore.review.current import current_changes, stored_layer
from roadcore.review.history import read_history
from roadcore.review.locating import Outcome
from roadcore.store import runs
from roadcore.store.layers import layers_in, records
from roadcore.store.runs import Run
from roadcore.text import bare
from roadcore.translation import ENGLISH, N_, _, catalogue_of, ngettext, shipped_languages, speaking, spoken

_DOWNLOADS = (
    "summary.csv",
    "report.html",
    "log.html",
    "indicators.csv",
    "indicators.xlsx",
    "areas.geojson",
    "roads.gpkg",
    "probability.tif",
    "preview.png",
    "manifest.json",
)
router = APIRouter(prefix="/api")
_OUTLINE_DETAIL, _FINEST_M = 20_000, 0.5
"""Outlines are simplified to one part in this many of all the areas' width."""
_MOST_RESULTS, _MOST_LINES = 8, 400
_COORDINATES = re.compile(r"\s*([-+]?\d+(?:\.\d+)?)\s*[,; ]\s*([-+]?\d+(?:\.\d+)?)\s*")
_MARK_M = 8
_RUN_AGAIN = N_("Run again to count it in the published files.")
_MEDIA_TYPES = {
    ".csv": "text/csv",
    ".html": "text/html",
    ".pdf": "application/pdf",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


class Matter(TypedDict):
    """Something to see to. It is dealt with in a `view` or, if that is Monitor, on the page of a `run`."""

    level: Literal["alarm", "warning", "task"]
    title: str
    detail: str
    view: str
    run: str | None


@router.get("/runs")
def list_runs(request: Request, out: Out) -> dict[str, Any]:
    """List the runs, newest first, with what needs attention and what this dashboard may do."""
    latest = None
    with suppress(InputError):  # the list shows which run is damaged
        latest = runs.latest_run(out)
    summaries = [run_summary(run) for run in runs.list_runs(out)]
    return {
        "read_only": request.app.state.read_only,
        "runs_jobs": request.app.state.runs_jobs,
        "attention": list(needing_attention(summaries, latest)),
        "languages": shipped_languages(),
        "folder": out.name,
        "title": title_of(out),
        "places": [child.name for child in places_in(out)],
        "latest": latest and latest.id,
        "runs": summaries,
    }


@router.get("/places")
def places(out: Out) -> list[dict[str, Any]]:
    """List the output folders inside this one, each with its newest run's state and its latest totals."""
    return [place_summary(child) for child in places_in(out)]


@router.get("/runs/{run_id}")
def describe(request: Request, run: Finished) -> dict[str, Any]:
    """Return what the views need to know of a run."""
    return {
        "manifest": run.manifest,
        "place": title_of(run.out),
        "data_date": data_date(run.manifest),
        "bounds": shapely.intersection(
            run.layer("covered").geometry.iloc[0], run.layer("areas").union_all().envelope
        ).bounds,
        "downloads": [name for name in _downloads(request) if (run.path / name).is_file()],
        "colours": {"band": BAND_COLOURS, "source": BY_SOURCE, "width": BY_WIDTH, "land": dict(LAND_KINDS.values())},
        "backdrop": max((file.stat().st_mtime_ns for file in (run.out / backdrop.FOLDER).glob("*.tif")), default=None),
        "layers": sorted(
            layers_in(run.path / "roads.gpkg") & {"street_land", "urban_extent", "open_country", "open_space"}
        ),
    }


def _downloads(request: Request) -> list[str]:
    """The log is for whoever runs the job, and its warnings may name the server's folders."""
    return [name for name in _DOWNLOADS if name != "log.html" or not request.app.state.read_only]


@router.get("/words/{language}")
def words(language: str) -> dict[str, Any]:
    """Return the catalogue of the pages' own words."""
    return {"languages": shipped_languages(), "words": catalogue_of(_shipped_language(language) or ENGLISH)}


@router.post("/runs/{run_id}/release")
def release(run: Finished) -> dict[str, Any]:
    """Publish a held run."""
    with speaking(ENGLISH):  # what a run stores is English
        release_run(run)
    return run_summary(run)


@router.get("/indicators")
def indicators(request: Request, run: str = "latest") -> dict[str, Any]:
    """Return a run's indicators, for each area and for all together. In `shown`, an audit's estimates lead."""
    found = finished_run(request, run)
    names = {"total": "indicators_total", "areas": "indicators"}
    with speaking(ENGLISH):
        tables = {name: judged_table(found, own) for name, own in names.items()}
    total = records(tables["total"].drop(columns="ranked"))[0]
    return {
        "run_id": found.id,
        "attribution": found.manifest["licences"],
        "audited_since": total.get("audit_plots") is not None
        and audit_version(found) != found.manifest["audit_version"],
        "total": total,
        "areas": records(tables["areas"].drop(columns="ranked")),
        "shown": {name: records(readers_table(found, own)) for name, own in names.items()},
    }


@router.get("/trends")
def trends(out: Out, area_id: str = "all") -> list[dict[str, Any]]:
    """Return an area's row in each published run, in the order of the data's dates.

    Rows of the same `ground` were counted on the same ground, and only those may be joined by a line.
    """
    published = tuple(run for run in reversed(runs.list_runs(out)) if run_summary(run)["state"] == "published")
    with speaking(ENGLISH):
        return area_history(published, area_id)


@router.get("/runs/{run_id}/outlines")
def outlines(run: Finished) -> dict[str, Any]:
    """Return the areas as SVG paths, in the order of the indicator rows."""
    shapes = as_discs(run.layer("areas")) if run.towns else run.layer("areas")
    return dict(zip(("paths", "width", "height"), svg_paths(shapes), strict=True))


@router.get("/runs/{run_id}/doubts")
def doubts(run: Finished) -> list[dict[str, Any]]:
    """List the places in doubt, each with the rings of its outline. What an audit has since settled is left out."""
    places, rows = run.layer("doubts"), pd.concat([judged_table(run), judged_table(run, "indicators_total")])
    codes = dict(zip(rows["area_id"], rows["trust_codes"].fillna("").astype(str).str.split(), strict=True))
    reasons = {}
    if sources := run.manifest["trust_sources"]:
        flags = zip(rows["area_id"], quality_flags(rows, Sources(**sources), run.rules.least_coverage), strict=True)
        reasons = {(area_id, flag.code): flag.reason for area_id, own in flags for flag in own}
    return [
        place
        | {"reason": reasons.get((place["area_id"], place["code"]), place["reason"])}
        | {"rings": [points_of(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]}
        for place, shape in zip(records(places), places.geometry, strict=True)
        if place["code"] in codes.get(place["area_id"], ())
    ]


@router.get("/runs/{run_id}/files/{name}")
def download(request: Request, run: Finished, name: str) -> FileResponse:
    """Send one of a run's files."""
    file = run.path / name
    if name not in _downloads(request) or not file.is_file() or file.resolve().parent != run.path.resolve():
        raise HTTPException(404, "There is no such file.")
    return FileResponse(
        file,
        filename=name,
        media_type="text/html" if name.endswith(".html") else None,
        content_disposition_type="inline" if name.endswith(".html") else "attachment",
    )


@router.get("/runs/{run_id}/tiles/{layer}/{zoom}/{x}/{y}")
def tile(
    run: Finished,
    layer: str,
    zoom: Annotated[int, InPath(ge=-12, le=5)],
    x: Annotated[int, InPath(ge=-(2**24), le=2**24)],
    y: Annotated[int, InPath(ge=-(2**24), le=2**24)],
) -> Response:
    """Draw a map tile."""
    if layer not in ("imagery", *OVERLAYS):
        raise HTTPException(404, "There is no such layer.")
    content, media_type = view_of(run).tile(layer, zoom, x, y)
    return Response(content, media_type=media_type, headers={"Cache-Control": "private, max-age=600"})


@router.get("/runs/{run_id}/pick")
def pick(
    run: Finished, x: FiniteFloat, y: FiniteFloat, within_m: Annotated[float, Query(gt=0, le=2000)] = 8
) -> dict[str, Any] | None:
    """Return the details of what lies at a point."""
    return view_of(run).pick(x, y, within_m)


@router.get("/runs/{run_id}/diff/{before_id}")
def diff(request: Request, run: Finished, before_id: str) -> dict[str, Any]:
    """Compare a run with another."""
    difference = compare_runs(finished_run(request, before_id), run)
    lines = [
        {"change": row["change"], "points": points_of(row["geometry"])} for row in difference.streets.to_dict("records")
    ]
    return {"summary": difference.summary, "lines": lines}


def needing_attention(summaries: Sequence[dict[str, Any]], latest: Run | None) -> Iterator[Matter]:
    """Yield what is amiss with the runs since the latest published one, and then what is left to do on that one.

    `summaries` are those of `monitor.run_summary`, newest first. A failure that a later run has made good is not
    listed.
    """
    since = list(takewhile(lambda run: run["state"] != "published", summaries))
    if failed := [run for run in since if run["state"] == "failed"]:
        title = ngettext("A run failed.", "{count} runs failed.", len(failed))
        state = _("The figures are those of an earlier run.") if latest else _("There are no figures yet.")
        detail = str(failed[0].get("message") or "").partition("\n")[0]
        yield _matter("alarm", f"{title} {state}", detail, run=failed[0]["id"])
    if held := [run for run in since if run["state"] == "held"]:
        detail = _("Its figures have moved far from the last run's. Release it if the change is real.")
        yield _matter("warning", _("A run is held"), detail, run=held[0]["id"])
    if latest:
        try:
            yield from _left_to_do(latest, read_history(latest.out).last, audit_version(latest), spoken().tag)
            if (saved := latest.out / JOB_FILE).exists() and saved.stat().st_mtime > _began(latest):
                yield _matter("task", _("The inputs are newer than the latest run"), _(_RUN_AGAIN), run=latest.id)
        except Exception as error:  # a file may be damaged in any way, and no way may blind the monitoring
            yield _matter("alarm", _("A file of the latest run cannot be read"), str(error), run=latest.id)


def _began(run: Run) -> float:
    return datetime.fromisoformat(run.manifest["started"]).timestamp() + 1  # it is cut to the second


@lru_cache(maxsize=16)
def _left_to_do(run: Run, _last_entry: int, _audit: str | None, _language: str) -> list[Matter]:
    """A page asks every few seconds, so the answer is kept until the history or the audit changes."""
    manifest, total, matters = run.manifest, readers_table(run, "indicators_total").iloc[0], []
    if total["trust"] == POOR:
        matters.append(_matter("warning", _("The figures are too poor to quote"), total["trust_reason"], "doubts"))
    if total.get("audit_state") == OUT_OF_DATE:
        notes = " ".join(audit_findings(run).notes)
        matters.append(_matter("warning", _("The audit is out of date"), notes, "audit"))
    if count := manifest["corrections"].get(Outcome.UNMATCHED):
        title = ngettext("{count} correction could not be applied", "{count} corrections could not be applied", count)
        matters.append(_matter("warning", title, _("The map has changed under them. Mend or retire each."), "correct"))
    if has_uncounted_work(run.out):
        matters.append(_matter("task", _("Reviewers' work is newer than the latest run"), _(_RUN_AGAIN), run=run.id))
    if count := int((current_changes(run)["status"] == "open").sum()):
        title = ngettext("{count} proposed change to review", "{count} proposed changes to review", count)
        matters.append(_matter("task", title, "", "review"))
    return matters


def _matter(
    level: Literal["alarm", "warning", "task"], title: str, detail: str, view: str = "monitor", run: str | None = None
) -> Matter:
    return Matter(level=level, title=title, detail=detail, view=view, run=run)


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
    extents = ground_numbers(list(found), area_id)
    numbers = zip(found.values(), extents, series_numbers(list(found), extents), strict=True)
    rows = [row | {"ground": extent, "series": series} for row, extent, series in numbers]
    return sorted(rows, key=lambda row: row["data_date"] or row["started"])


@router.get("/runs/{run_id}/areas")
def areas(run: Finished) -> list[dict[str, Any]]:
    """Return each area that has ground, with the rings of its outline and a place for its name."""
    layer = stored_layer(run, "areas")
    layer = layer[layer.area > 0]
    left, right = layer.total_bounds[::2]
    outlines = layer.simplify(max((right - left) / _OUTLINE_DETAIL, _FINEST_M))
    return [
        {
            "area_id": area.area_id,
            "name": area.name,
            "has_figures": pd.notna(area.street_density),
            "rings": [points_of(ring) for ring in shapely.get_rings(shapely.get_parts(outline))],
            "label_at": points_of(shapely.maximum_inscribed_circle(cast(shapely.MultiPolygon, outline)))[0],
        }
        for area, outline in zip(layer.itertuples(), outlines, strict=True)
    ]


@router.get("/runs/{run_id}/search")
def search(run: Finished, text: Annotated[str, Query(max_length=200)]) -> list[dict[str, Any]]:
    """Return the areas and the streets whose names hold some text, or the place at a latitude and a longitude."""
    if (found := _COORDINATES.fullmatch(text)) and abs(float(found[1])) <= 90 and abs(float(found[2])) <= 180:
        xy = project_xy(np.array([[float(found[2]), float(found[1])]]), WGS84, run.manifest["crs"])
        rings = [points_of(shapely.Point(xy[0]).buffer(_MARK_M, quad_segs=3))] if np.isfinite(xy).all() else []
        return [{"kind": "place", "name": text.strip(), "lines": [ring]} for ring in rings]
    named, wanted = _named(run), bare(text) or text.strip()
    matches = named[named["folded"].str.contains(wanted, regex=False)]
    exact = matches[matches["folded"] == wanted]
    groups = list((exact if len(exact) else matches).groupby(["kind", "name"]))[:_MOST_RESULTS]
    return [
        {
            "kind": kind,
            "name": name,
            "lines": [points_of(line) for line in shapely.get_parts(rows["lines"])[:_MOST_LINES]],
        }
        for (kind, name), rows in groups
    ]


@lru_cache(maxsize=2)
def _named(run: Run) -> pd.DataFrame:
    own_areas, streets = stored_layer(run, "areas"), stored_layer(run, "streets")
    own_areas = own_areas[own_areas.area > 0]
    parts = [
        pd.DataFrame({"kind": "area", "name": own_areas["name"], "lines": own_areas.boundary.to_numpy()}),
        *(
            pd.DataFrame({"kind": "street", "name": streets[key], "lines": streets.geometry.to_numpy()})
            for key in ("name", "ref")
        ),
    ]
    named = pd.concat(parts).dropna(subset="name")
    return named.assign(
        folded=named["name"].map({name: bare(name) or name for name in named["name"].unique()}).astype("str")
    )


def _shipped_language(language: str | None = None) -> str | None:
    """A language may also be a file, which a browser must not name."""
    if language is not None and language not in shipped_languages():
        raise HTTPException(400, f"Choose one of these languages: {', '.join(shipped_languages())}.")
    return language


Language = Annotated[str | None, Depends(_shipped_language)]


@router.get("/runs/{run_id}/report/{name}")
def report(
    run: Finished, name: Literal["summary.csv", "report.html", "report.pdf", "indicators.xlsx"], language: Language
) -> Response:
    """Send the report or the workbook. By default it is in the language of the run's job."""
    with tempfile.TemporaryDirectory() as folder:
        write_report(run, Path(folder), language=language, pdf=name.endswith(".pdf"))
        return _file(name, (Path(folder) / name).read_bytes())


@router.get("/comparison/{name}")
def comparison(out: Out, name: Literal["comparison.html", "comparison.pdf"], language: Language) -> Response:
    """Send the comparison of the places in a folder."""
    with speaking(language or ENGLISH):
        page = comparison_page(runs_to_compare([out]))
    return _file(name, as_pdf(page) if name.endswith(".pdf") else page.encode())


def _file(name: str, content: bytes) -> Response:
    disposition = "inline" if name.endswith(".html") else "attachment"
    headers = {"Content-Disposition": f'{disposition}; filename="{name}"'}
    return Response(content, media_type=_MEDIA_TYPES[Path(name).suffix], headers=headers)
