"""The dashboard's routes over one output folder. A run is named by its id, or as `latest`."""

import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import shapely
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi import Path as InPath
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field, FiniteFloat

from roadcore.changes import review
from roadcore.dashboard.monitor import place_summary, run_summary
from roadcore.dashboard.trends import area_history
from roadcore.dashboard.view import BY_SOURCE, BY_WIDTH, OVERLAYS, RunView, points_of, records
from roadcore.export import SUFFIXES, export_run
from roadcore.metrics.diff import compare_runs
from roadcore.reporting.comparison import places_in
from roadcore.reporting.maps import BAND_COLOURS, svg_paths
from roadcore.reporting.report import release_run
from roadcore.reporting.summary import judged_table, place_name
from roadcore.store import runs
from roadcore.trace.files import trace_roads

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
_view = lru_cache(maxsize=4)(RunView)
router = APIRouter(prefix="/api")


def _out(request: Request) -> Path:
    """Return the output folder: the one being served or, under `/places/<name>/`, that child of it."""
    served = Path(request.app.state.out)
    if "place" not in request.path_params:
        return served
    for child in places_in(served):
        if child.name == request.path_params["place"] and child.resolve().is_relative_to(served):
            return child
    raise HTTPException(404, "There is no such place.")


def _find(out: Path, run_id: str) -> runs.Run:
    found = (
        runs.latest_run(out)
        if run_id == "latest"
        else next((run for run in runs.list_runs(out) if run.id == run_id), None)
    )
    if found is None or not found.path.resolve().is_relative_to(out.resolve()):
        raise HTTPException(404, "There is no such run.")
    return found


def _run(request: Request, run_id: str) -> runs.Run:
    run = _find(_out(request), run_id)
    if not run.manifest.get("contracts"):
        raise HTTPException(404, "This run has no results.")
    return run


Out = Annotated[Path, Depends(_out)]
Finished = Annotated[runs.Run, Depends(_run)]


class Verdict(BaseModel):
    """A reviewer's word on a change."""

    status: Literal["accepted", "rejected", "open"]


class Seeds(BaseModel):
    """Points on a road, in the run's CRS. With `accept`, the traced line is stored."""

    points: list[tuple[FiniteFloat, FiniteFloat]] = Field(min_length=2, max_length=100)
    accept: bool = False


@router.get("/runs")
def list_runs(out: Out) -> dict[str, Any]:
    """List the runs, newest first."""
    latest = runs.latest_run(out)
    return {
        "folder": out.name,
        "places": [child.name for child in places_in(out)],
        "latest": latest and latest.id,
        "runs": [run_summary(run) for run in runs.list_runs(out)],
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
        "colours": {"band": BAND_COLOURS, "source": BY_SOURCE, "width": BY_WIDTH},
    }


@router.post("/runs/{run_id}/release")
def release(run: Finished) -> dict[str, Any]:
    """Publish a held run."""
    release_run(run)
    return run_summary(run)


@router.get("/indicators")
def indicators(request: Request, run: str = "latest") -> dict[str, Any]:
    """Return a run's indicators, for each area and for all together."""
    found = _run(request, run)
    total = records(judged_table(found, "indicators_total").drop(columns="ranked"))[0]
    return {
        "run_id": found.id,
        "attribution": found.manifest["licences"],
        "total": total,
        "areas": records(judged_table(found).drop(columns="ranked")),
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


@router.get("/runs/{run_id}/files/{name}")
def download(run: Finished, name: str) -> FileResponse:
    """Send one of a run's files."""
    file = run.path / name
    if name not in _DOWNLOADS or not file.is_file() or file.resolve().parent != run.path.resolve():
        raise HTTPException(404, "There is no such file.")
    return FileResponse(
        file, filename=name, content_disposition_type="inline" if name == "report.html" else "attachment"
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
    content, media_type = _view(run).tile(layer, zoom, x, y)
    return Response(content, media_type=media_type, headers={"Cache-Control": "private, max-age=600"})


@router.get("/runs/{run_id}/pick")
def pick(
    run: Finished, x: FiniteFloat, y: FiniteFloat, within_m: Annotated[float, Query(gt=0, le=2000)] = 8
) -> dict[str, Any] | None:
    """Return the details of what lies at a point."""
    return _view(run).pick(x, y, within_m)


@router.get("/runs/{run_id}/diff/{before_id}")
def diff(request: Request, run: Finished, before_id: str) -> dict[str, Any]:
    """Compare a run with another."""
    difference = compare_runs(_run(request, before_id), run)
    lines = [{"change": row.change, "points": points_of(row.geometry)} for row in difference.streets.itertuples()]
    return {"summary": difference.summary, "lines": lines}


@router.get("/runs/{run_id}/changes")
def changes(run: Finished) -> list[dict[str, Any]]:
    """List the proposed changes, best first."""
    found = review.current_changes(run)
    return [row | {"points": points_of(line)} for row, line in zip(records(found), found.geometry, strict=True)]


@router.post("/runs/{run_id}/changes/{change_id}")
def decide(run: Finished, change_id: str, verdict: Verdict) -> Verdict:
    """Accept or reject a change, or open it again."""
    review.decide(run, change_id, verdict.status)
    return verdict


@router.get("/runs/{run_id}/export/{kind}")
def export(run: Finished, kind: Literal["geojson", "josm", "maproulette"]) -> Response:
    """Send the accepted changes."""
    with tempfile.TemporaryDirectory() as folder:
        (file,) = export_run(run, Path(folder) / f"accepted{SUFFIXES[kind]}", kind, layer="changes", accepted_only=True)
        headers = {"Content-Disposition": f'attachment; filename="{file.name}"'}
        return Response(file.read_bytes(), media_type="application/octet-stream", headers=headers)


@router.post("/runs/{run_id}/trace")
def trace(run: Finished, seeds: Seeds) -> dict[str, Any]:
    """Trace a road through some points."""
    view = _view(run)
    road = trace_roads(view.scene(), [np.array(seeds.points)], run).iloc[0]
    stored = review.accept_traced(run, road.geometry, view.crs, road["width_m"]) if seeds.accept else None
    return {
        "points": points_of(road.geometry),
        "width_m": road["width_m"],
        "length_m": road["length_m"],
        "change_id": stored,
    }
