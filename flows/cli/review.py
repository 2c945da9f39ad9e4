"""Commands by which people check a run: reviewing its changes, and auditing its figures."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from flows.cli.jobs import Sets
from flows.cli.tools import AsJson, Folder

if TYPE_CHECKING:
    from roadcore.audit.findings import Findings
    from roadcore.review.history import Status
    from roadcore.settings import Settings
    from roadcore.store.runs import Run

Who = Annotated[str | None, Option(help="The name to record. By default, that of the user who is logged in.")]
Comment = Annotated[str, Option(help="A comment to record.", show_default=False)]
_PRECISION = 0.1


def review(
    folder: Annotated[Path, Argument(help="An output folder.")],
    accept: Annotated[list[str] | None, Option(help="A change id to accept.")] = None,
    reject: Annotated[list[str] | None, Option(help="A change id to reject.")] = None,
    undo: Annotated[list[str] | None, Option(help="A change id to open again.")] = None,
    unsure: Annotated[list[str] | None, Option(help="A change id of which the imagery cannot tell.")] = None,
    take_back: Annotated[list[int] | None, Option(help="The number of an entry in the history to take back.")] = None,
    history: Annotated[
        bool, Option("--history", help="List all that reviewers have done, and not the changes.")
    ] = False,
    who: Who = None,
    comment: Comment = "",
) -> None:
    """List the latest run's changes, and decide on them. Later runs honour the decisions."""
    from flows.cli.display import show_table
    from roadcore.review.current import current_changes, current_outcomes, decide_all
    from roadcore.review.history import Undo, described, read_history, record, signed
    from roadcore.store.runs import open_run

    run, by = open_run(folder), signed(who, comment)
    asked: dict[Status, list[str] | None] = {"accepted": accept, "rejected": reject, "unsure": unsure, "open": undo}
    if statuses := {change: status for status, ids in asked.items() for change in ids or []}:
        decide_all(run, statuses, by)
    if take_back:
        record(run.out, [Undo(of=number) for number in dict.fromkeys(take_back)], by)
    if history or take_back:
        outcomes = current_outcomes(run).set_index("entry")["outcome"]
        rows = [[*row[:5], outcomes.get(row.number, "")] for row in described(read_history(run.out))]
        show_table(["Entry", "When", "Who", "What", "Comment", "In this run"], rows)
        return
    columns = ["change_id", "kind", "status", "confidence", "length_m"]
    show_table(columns, current_changes(run)[columns].to_numpy().tolist(), 2)


def audit(
    folder: Folder,
    plots: Annotated[int | None, Option(help="Draw this many plots, or this many more.")] = None,
    seed: Annotated[int | None, Option(help="The seed of the first draw. 0 by default.")] = None,
    export: Annotated[Path | None, Option(help="Write the unchecked plots and their streets to a .gpkg.")] = None,
    reference: Annotated[str | None, Option(help="Fill in the plots from a file of their true streets.")] = None,
    as_json: AsJson = False,
    who: Who = None,
    comment: Comment = "",
    sets: Sets = None,
    area: Annotated[list[str] | None, Option(help="The id or the name of an area to draw the plots in.")] = None,
    imagery: Annotated[str | None, Option(help="Imagery or a tile link to check against, if the run has none.")] = None,
    take_back: Annotated[
        list[str] | None, Option(help="A plot's number, or a file, whose checks to take back.")
    ] = None,
) -> None:
    """Check a sample of plots, and get figures that are corrected by it, each with a 95% interval."""
    from flows.cli.display import say
    from roadcore.audit.checks import can_be_seen, checks_named, take_back_checks
    from roadcore.audit.findings import audit_findings, findings_by_area
    from roadcore.audit.plots import draw_plots
    from roadcore.audit.reference import export_plots, fill_plots
    from roadcore.config import overlaid, parse_assignments, validated
    from roadcore.errors import InputError
    from roadcore.reporting.report import write_report
    from roadcore.review.history import signed
    from roadcore.settings import Settings
    from roadcore.store.runs import open_run
    from roadcore.text import counted

    if (seed is not None or area) and plots is None:
        raise InputError(f"{'--area' if area else '--seed'} is for drawing plots. Give --plots too.")
    run, by = open_run(folder), signed(who, comment)
    settings = validated(Settings, overlaid({}, parse_assignments(sets or [])))
    with _telling(on_stderr=as_json):
        if plots is not None:
            draw_plots(run, plots, seed, by, area or ())
        if imagery:
            _keep_pictures(run, imagery, settings)
        if take_back:
            take_back_checks(run.out, numbers := checks_named(run, take_back), by)
            say(f"Took back {counted(len(numbers), 'check')}.")
        if reference:
            say(f"Filled in {counted(fill_plots(run, reference, settings.columns, by), 'plot')}.")
            write_report(run, run.out / "reports" / run.id)
            say(f"The report with the estimates is in {run.out / 'reports' / run.id}. Later runs will have them too.")
        if export:
            say(f"Wrote {counted(export_plots(run, export), 'plot')} to {export}. Correct its layer plot_streets, tick")
            say(f"`checked` in its layer plots, and bring it back: roadcore audit {folder} --reference {export}")
    findings = audit_findings(run)
    names = run.table().set_index("area_id")["name"]
    by_area = findings_by_area(run) if len(names) > 1 else {}
    if as_json:
        areas = {"areas": {key: own.as_json() for key, own in by_area.items()}} if by_area else {}
        say(json.dumps(findings.as_json() | areas, indent=2))
        return
    _show_areas({names[key]: own for key, own in by_area.items()})
    _show_findings(findings, folder)
    if any(plot.state == "to check" and not can_be_seen(run, plot) for plot in findings.plots):
        say(f"The run has no imagery to check against. Give some: roadcore audit {folder} --imagery FILE_OR_TILE_LINK")


def _keep_pictures(run: "Run", source: str, settings: "Settings") -> None:
    from flows.cli.display import say
    from roadcore.audit.plots import FOLDER, drawn_plots, keep_pictures
    from roadcore.text import counted
    from tasks.engine.cache import Cache

    if run.manifest["kind"] == "run":
        say("The run has imagery of its own, which the plots are checked against. --imagery is not used.")
        return
    plots = drawn_plots(run)
    kept = keep_pictures(
        run, [plot for plot in plots if not plot.has_sound_check] or plots, source, settings, Cache(run.out)
    )
    say(f"Kept a picture of {counted(kept, 'plot')} in {run.out / FOLDER}. The dashboard shows them.")


def _show_areas(by_name: "dict[str, Findings]") -> None:
    from flows.cli.display import show_table
    from roadcore.indicators.trust.levels import AUDITED
    from roadcore.reporting.labels import label

    def told(own: "Findings") -> list[str]:
        return ["{:.1f} ({:.1f} to {:.1f})".format(*found) if found else "" for found in own.estimates.values()]

    if by_name:
        headings = ["Area", "Plots", *(label(figure).heading for figure in AUDITED)]
        show_table(headings, [[name, len(own.checked), *told(own)] for name, own in by_name.items()])


@contextmanager
def _telling(*, on_stderr: bool) -> Iterator[None]:
    """Print the block's notes. With JSON to come, all that the block says goes to standard error."""
    from flows.cli.display import console, telling_notes

    console.stderr = on_stderr
    try:
        with telling_notes():
            yield
    finally:
        console.stderr = False


def _show_findings(findings: "Findings", folder: Path) -> None:
    from flows.cli.display import say, show_table
    from roadcore.reporting.labels import label

    if not findings.plots:
        say(f"No plots have been drawn in this area. Start with: roadcore audit {folder} --plots 30")
        return
    needed = findings.plots_needed(_PRECISION)
    rows = [
        [
            label(figure).heading,
            findings.counted[figure],
            *(interval or [""] * 3),
            "" if needed[figure] is None else needed[figure],
        ]
        for figure, interval in findings.estimates.items()
    ]
    show_table(["Figure", "Counted", "Estimate", "95% from", "to", f"More plots for ±{_PRECISION:.0%}"], rows, 2)
    say(f"{len(findings.checked)} of {len(findings.plots)} plots are checked. The area has room for {findings.cells}.")
    for note in findings.notes:
        say(f"Note: {note}")
    if any(plot.state in ("to check", "out of date") for plot in findings.plots):
        say(f"Check plots in the dashboard (roadcore dashboard {folder}), or in a GIS (--export plots.gpkg).")
