"""The commands as functions. Each publishes a run if it meets its contracts, and returns it.

Keyword options are a config's: `bbox=...`, `gaps={"method": "none"}`. Errors are `roadcore.RoadcoreError`s. The tasks
are those of the commands, run with no Prefect server.
"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadcore.probability import RoadProbability
    from roadcore.sources.values import RasterLike, VectorLike
    from roadcore.store.runs import Run


def run(config: str | Path | None = None, **options: Any) -> "Run":
    """Run the main job, as `roadcore run` does, and publish its result if that meets the data contracts.

    Args:
        config: A TOML file of sources and settings.
        options: The keys of such a file, which override it: sources such as `imagery`, `osm`, `areas` and `out`, and
            tables of settings such as `gaps={"method": "none"}`. A source may be a value in memory: a
            GeoDataFrame, an OSMnx graph, a DataFrame for `table`, a `RoadProbability` for `mask`, or an array with
            `transform=` and `crs=`. It is written into the cache, and read from there.

    Returns:
        The published run.

    Raises:
        InputError: A file or a setting cannot be used as given.
        ServiceError: An outside service failed.
        ContractError: The run broke a contract, or is held because a figure jumped.
    """
    from flows.faults import Contact, recording_failure
    from flows.job import load_job
    from flows.launch import launch

    with recording_failure(lambda: Contact.salvaged(config, options)):
        job = load_job(config, _as_files(options, config))
    return launch(job, prefect=False)


def indicators(*, roads: "VectorLike", out: str | Path, **options: Any) -> "Run":
    """Count a map's streets, with no imagery, and return the published run.

    Args:
        roads: An OSM file, any file of lines, `"overpass"`, a GeoDataFrame or an OSMnx graph.
        out: The output folder.
        options: As for `flows.run`.
    """
    return run(osm=roads, out=out, **options)


def vectorize(mask: "RasterLike | RoadProbability", *, out: str | Path, **options: Any) -> "Run":
    """Make streets, widths and indicators from any model's road mask, and return the published run.

    Args:
        mask: A raster in which the roads are marked, a folder of them, a `RoadProbability`, or an array.
        out: The output folder.
        options: As for `flows.run`.
    """
    return run(mask=mask, out=out, **options)


def demo(out: str | Path = "demo") -> "Run":
    """Generate a town in the folder `out`, run the whole job on it offline, and return the published run."""
    from roadcore.synthetic_town import write_demo

    return run(write_demo(Path(out), rights_of_way=True))


def _as_files(options: dict[str, Any], config: str | Path | None) -> dict[str, Any]:
    """Write each source that is a value into the cache, where it is named by its content, and give its path instead."""
    from flows.job import load_job
    from roadcore.config import overlaid

    place = {name: options.get(name) for name in ("transform", "crs")}
    options = overlaid({}, {name: value for name, value in options.items() if name not in place})
    holders = [own for own in (options, options.get("width")) if isinstance(own, dict)]
    values = [(own, name) for own in holders for name, value in own.items() if _is_a_value(value) and name != "bbox"]
    if not values:
        return options | {name: given for name, given in place.items() if given is not None}
    from roadcore.saving import save_value
    from tasks.engine.cache import Cache

    given = [own[name] for own, name in values]
    for own, name in values:
        own[name] = name
    cache = Cache(load_job(config, options).out)
    for (own, name), value in zip(values, given, strict=True):
        folder = cache.make(
            "values", None, partial(save_value, value, name, transform=place["transform"], crs=place["crs"])
        ).folder
        own[name] = next(folder.glob(f"{name}.*"))
    return options


def _is_a_value(given: object) -> bool:
    return hasattr(given, "shape") or hasattr(given, "is_multigraph")
