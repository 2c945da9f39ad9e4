import base64
import json
from xml.etree import ElementTree

import geopandas as gpd
import networkx as nx
import osmium
import osmnx
import pyarrow.parquet as pq
import pytest

import flows
from roadcore import InputError, open_run
from roadcore.changes.review import current_changes, decide
from roadcore.export import export_run
from roadcore.sources.maps.read import read_map


def test_every_format_is_written_with_its_attribution(town_run, tmp_path):
    files = export_run(town_run, tmp_path / "all")
    assert len(files) == 7
    for file in files:
        content = pq.read_schema(file).metadata[b"attribution"] if file.suffix == ".parquet" else file.read_bytes()
        assert b"OpenStreetMap contributors" in content
    assert (
        len(gpd.read_file(tmp_path / "all/streets.geojson"))
        == len(gpd.read_parquet(tmp_path / "all/streets.parquet"))
        == len(town_run.layer("streets"))
    )


def test_osmnx_loads_the_graph_and_routes_on_it(town_run, tmp_path):
    graph = osmnx.load_graphml(*export_run(town_run, tmp_path / "streets.graphml"))
    assert nx.is_strongly_connected(graph)
    route = osmnx.routing.shortest_path(graph, min(graph), max(graph))
    assert osmnx.routing.route_to_gdf(graph, route)["length"].sum() > 50
    assert osmnx.stats.street_length_total(osmnx.convert.to_undirected(graph)) == pytest.approx(
        town_run.layer("streets").length.sum(), rel=1e-3
    )


def through_osmium(path):
    with osmium.SimpleWriter(str(copy := path.with_suffix(".osm.pbf"))) as writer:
        for item in osmium.FileProcessor(str(path)):
            writer.add(item)
    nodes = {node.id: dict(node.tags) for node in osmium.FileProcessor(str(copy), osmium.osm.NODE)}
    ways = {
        way.id: ([node.ref for node in way.nodes], dict(way.tags))
        for way in osmium.FileProcessor(str(copy), osmium.osm.WAY)
    }
    assert {ref for refs, _ in ways.values() for ref in refs} == set(nodes)
    return nodes, ways


def test_the_josm_file_is_whole_and_its_new_ways_join_existing_ones(town_config, town_run, tmp_path):
    (file,) = export_run(town_run, tmp_path / "new.osm")
    assert ElementTree.parse(file).getroot().get("upload") == "false"
    _, ways = through_osmium(file)
    mapped = read_map(town_config.parent / "map.osm").ways.set_index("osm_id")
    existing = {ref for number, (refs, _) in ways.items() if number > 0 for ref in refs}
    assert sum(number < 0 for number in ways) == len(town_run.layer("changes"))
    for number, (refs, tags) in ways.items():
        if number < 0:
            assert tags == {"highway": "road"}
            assert {refs[0], refs[-1]} & existing
        else:
            assert ([ref for ref in refs if ref > 0], tags) == (
                mapped["nodes"][number],
                json.loads(mapped["tags"][number]),
            )


def test_a_map_with_no_ids_is_never_edited_and_the_joins_are_flagged(town):
    read_map(town / "inputs/map.osm").ways[["highway", "geometry"]].to_file(town / "plain.geojson")
    nodes, ways = through_osmium(
        *export_run(flows.run(town / "inputs/demo.toml", osm=town / "plain.geojson"), town / "new.osm")
    )
    assert max([*nodes, *ways]) < 0
    assert all("fixme" in nodes[refs[0]] or "fixme" in nodes[refs[-1]] for refs, _ in ways.values())


def test_the_challenge_has_a_ready_edit_for_each_change_that_was_not_rejected(town):
    run = open_run(town)
    rejected, *kept = current_changes(run)["change_id"]
    decide(run, rejected, "rejected")
    lines = export_run(run, town / "tasks.txt", "maproulette")[0].read_bytes().split(b"\n")[:-1]
    assert all(line.startswith(b"\x1e") for line in lines)
    tasks = [json.loads(line[1:]) for line in lines]
    assert [task["features"][0]["properties"]["externalId"] for task in tasks] == kept
    work = tasks[0]["cooperativeWork"]
    assert (work["meta"], work["file"]["format"]) == ({"version": 2, "type": 2}, "osc")
    assert len(ElementTree.fromstring(base64.b64decode(work["file"]["content"])).findall("create/way")) == 1


def test_an_unknown_suffix_is_refused(town_run, tmp_path):
    with pytest.raises(InputError, match="--format"):
        export_run(town_run, tmp_path / "streets.dxf")
