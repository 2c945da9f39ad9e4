"""The routes of the audit."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import shapely
from fastapi import APIRouter, Query, Response
from pydantic import Field

from flows.dashboard.lookup import Finished, Out, Writing
from flows.dashboard.view import points_of
from roadcore.audit.audits import STORE
from roadcore.audit.checks import can_be_seen, check_again, confirm_plot, recorded_streets, take_back_checks
from roadcore.audit.estimates import estimates_from
from roadcore.audit.findings import audit_findings, findings_by_area
from roadcore.audit.plots import Plot, current_plots, draw_plots, plot_name
from roadcore.audit.reference import export_plots
from roadcore.review.current import stored_layer
from roadcore.store.runs import Run

router = APIRouter(prefix="/api")
_MOST_STEPS = 30


class PlotRequest(Writing):
    """How many plots to add."""

    plots: int = Field(ge=1, le=1000)
    areas: list[str] = Field([], max_length=100)
    """The ids of the areas to add so many to. With none, they are spread over all the ground."""


class NamingCheck(Writing):
    """The number of a check."""

    of: int


class Checking(Writing):
    """A reviewer's word on a plot. `seen_checks` is how many checks the audit had when they last saw it."""

    can_tell: bool = True
    widths_too: bool = False
    seen_checks: int | None = Field(None, ge=0)


@router.get("/runs/{run_id}/audit")
def audit(run: Finished, precision: Annotated[float, Query(gt=0, le=1)] = 0.1) -> dict[str, Any]:
    """Return the plots, the estimates, and the `steps` by which the estimates came to be what they are."""
    stored, findings = STORE.read(run.out), audit_findings(run)
    counts = list(range(len(findings.checked), 0, -(len(findings.checked) // _MOST_STEPS + 1)))[::-1]
    steps = [(count, estimates_from(run, findings.checked[:count])) for count in counts]
    return findings.as_json() | {
        "seen_checks": len(stored.checks),
        "room": findings.cells - len(findings.plots),
        "plots": [_described(run, plot) for plot in findings.plots],
        "areas": {key: own.as_json() for key, own in findings_by_area(run).items()} if len(run.table()) > 1 else {},
        "needed": findings.plots_needed(precision),
        "steps": [{"plots": count} | estimates for count, estimates in steps if all(estimates.values())],
    }


def _described(run: Run, plot: Plot) -> dict[str, Any]:
    check = plot.check and plot.check.model_dump(include={"who", "at", "comment", "file"})
    rings = [points_of(ring) for ring in shapely.get_rings(shapely.get_parts(plot.shape))]
    about = {"number": plot.number, "name": plot_name(plot.place), "state": plot.state, "why": plot.outdated_by}
    areas = stored_layer(run, "areas")
    inside = areas["name"][areas.intersects(plot.shape.representative_point())].tolist()
    return about | {"check": check, "rings": rings, "areas": inside, "can_be_seen": can_be_seen(run, plot)}


@router.get("/runs/{run_id}/audit/plots/{number}/lines")
def recorded_lines(run: Finished, number: int) -> list[list[list[float]]]:
    """Return the streets that a plot's check recorded."""
    checks = (plot.check for plot in current_plots(run) if plot.number == number and plot.check)
    return [points_of(line) for own in checks for line in recorded_streets(own, run.manifest["crs"]).geometry]


@router.post("/runs/{run_id}/audit/plots")
def draw(run: Finished, asked: PlotRequest) -> dict[str, int]:
    """Draw more plots."""
    draw_plots(run, asked.plots, by=asked.by, areas=asked.areas)
    return {"plots": STORE.read(run.out).draws[-1].plots}


@router.post("/runs/{run_id}/audit/plots/{number}")
def check(run: Finished, number: int, word: Checking) -> dict[str, int]:
    """Record that the network is now right on a plot, or that nobody can tell."""
    seen = None if word.seen is None or word.seen_checks is None else (word.seen, word.seen_checks)
    made = confirm_plot(run, number, can_tell=word.can_tell, widths_too=word.widths_too, by=word.by, seen=seen)
    return {"plot": number, "check": made}


@router.post("/audit/undo")
def undo(out: Out, asked: NamingCheck) -> dict[str, int]:
    """Take a check back. The plot's earlier check, if it has one, holds again."""
    take_back_checks(out, [asked.of], asked.by)
    return {"of": asked.of}


@router.post("/audit/redo")
def redo(out: Out, asked: NamingCheck) -> dict[str, int]:
    """Make a check that was taken back again."""
    return {"check": check_again(out, asked.of, asked.by)}


@router.get("/runs/{run_id}/audit/plots.gpkg")
def plots_for_a_gis(run: Finished) -> Response:
    """Send the plots that are still to be checked, with their streets."""
    with tempfile.TemporaryDirectory() as folder:
        export_plots(run, file := Path(folder) / "plots.gpkg")
        headers = {"Content-Disposition": f'attachment; filename="{file.name}"'}
        return Response(file.read_bytes(), media_type="application/geopackage+sqlite3", headers=headers)
