"""Commands that work on finished runs, and on models."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flows.cli.jobs import Language, PixelSize, Sets
from roadcore.errors import ContractError, InputError

Folder = Annotated[Path, Argument(help="An output folder, for its latest run, or one run's folder.")]
AsPdf = Annotated[bool, Option("--pdf", help="Also write the page as a PDF.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


class Format(StrEnum):
    """What `export` writes."""

    GEOJSON = "geojson"
    GEOPARQUET = "geoparquet"
    GRAPHML = "graphml"
    JOSM = "josm"
    MAPROULETTE = "maproulette"


def _show(figures: dict[str, object], as_json: bool) -> None:
    from flows.cli.display import say, show_table

    if as_json:
        say(json.dumps(figures, indent=2))
    else:
        show_table(["Figure", "Value"], [(name, "" if value is None else value) for name, value in figures.items()], 3)


def validate(folder: Folder) -> None:
    """Check a run's files against the data contracts again."""
    from data_contracts.check import check_run, describe_failures
    from flows.cli.display import say
    from roadcore.store.runs import open_run

    run = open_run(folder)
    verdicts = check_run(run)
    if failures := describe_failures([*verdicts, *(own for town in run.towns for own in check_run(town))]):
        raise ContractError(f"Run {run.id} breaks its contracts.\n{failures}")
    say(f"Run {run.id} passes all {len(verdicts)} rules.")


MaskSets = Annotated[
    list[str] | None, Option("--set", help="What a mask's values mean, such as rasters.ignore_value=255.")
]


def _mask_settings(sets: list[str] | None) -> dict[str, str]:
    from roadcore.config import parse_assignments
    from roadcore.errors import InputError

    values = parse_assignments(sets or [])
    if others := [name for name in values if not name.startswith("rasters.")]:
        raise InputError(f"--set {others[0]} does not apply here. Only the settings under rasters do.")
    return {name.removeprefix("rasters."): value for name, value in values.items()}


def evaluate(
    result: Annotated[Path, Argument(help="A run, a file of lines, or a mask.")],
    reference: Annotated[Path, Option(help="Reference lines, OSM, or a mask.")],
    layer: Annotated[str | None, Option(help="A run's layer: detected (the default) or streets.")] = None,
    label: Annotated[str, Option(help="What a reference mask shows: line or surface.")] = "line",
    within: Annotated[float, Option(min=0.01, help="Metres within which lines match.")] = 4.0,
    pixel_size: PixelSize = None,
    picture: Annotated[
        Path | None, Option("--picture", "--out", help="Write a PNG of matched, missed and false lines.")
    ] = None,
    areas: Annotated[
        str | None, Option(help="Polygons to score within. By default, where the reference has data.")
    ] = None,
    as_json: AsJson = False,
    sets: MaskSets = None,
) -> None:
    """Score a result: completeness, correctness, quality, APLS, IoU, and errors in length and intersections."""
    from roadcore.evaluation.stage import evaluate as score

    figures = score(
        result,
        reference,
        layer=layer,
        label=label,
        within_m=within,
        pixel_size_m=pixel_size,
        picture=picture,
        areas=areas,
        rasters=_mask_settings(sets),
    )
    _show(dict(figures), as_json)


def train(
    data: Annotated[list[Path], Argument(help="Folders with images/ and labels/ or lines/, or one TOML recipe.")],
    out: Annotated[Path, Option(help="The model file to write (.safetensors).")],
    minutes: Annotated[float | None, Option(help="Training time. 20 by default.")] = None,
    steps: Annotated[int | None, Option(help="Stop after this many steps.")] = None,
    start: Annotated[str | None, Option(help="shipped (the default), imagenet, or a model file.")] = None,
    label: Annotated[str | None, Option(help="What the masks show: line (the default) or surface.")] = None,
    pixel_size: PixelSize = None,
    network: Annotated[
        str | None, Option(help="roadnet (the default), cross_section, ring_descriptor or cloud.")
    ] = None,
    device: Annotated[str, Option(help="auto, cpu, cuda, cuda:N or mps.")] = "auto",
    sets: MaskSets = None,
) -> None:
    """Train a model. The same command resumes an interrupted training."""
    from flows.cli.display import progress_bars, say
    from roadcore.config import validated
    from roadcore.segmentation.devices import use_device
    from roadcore.settings import Compute
    from roadcore.training.recipe import load_recipe
    from roadcore.training.recipe import train as follow
    from tasks.engine.memory import collect_garbage_seldom, reuse_freed_memory

    collect_garbage_seldom()
    reuse_freed_memory()
    use_device(validated(Compute, {"device": device}).device)
    recipe = load_recipe(
        data,
        {"minutes": minutes, "steps": steps, "start": start, "network": network},
        {"label": label, "pixel_size_m": pixel_size, "rasters": _mask_settings(sets) or None},
    )
    with progress_bars() as bars:
        done = follow(recipe, out, lambda share, _loss: bars("train", int(1000 * share), 1000))
    say(
        f"Wrote {out} after {done} steps." + f" Use it with: roadcore run --model {out}" * (recipe.network == "roadnet")
    )


def export(
    folder: Folder,
    out: Annotated[Path, Option(help="The file to write or, with no --format, a folder for all formats.")],
    kind: Annotated[
        Format | None, Option("--format", case_sensitive=False, help="By default from the file's suffix.")
    ] = None,
    layer: Annotated[str, Option(help="The layer, for geojson and geoparquet.")] = "streets",
    accepted: Annotated[bool, Option(help="Only the changes that a reviewer accepted.")] = False,
) -> None:
    """Export a run for a GIS, for routing, or for mappers. Nothing is ever uploaded."""
    from flows.cli.display import say, telling_notes
    from roadcore.export.formats import export_run
    from roadcore.store.runs import open_run

    with telling_notes():
        for file in export_run(open_run(folder), out, kind and kind.value, layer=layer, accepted_only=accepted):
            say(f"Wrote {file}")


def diff(
    before: Annotated[Path, Argument(help="The earlier run or, alone, an output folder: its last two are compared.")],
    after: Annotated[Path | None, Argument(help="The later run.", show_default=False)] = None,
    out: Annotated[Path | None, Option(help="A folder for diff.gpkg, compared.gpkg and indicator_changes.csv.")] = None,
    as_json: AsJson = False,
) -> None:
    """Streets gained, lost, moved, widened, reclassed and renamed, and indicator changes, between two runs."""
    from flows.cli.display import show_difference
    from roadcore.evaluation.diff import compare_runs
    from roadcore.store.runs import list_runs, open_run

    runs = (
        [open_run(after), open_run(before)]
        if after
        else [r for r in list_runs(before) if r.status["state"] == "published"]
    )
    if len(runs) < 2:
        raise InputError(f"{before} does not hold two published runs. Give two runs to compare.")
    difference = compare_runs(runs[1], runs[0])
    if out:
        difference.write(out)
    if as_json:
        _show(dict(difference.summary), as_json)
    else:
        show_difference(difference.summary)


def report(
    folder: Folder,
    out: Annotated[Path, Option(help="The folder to write to.")],
    since: Annotated[Path | None, Option(help="A run to show change from.")] = None,
    language: Language = None,
    pdf: AsPdf = False,
) -> None:
    """Write a run's report, workbook and areas layer again, against any earlier run."""
    from flows.cli.display import say
    from roadcore.reporting.report import write_report
    from roadcore.store.runs import open_run

    run = open_run(folder)
    write_report(run, out, since=open_run(since) if since else None, language=language, pdf=pdf)
    say(f"Wrote {'report.pdf, ' * pdf}report.html, log.html, summary.csv, indicators.xlsx and areas.geojson in {out}")


def compare(
    folders: Annotated[list[Path], Argument(help="Output folders, runs, or a folder that holds output folders.")],
    out: Annotated[Path, Option(help="The folder to write to.")] = Path("comparison"),
    all_runs: Annotated[bool, Option("--all-runs", help="Every published run of a folder, not its latest.")] = False,
    language: Language = None,
    pdf: AsPdf = False,
) -> None:
    """Set places and years side by side, in one table and one report."""
    from flows.cli.display import say, show_figures
    from roadcore.reporting.comparison import caveats, comparison_table, runs_to_compare, write_comparison

    runs = runs_to_compare(folders, every_run=all_runs)
    write_comparison(runs, out, language or "en", pdf=pdf)
    table = comparison_table(runs)
    show_figures(table.assign(name=table["place"] + (", " + table["data_date"]).fillna("")))
    for caveat in caveats(runs):
        say(f"Note: {caveat.text} {caveat.advice}".strip())
    say(f"Wrote {'comparison.pdf, ' * pdf}comparison.html and comparison.csv in {out}")


def release(
    folder: Annotated[Path, Argument(help="An output folder.")],
    run_id: Annotated[str | None, Argument(help="By default, the newest held run.")] = None,
) -> None:
    """Publish a run that was held because its figures jumped."""
    from flows.cli.display import say
    from roadcore.reporting.report import release_run
    from roadcore.store import runs

    found = [run for run in runs.list_runs(folder) if (run.id == run_id if run_id else run.status["state"] == "held")]
    if not found:
        raise InputError(f"{folder} has no {f'run {run_id}' if run_id else 'held run'}. Look in {folder / 'runs'}.")
    release_run(found[0])
    say(f"Published {found[0].id}.")


def trace(
    imagery: Annotated[Path, Option(help="An image, or a folder of them.")],
    seeds: Annotated[Path, Option(help="Lines whose vertices are seeds, or points in order with a `road` or `name`.")],
    out: Annotated[Path, Option(help="The file of lines to write.")] = Path("traced.geojson"),
    run: Annotated[Path | None, Option(help="A run whose probability helps.")] = None,
    accept: Annotated[bool, Option(help="Also add the lines to that run's folder as accepted changes.")] = False,
    sets: Sets = None,
) -> None:
    """Trace roads through a few points on each."""
    from flows.cli.display import say, telling_notes
    from roadcore.config import overlaid, parse_assignments, validated
    from roadcore.settings import Settings
    from roadcore.store.runs import open_run
    from roadcore.tracing import trace_file

    if accept and not run:
        raise InputError("--accept needs the run to add the lines to. Give --run.")
    chosen = validated(Settings, overlaid({}, parse_assignments(sets or [])))
    with telling_notes():
        lines = trace_file(imagery, seeds, out, chosen, open_run(run) if run else None, accept=accept)
    say(f"Wrote {len(lines)} lines, {lines['length_m'].sum():,.0f} m, to {out}")


def dashboard(
    folder: Annotated[Path, Argument(help="An output folder, or a folder that holds several.")],
    port: Annotated[int, Option(min=0, max=65535, help="Port to listen on.")] = 8050,
    host: Annotated[str, Option(help="Address to listen on. Any but loopback needs a token.")] = "127.0.0.1",
    token: Annotated[str | None, Option(envvar="ROADCORE_TOKEN", help="A secret that visitors must give.")] = None,
    read_only: Annotated[bool, Option("--read-only", help="Let visitors change nothing and start nothing.")] = False,
    allow_folder: Annotated[list[Path] | None, Option(help="A folder whose files visitors may use.")] = None,
    allow_preset: Annotated[
        list[str] | None, Option(help="naip, openaerialmap or overpass, for visitors to use.")
    ] = None,
    allow_host: Annotated[list[str] | None, Option(help="A host from which visitors may have imagery fetched.")] = None,
    upload_limit_mb: Annotated[float, Option(min=0, help="The most that may be uploaded for one place.")] = 2000,
) -> None:
    """Add and run places, read the indicators, review changes, correct streets and audit plots in a browser."""
    from flows.cli.display import say
    from flows.dashboard.access import Access
    from flows.dashboard.app import serve
    from flows.dashboard.running import job_routers

    def announce(url: str) -> None:
        say(f"The dashboard is at {url} (Ctrl+C stops it)")

    presets = tuple(preset.lower() for preset in allow_preset or ())
    access = Access(tuple(allow_folder or ()), presets, tuple(allow_host or ()), upload_limit_mb)
    serve(folder, host, port, token, announce, read_only=read_only, routers=() if read_only else job_routers(access))


def settings() -> None:
    """Print every setting with its default and its meaning, as a config file."""
    from flows.cli.display import say
    from flows.job import Job
    from roadcore.config import template

    say(template(Job))
