"""The `roadcore` command. Libraries are imported inside each command, so that `--help` is quick."""

import errno
import io
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from flows.cli import jobs, review, tools
from flows.cli import jobs as check
from roadcore import __version__
from roadcore.errors import RoadcoreError
from roadcore.links import check_local
from roadcore.store.files import disk_fault

_REFUSALS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES)


def _refusing_urls(command: Callable[..., None]) -> Callable[..., None]:
    """Refuse a URL that was taken for a path, before any error can quote its key."""

    @wraps(command)
    def checked(**given: Any) -> None:
        for name, values in given.items():
            for value in values if isinstance(values, list) else [values]:
                if isinstance(value, Path):
                    check_local(value, name)
        command(**given)

    return checked


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_PANELS: dict[str, list[Callable[..., None]]] = {
    "Make": [jobs.demo, jobs.run, jobs.indicators, jobs.vectorize, jobs.measure, jobs.schedule, jobs.samples],
    "Use": [
        tools.dashboard,
        review.review,
        review.audit,
        tools.trace,
        tools.export,
        tools.report,
        tools.diff,
        tools.compare,
        tools.release,
    ],
    "Check and improve": [check.check, tools.validate, tools.evaluate, tools.train, tools.settings],
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_refusing_urls(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"roadcore {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Street networks, widths, map changes and CPI street indicators from imagery and OpenStreetMap."""


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"Note: {record.getMessage()}", file=sys.stderr)  # noqa: T201


def _plain(error: Exception) -> Exception:
    """Return an error or, if the system refused to write a file, one that says what to do."""
    if isinstance(error, OSError) and error.errno in _REFUSALS and isinstance(error.filename, str):
        return disk_fault(error, Path(error.filename).parent) or error
    return error


def main() -> None:
    """Run the command line. Exit 0 on success, 2 for bad input, 3 for a failed contract, 1 for anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page lacks the letters of many names
            stream.reconfigure(errors="backslashreplace")
    debugging = bool(os.environ.get("ROADCORE_DEBUG"))
    if not debugging:
        warnings.simplefilter("ignore")
        logging.getLogger("matplotlib").setLevel(logging.ERROR)  # on a slow machine it tells of listing the fonts
    logger = logging.getLogger("roadcore")
    logger.handlers, logger.propagate = [_Stderr()], False
    logger.setLevel(logging.WARNING)
    try:
        app(prog_name="roadcore")
    except Exception as raised:
        error = _plain(raised)
        known = isinstance(error, RoadcoreError)
        hint = "" if known else f" ({type(error).__name__}; set ROADCORE_DEBUG=1 for the traceback)"
        typer.echo(traceback.format_exc() if debugging else f"Error: {error}{hint}", err=True)
        sys.exit(error.exit_code if isinstance(error, RoadcoreError) else 1)
