"""`roadcore check`. Its flags are taken from `roadcore run`, so that the two cannot differ."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from flows.cli import jobs

_RASTERS = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt")


def check(**flags: Any) -> None:
    """Say in seconds how a job's inputs are understood, with its area and any download's size. It runs nothing.

    Give it the arguments of `run`, `indicators` or `vectorize`.
    """
    from flows.check import check_job
    from flows.cli.display import say, telling_notes

    config: Path | None = flags["config"]
    values = jobs.run_settings(flags)
    if config and (config.is_dir() or config.suffix.lower() in _RASTERS):  # as `vectorize` takes its mask
        config, values["mask"] = None, config
    values["out"] = Path("out")  # a job must name one, though nothing is written there
    job = jobs.make_job(config, flags["sets"], values)
    with telling_notes():
        check_job(job)
    say(f"The inputs can be read, and the job is within its limits. Start it with `roadcore {job.kind}`.")


_FLAGS = dict(inspect.signature(jobs.run).parameters)
_FLAGS["osm"] = _FLAGS["osm"].replace(
    annotation=Annotated[str | None, Option("--osm", "--roads", help=jobs.ROADS_HELP)]
)
check.__signature__ = inspect.Signature(list(_FLAGS.values()))  # type: ignore[attr-defined]
check.__annotations__ = {name: flag.annotation for name, flag in _FLAGS.items()}
