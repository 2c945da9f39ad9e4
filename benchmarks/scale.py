"""110 km², a city's graph and a small town, each beside the release or OSMnx at the same sitting."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import networkx as nx
import osmium
import osmnx

from benchmarks.data import DATA, HERE, WORK, print_table
from benchmarks.whole_runs import mosaic, released, timed
from roadcore import compute_indicators
from roadcore.settings import STREETS
from roadcore.synthetic_town import write_demo

_CITIES = {"Niterói": DATA / "second/niteroi/osm_2026.osm.pbf", "Porto": DATA / "formats/osm/porto_portugal.osm.pbf"}
_COUNT = "import sys, roadcore; roadcore.compute_indicators(sys.argv[1])"


def _by_turns(rounds: int, **sides: Callable[[], object]) -> dict[str, float]:
    """Return each side's least time, as the machine's speed wanders."""
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for name, work in list(sides.items()) * rounds:
        began = time.monotonic()
        work()
        seconds[name].append(time.monotonic() - began)
    return {name: min(own) for name, own in seconds.items()}


def _row(seconds: dict[str, float]) -> dict[str, str]:
    ours, peer = seconds.values()
    return {"Ours, s": f"{ours:.1f}", "Its peer, s": f"{peer:.1f}", "Ratio": f"{ours / peer:.2f}"}


def _run_afresh(*arguments: object, code: Path) -> float:
    """Run a command into a new folder, and return its peak memory in GB."""
    with tempfile.TemporaryDirectory(dir=WORK) as out:
        return timed(*arguments, "--out", out, code=code).gigabytes


def _graph_of(name: str) -> "nx.MultiDiGraph[int]":
    xml = WORK / f"{name}_streets.osm"
    if not xml.exists():
        with osmium.BackReferenceWriter(xml, ref_src=_CITIES[name]) as writer:
            for way in osmium.FileProcessor(_CITIES[name], osmium.osm.WAY):
                if way.tags.get("highway", "").removesuffix("_link") in STREETS:
                    writer.add(way)
    graph = osmnx.graph_from_xml(xml, retain_all=True)
    nx.set_node_attributes(graph, osmnx.stats.count_streets_per_node(graph), "street_count")
    return graph


def city(name: str) -> dict[str, str]:
    """Time `compute_indicators` beside OSMnx's statistics with consolidated intersections, on one graph."""
    graph = _graph_of(name)
    return _row(
        _by_turns(
            2,
            ours=lambda: compute_indicators(graph),
            peer=lambda: osmnx.basic_stats(osmnx.project_graph(graph), area=1e9, clean_int_tol=6),
        )
    )


def small_town() -> dict[str, str]:
    """Time a new Python that counts a dozen streets, beside the release's command."""
    osm = write_demo(WORK / "town", blocks=4).parent / "map.osm"
    return _row(
        _by_turns(
            5,
            ours=lambda: subprocess.check_call([sys.executable, "-c", _COUNT, osm], cwd=HERE.parent),
            peer=lambda: _run_afresh("indicators", "--roads", osm, code=released()),
        )
    )


def imagery(rounds: int = 2) -> dict[str, str]:
    """Time a whole run of 110 km² beside the release's."""
    peaks: dict[Path, float] = {}

    def run(code: Path, side_m: int = 10_500) -> None:
        peaks[code] = _run_afresh("run", "--imagery", mosaic(side_m), code=code)

    for code in (HERE.parent, released()):
        run(code, 1500)  # compiles and exports what is made only once
    row = _row(_by_turns(rounds, ours=lambda: run(HERE.parent), peer=lambda: run(released())))
    return row | {"Peak memory, GB": f"{peaks[HERE.parent]:.2f} against {peaks[released()]:.2f}"}


def main() -> None:
    """Print the table."""
    WORK.mkdir(exist_ok=True)
    print_table("Speed", {name: city(name) for name in _CITIES} | {"A small town": small_town(), "110 km²": imagery()})
