"""What the command line shows. Users' text is never read as markup."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    Task,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table
from rich.text import Text

from roadcore.errors import RoadcoreError
from roadcore.notes import WARNING, Note, collecting

if TYPE_CHECKING:
    import pandas as pd

    from roadcore.store.runs import Run

console = Console(markup=False, highlight=False, emoji=False)
_SHOWN = {
    "name": "Area", "coverage": "Cover", "street_km": "km", "street_density": "km/km²",
    "intersection_density": "Int./km²", "land_allocated_pct": "Land %", "urban_form_score": "Score", "trust": "Trust",
}  # fmt: skip
_MOST_ROWS = 30
_DIFFERENCES = {
    "before": "Earlier run",
    "after": "Later run",
    "compared_km2": "Ground that both cover, km²",
    "gained_km": "Streets gained, km",
    "lost_km": "Streets lost, km",
    "widened_km": "Streets widened, km",
    "narrowed_km": "Streets narrowed, km",
    "reclassed_km": "Streets reclassed, km",
    "renamed_km": "Streets renamed, km",
    "moved_km": "Streets moved, km",
    "changed_pct": "Streets that changed in more than class or name, %",
}


def say(text: str) -> None:
    """Print a line, unwrapped so that paths can be copied."""
    console.print(text, soft_wrap=True)


def _say_understood(role: str, text: str) -> None:
    say(f"Read {role.replace('_', ' ')}: {text}")


@contextmanager
def telling_notes() -> Iterator[None]:
    """Print the notes that are made in the block, also if it fails: how inputs were understood, and then warnings."""
    with collecting() as notes:
        try:
            yield
        finally:
            for note in sorted(dict.fromkeys(notes), key=lambda note: note.topic == WARNING):
                if note.topic in (WARNING, "download"):
                    say(f"{'Note' if note.topic == WARNING else 'Download'}: {note.text}")
                else:
                    _say_understood(*note)


class Understanding:
    """Says how each input was read as soon as it has been, unless the folder's latest run read it in the same way."""

    def __init__(self, out: Path) -> None:
        from roadcore.store.runs import latest_run

        self._said: set[Note] = set()
        self._as_before: set[Note] = set()
        self._has_said_as_before = False
        with suppress(RoadcoreError):  # the run itself says what is wrong with a damaged folder
            notes = latest.manifest["understood"] if (latest := latest_run(out)) else []
            self._as_before = {Note(note["role"], note["text"]) for note in notes}

    def __call__(self, note: Note) -> None:
        if note.topic == WARNING or note in self._said:
            return
        self._said.add(note)
        if note not in self._as_before:
            _say_understood(*note)
        elif not self._has_said_as_before:
            say("What is read just as in the last run is not repeated. The report's appendix has all of it.")
            self._has_said_as_before = True


class _TimeLeft(ProgressColumn):
    """How many of a step's blocks are done, and how long the rest will take at that pace."""

    def render(self, task: Task) -> Text:
        if task.finished or not task.total or task.total <= 1:
            return Text()
        done = f"{task.completed:.0f} of {task.total:.0f}"
        if not task.completed:
            return Text(done)
        seconds = (task.elapsed or 0) * (task.total / task.completed - 1)
        return Text(f"{done}, {timedelta(seconds=round(seconds))} left")


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar for each stage on a terminal, and a line for each elsewhere."""
    errors = Console(stderr=True, markup=False, highlight=False)
    columns = (
        SpinnerColumn(finished_text="✓"),
        TextColumn("{task.description}"),
        BarColumn(),
        TimeElapsedColumn(),
        _TimeLeft(),
    )
    bars: dict[str, TaskID] = {}
    with Progress(
        *columns, console=errors, redirect_stdout=console.is_terminal, disable=not errors.is_terminal
    ) as progress:

        def update(name: str, done: int, parts: int) -> None:
            if name not in bars:
                bars[name] = progress.add_task(name, total=None)
                if not errors.is_terminal:
                    errors.print(f"{name} ...")
            elif not done:  # a stage or a step that runs again
                progress.reset(bars[name])
            progress.update(bars[name], completed=done, total=parts if done or parts > 1 else None)

        yield update


def show_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 1) -> None:
    """Print a table."""
    table = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for row in rows:
        for column, cell in zip(table.columns, row, strict=True):
            column.overflow = "fold"
            if isinstance(cell, int | float) and not math.isnan(cell):
                column.justify = "right"
        table.add_row(
            *(("" if math.isnan(c) else f"{c:,.{decimals}f}") if isinstance(c, float) else str(c) for c in row)
        )
    console.print(table)


def show_figures(rows: "pd.DataFrame") -> None:
    """Print judged rows of indicators. One that is not ranked shows no score."""
    from roadcore.indicators.trust.verdicts import shown_trust

    shown = rows.assign(
        trust=shown_trust(rows).to_numpy(),
        name=rows["name"] + rows["is_estimate"].map({True: " *", False: ""}),
        coverage=rows["coverage"].map("{:.0%}".format),
        urban_form_score=rows["urban_form_score"].where(rows["ranked"].to_numpy()),
    )
    show_table(list(_SHOWN.values()), shown[list(_SHOWN)].to_numpy().tolist())
    if rows["is_estimate"].any():
        say("* These are an audit's estimates. The files keep the counts beside them.")


def show_difference(summary: Mapping[str, Any]) -> None:
    """Print how two runs differ, under plain headings."""
    from roadcore.reporting.labels import label

    def heading(name: str) -> str:
        return _DIFFERENCES.get(name) or f"Change in: {label(name.removesuffix('_change')).heading}"

    show_table(["Figure", "Value"], [(heading(name), "" if own is None else own) for name, own in summary.items()], 3)


def show_run(run: "Run") -> None:
    """Print a published run's warnings and figures, and end with its verdict and its files."""
    import pandas as pd

    from roadcore.indicators.trust.levels import in_words
    from roadcore.reporting.summary import in_rank_order, shown_table

    table, total, manifest = shown_table(run), shown_table(run, "indicators_total"), run.manifest
    for warning in manifest["warnings"]:
        say(f"Note: {warning}")
    if manifest["changes"]:
        counts = (f"{count} {kind.replace('_', ' ')}" for kind, count in manifest["changes"].items())
        say(f"Changes to review: {', '.join(counts)}")
    if outcomes := manifest["corrections"]:
        say("Corrections: " + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    shown = in_rank_order(table[table["street_density"].notna()]).head(_MOST_ROWS)
    show_figures(pd.concat([shown, total], ignore_index=True) if len(table) > 1 else table)
    if len(shown) < len(table) > 1:
        without = f", {count} of them with no data" if (count := table["street_density"].isna().sum()) else ""
        say(f"{len(table) - len(shown)} more areas are in indicators.csv{without}.")
    say(f"{in_words(total['trust'].iloc[0])} {total['trust_reason'].iloc[0]}")
    for advice in total["trust_advice"].dropna():
        say(f"Advice: {advice}")
    out = run.out
    say(f"Published {run.id}: {len(manifest['contracts'])} contract rules passed.")
    say(f"  {out / 'latest'}: report.html, summary.csv, preview.png, roads.gpkg\n  roadcore dashboard {out}")
