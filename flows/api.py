"""The commands as functions. Each publishes a run if it meets its contracts, and returns it.

Keyword options are a config's: `bbox=...`, `gaps={"method": "none"}`. Errors are `roadcore.RoadcoreError`s. The tasks
are those of the commands, run with no Prefect server.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import networkx as nx

    from roadcore.store.runs import Run


def run(config: str | Path | None = None, **options: Any) -> "Run":
    """Run the main job, as `roadcore run` does, and publish its result if that meets the data contracts.

    Args:
        config: A TOML file of sources and settings.
        options: The keys of such a file, which override it: sources such as `imagery`, `osm`, `areas` and `out`, and
            tables of settings such as `gaps={"method": "none"}`. `osm` may be an OSMnx graph.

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
        graph = options["osm"] if hasattr(options.get("osm"), "is_multigraph") else None
        job = load_job(config, options if graph is None else options | {"osm": "graph"})
        if graph is not None:
            job = job.model_copy(update={"osm": _saved(graph, job.out)})
    return launch(job, prefect=False)


def indicators(*, roads: "str | Path | nx.MultiGraph[Any]", out: str | Path, **options: Any) -> "Run":
    """Count a map's streets, with no imagery, and return the published run.

    Args:
        roads: An OSM file, any file of lines, `"overpass"`, or an OSMnx graph.
        out: The output folder.
        options: As for `flows.run`.
    """
    return run(osm=roads, out=out, **options)


def vectorize(mask: str | Path, *, out: str | Path, **options: Any) -> "Run":
    """Make streets, widths and indicators from any model's road mask, and return the published run.

    Args:
        mask: A raster in which the roads are marked, or a folder of them.
        out: The output folder.
        options: As for `flows.run`.
    """
    return run(mask=mask, out=out, **options)


def demo(out: str | Path = "demo") -> "Run":
    """Generate a town in the folder `out`, run the whole job on it offline, and return the published run."""
    from roadcore.synthetic.demo import write_demo

    return run(write_demo(Path(out), rights_of_way=True))


def _saved(graph: "nx.MultiGraph[Any]", out: Path) -> str:
    """Write a graph into the cache, and return it as a source."""
    from roadcore.graph.osmnx_graphs import save_graph
    from tasks.cache import Cache

    entry = Cache(out).make("graphs", None, lambda folder: save_graph(graph, folder / "osmnx_graph.gpkg"))
    return f"{entry.folder / 'osmnx_graph.gpkg'}#edges"
