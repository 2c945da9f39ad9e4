"""The routes that show the runs of one output folder. A run is named by its id, or as `latest`."""

from contextlib import suppress
from typing import Annotated, Any

import pandas as pd
import shapely
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi import Path as InPath
from fastapi.responses import FileResponse
from pydantic import FiniteFloat

from roadcore.audit import backdrop
from roadcore.audit.tables import audit_version
from roadcore.dashboard.attention import needing_attention
from roadcore.dashboard.lookup import Finished, Out, finished_run, view_of
from roadcore.dashboard.monitor import place_summary, run_summary
from roadcore.dashboard.trends import area_history
from roadcore.dashboard.view import BY_SOURCE, BY_WIDTH, OVERLAYS, points_of
from roadcore.errors import InputError
from roadcore.metrics.diff import compare_runs
from roadcore.reporting.comparison import places_in
from roadcore.reporting.headline import leading
from roadcore.reporting.maps import BAND_COLOURS, LAND_KINDS, svg_paths
from roadcore.reporting.report import release_run
from roadcore.reporting.summary import judged_table, place_name
from roadcore.store import runs
from roadcore.store.layers import layers_in
from roadcore.store.sheets import records
from roadcore.translation import shipped_languages

_DOWNLOADS = (
    "report.html",
    "indicators.csv",
    "indicators.xlsx",
    "areas.geojson",
    "roads.gpkg",
    "probability.tif",
    "preview.png",
    "manifest.json",
)
router = APIRouter(prefix="/api")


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
        "places": [child.name for child in places_in(out)],
        "latest": latest and latest.id,
        "runs": summaries,
    }


@router.get("/places")
def places(out: Out) -> list[dict[str, Any]]:
    """List the output folders inside this one, each with its newest run's state and its latest totals."""
    return [place_summary(child) for child in places_in(out)]


@router.get("/runs/{run_id}")
def describe(run: Finished) -> dict[str, Any]:
    """Return what the views need to know of a run."""
    return {
        "manifest": run.manifest,
        "place": place_name(run),
        "bounds": shapely.intersection(
            run.layer("covered").geometry.iloc[0], run.layer("areas").union_all().envelope
        ).bounds,
        "downloads": [name for name in _DOWNLOADS if (run.path / name).is_file()],
        "colours": {"band": BAND_COLOURS, "source": BY_SOURCE, "width": BY_WIDTH, "land": dict(LAND_KINDS.values())},
        "backdrop": max((file.stat().st_mtime_ns for file in (run.out / backdrop.FOLDER).glob("*.tif")), default=None),
        "layers": sorted(layers_in(run.path / "roads.gpkg") & {"street_land", "urban_extent"}),
    }


@router.post("/runs/{run_id}/release")
def release(run: Finished) -> dict[str, Any]:
    """Publish a held run."""
    release_run(run)
    return run_summary(run)


@router.get("/indicators")
def indicators(request: Request, run: str = "latest") -> dict[str, Any]:
    """Return a run's indicators, for each area and for all together. In `shown`, an audit's estimates lead."""
    found = finished_run(request, run)
    tables = {"total": judged_table(found, "indicators_total"), "areas": judged_table(found)}
    total = records(tables["total"].drop(columns="ranked"))[0]
    return {
        "run_id": found.id,
        "attribution": found.manifest["licences"],
        "audited_since": total.get("audit_plots") is not None
        and audit_version(found) != found.manifest["audit_version"],
        "total": total,
        "areas": records(tables["areas"].drop(columns="ranked")),
        "shown": {name: records(leading(found, table)) for name, table in tables.items()},
    }


@router.get("/trends")
def trends(out: Out, area_id: str = "all") -> list[dict[str, Any]]:
    """Return an area's row in each published run, in the order of the data's dates.

    Rows of the same `ground` were counted on the same ground, and only those may be joined by a line.
    """
    published = tuple(run for run in reversed(runs.list_runs(out)) if run_summary(run)["state"] == "published")
    return area_history(published, area_id)


@router.get("/runs/{run_id}/outlines")
def outlines(run: Finished) -> dict[str, Any]:
    """Return the areas as SVG paths, in the order of the indicator rows."""
    return dict(zip(("paths", "width", "height"), svg_paths(run.layer("areas")), strict=True))


@router.get("/runs/{run_id}/doubts")
def doubts(run: Finished) -> list[dict[str, Any]]:
    """List the places in doubt, each with the rings of its outline. What an audit has since settled is left out."""
    places, rows = run.layer("doubts"), pd.concat([judged_table(run), judged_table(run, "indicators_total")])
    codes = dict(zip(rows["area_id"], rows["trust_codes"].fillna("").astype(str).str.split(), strict=True))
    return [
        place | {"rings": [points_of(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]}
        for place, shape in zip(records(places), places.geometry, strict=True)
        if place["code"] in codes.get(place["area_id"], ())
    ]


@router.get("/runs/{run_id}/files/{name}")
def download(run: Finished, name: str) -> FileResponse:
    """Send one of a run's files."""
    file = run.path / name
    if name not in _DOWNLOADS or not file.is_file() or file.resolve().parent != run.path.resolve():
        raise HTTPException(404, "There is no such file.")
    return FileResponse(
        file,
        filename=name,
        media_type="text/html" if name == "report.html" else None,
        content_disposition_type="inline" if name == "report.html" else "attachment",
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
