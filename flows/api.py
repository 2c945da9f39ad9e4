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
    """Run the main job, from a config file, from options such as `imagery`, `osm`, `areas` and `out`, or both.

    `osm` may be an OSMnx graph.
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
    """Give the indicators of OSM, of any file of lines or of an OSMnx graph, with no imagery."""
    return run(osm=roads, out=out, **options)


def vectorize(mask: str | Path, *, out: str | Path, **options: Any) -> "Run":
    """Make streets, widths, surface and indicators from any model's road mask."""
    return run(mask=mask, out=out, **options)


def demo(out: str | Path = "demo") -> "Run":
    """Run the whole job on a generated town."""
    from roadcore.synthetic.demo import write_demo

    return run(write_demo(Path(out), rights_of_way=True))


def _saved(graph: "nx.MultiGraph[Any]", out: Path) -> str:
    """Write a graph into the cache, and return it as a source."""
    from roadcore.graph.osmnx_graphs import save_graph
    from tasks.cache import Cache

    entry = Cache(out).make("graphs", None, lambda folder: save_graph(graph, folder / "osmnx_graph.gpkg"))
    return f"{entry.folder / 'osmnx_graph.gpkg'}#edges"
