"""Tasks that judge a run, report on it and publish it."""

from pathlib import Path

from data_contracts import check
from data_contracts.drift import why_not_comparable
from roadcore.audit.tables import store_estimates
from roadcore.errors import ContractError
from roadcore.reporting.report import write_report
from roadcore.settings import Publishing
from roadcore.store import runs
from roadcore.store.runs import Run
from tasks.definition import task
from tasks.progress import current_progress
from tasks.pruning import prune_cache
from tasks.serverless import serverless


@task("apply audit")
def apply_audit(run: Run) -> Run:
    """Set the estimates of the output folder's audit, if it has one, beside the run's counts."""
    store_estimates(run)
    return run


@task("validate")
def validate(run: Run, settings: Publishing) -> Run:
    """Check the run's files against the contracts and, if they pass, its figures against the latest run's."""
    previous = runs.latest_run(run.out)
    verdicts = check.check_run(run)
    warnings = run.manifest["warnings"]
    if previous and settings.drift and all(verdict["passed"] for verdict in verdicts):
        if reason := why_not_comparable(run, previous):
            warnings.append(f"The figures were not checked for a jump since the last run, as {reason}.")
        else:
            verdicts += check.check_drift(run, previous, settings.drift)
    previous_id = previous.id if previous else None
    runs.write_manifest(
        run, run.manifest | {"previous_run_id": previous_id, "contracts": verdicts, "warnings": warnings}
    )
    return run


@task("report")
def report(run: Run, folder: Path) -> Run:
    """Write the report, the workbook and the areas layer, and put the tables on the flow run's page in Prefect."""
    write_report(run, folder)
    if not serverless.get():
        from tasks.prefect_pages import show_in_prefect

        show_in_prefect(run)
    return run


@task("publish")
def publish(run: Run, settings: Publishing) -> Run:
    """Make the run the latest if it met its contracts, hold it if only its drift is at fault, and tidy the folder."""
    runs.write_manifest(run, run.manifest | {"stages": current_progress().stages()})
    broken = [verdict for verdict in run.manifest["contracts"] if not verdict["passed"]]
    held = bool(broken) and all(verdict["suite"] == "drift" for verdict in broken)
    if held:
        runs.update_status(run, state="held")
    elif not broken:
        runs.publish(run)
    runs.prune_runs(run.out, settings.keep_runs)
    prune_cache(run, settings)
    if broken:
        advice = f"\nIf the change is real: roadcore release {run.out} {run.id}" if held else ""
        raise ContractError(
            f"Run {run.id} {'is held' if held else 'broke its contracts'}, and `latest` is as it was. "
            f"It is kept in {run.path}.\n{check.describe_failures(broken)}{advice}"
        )
    return run
