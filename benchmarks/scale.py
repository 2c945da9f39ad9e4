"""100 km², a city's map and a small town, each beside the release or another tool at the same sitting."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import osmium

from benchmarks.data import DATA, HERE, WORK, print_table
from benchmarks.whole_runs import mapped_share, mosaic, released, timed
from benchmarks.yardsticks import yardsticks
from roadcore.settings import Indicators
from roadcore.synthetic_town import write_demo

_PORTO = DATA / "formats/osm/porto_portugal.osm.pbf"
_NO_BFLOAT16 = ("--set", "segmentation.precision=float32", "--set", "width.precision=float32")
"""The release would take bfloat16 where the processor has it, which most laptops do not."""
_IMAGERY_ROUNDS, _TOWN_ROUNDS = 2, 5
"""The two sides take turns so many times, and the least time of each is given, as the machine's speed wanders."""
_OSMNX = """
import sys, networkx, osmnx
graph = osmnx.project_graph(osmnx.graph_from_xml(sys.argv[1], retain_all=True))
networkx.set_node_attributes(graph, osmnx.stats.count_streets_per_node(graph), "street_count")
osmnx.basic_stats(graph, area=1e9, clean_int_tol=6)
"""


def _run_afresh(*arguments: object, code: Path = HERE.parent) -> float:
    with tempfile.TemporaryDirectory(dir=WORK) as out:
        return timed(*arguments, "--out", out, code=code).seconds


def _osmnx_seconds() -> float:
    """Time OSMnx's graph and basic statistics of Porto's streets, from the XML that it needs."""
    xml, classes = WORK / "porto_streets.osm", Indicators().street_classes
    if not xml.exists():
        with osmium.BackReferenceWriter(xml, ref_src=_PORTO) as writer:
            for way in osmium.FileProcessor(_PORTO, osmium.osm.WAY):
                if way.tags.get("highway", "").removesuffix("_link") in classes:
                    writer.add(way)
    began = time.monotonic()
    subprocess.check_call([sys.executable, "-c", _OSMNX, xml])
    return time.monotonic() - began


def indicators_alone() -> None:
    """Print the table of `roadcore indicators`."""
    town = ("indicators", "--roads", write_demo(WORK / "town", blocks=4).parent / "map.osm")
    sides = {"Now": HERE.parent, "The release": released()}
    rounds = [{name: _run_afresh(*town, code=code) for name, code in sides.items()} for _ in range(_TOWN_ROUNDS)]
    rows = {name: {"A small town, s": f"{min(own[name] for own in rounds):.1f}"} for name in sides}
    rows["Now"]["Porto, s"] = f"{_run_afresh('indicators', '--roads', _PORTO):.0f}"
    rows["OSMnx"] = {"Porto, s": f"{_osmnx_seconds():.0f}"}
    print_table("Indicators alone", rows)


def imagery() -> None:
    """Print the table of 100 km²."""
    sides = {"The release": (released(), _NO_BFLOAT16), "Now": (HERE.parent, ())}
    for code, _ in sides.values():
        _run_afresh("run", "--imagery", mosaic(3162), code=code)  # compiles and exports what is made only once
    rows = {}
    for name, (code, flags) in list(sides.items()) * _IMAGERY_ROUNDS:
        with tempfile.TemporaryDirectory(dir=WORK) as out:
            seconds, gigabytes = timed("run", "--imagery", mosaic(10_000), *flags, "--out", out, code=code)
            print(f"{name}: {seconds:.0f} s")
            if name not in rows or seconds < rows[name]["Seconds"]:
                rows[name] = {"Seconds": round(seconds), "Peak memory, GB": f"{gigabytes:.2f}"}
                rows[name]["In mapped tasks"] = mapped_share(Path(out), seconds)
    ours, resnet = yardsticks(mosaic(3162))
    rows["Reading and our forward pass"] = {"Seconds": round(100 * ours)}
    rows["ResNet34 U-Net forward pass"] = {"Seconds": round(100 * resnet)}
    print_table("100 km²", rows)


def main() -> None:
    """Print the tables."""
    imagery()
    indicators_alone()
