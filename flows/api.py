"""The commands as functions. Each publishes a run if it meets its contracts, and returns it.

Keyword options are a config's: `bbox=...`, `gaps={"method": "none"}`. Errors are `roadcore.RoadcoreError`s.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadcore.store.runs import Run


def run(config: str | Path | None = None, **options: Any) -> "Run":
    """Run the main job, from a config file, from options such as `imagery`, `osm`, `areas` and `out`, or both."""
    from flows.map_update import update_map
    from flows.runner import Runner
    from roadcore.job import load_job

    return update_map(Runner(load_job(config, options)))


def indicators(*, roads: str | Path, out: str | Path, **options: Any) -> "Run":
    """Give the indicators of OSM or any file of lines, with no imagery."""
    return run(osm=roads, out=out, **options)


def vectorize(mask: str | Path, *, out: str | Path, **options: Any) -> "Run":
    """Make streets, widths, surface and indicators from any model's road mask."""
    return run(mask=mask, out=out, **options)


def demo(out: str | Path = "demo") -> "Run":
    """Run the whole job on a generated town."""
    from roadcore.synthetic.demo import write_demo

    return run(write_demo(Path(out)))
