"""GraphML that OSMnx loads and routes on."""

from pathlib import Path

from roadcore.store.runs import Run


def write_graphml(path: Path, run: Run) -> None:
    """Write the graph of a run's streets."""
    import osmnx

    osmnx.save_graphml(run.graph(), path)
