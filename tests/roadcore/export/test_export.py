import base64
import json
from xml.etree import ElementTree

import geopandas as gpd
import networkx as nx
import numpy as np
import osmium
import osmnx
import pyarrow.parquet as pq
import pytest
import shapely

import flows
from roadcore import InputError, open_run
from roadcore.export.formats import export_run
from roadcore.geo import WGS84, project
from roadcore.notes import collecting
from roadcore.review import edits
from roadcore.review.current import accept_all_traced, current_changes
from roadcore.review.history import record
from roadcore.settings import Width
from roadcore.sources.maps.read import read_map
from roadcore.synthetic_town import write_map
from roadcore.width.stage import with_widths
from tests.helpers import CRS, box, decide, frame, line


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
            assert (tags["highway"], "accepted by nobody" in tags["fixme"]) == ("residential", True)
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

    def identities(run):
        text = export_run(run, town / "tasks.geojsonl")[0].read_text()
        return [json.loads(task)["features"][0]["properties"]["id"] for task in text.split("\x1e")[1:]]

    assert not any(letter.isdigit() for identity in identities(run) for letter in identity)
    rebuilt = identities(flows.run(town / "inputs/demo.toml", centerline={"method": "thinning"}))
    assert sorted(rebuilt) == sorted(set(identities(run)))


def test_a_road_drawn_on_a_mapped_service_road_is_not_exported_and_corrections_are(tmp_path):
    lines = [line((0, 0), (200, 0), (400, 0)), line((200, 0), (200, 150))]
    osm = write_map(tmp_path / "map.osm", np.array(lines), [{"highway": "residential"}, {"highway": "service"}])
    run = flows.indicators(roads=osm, out=tmp_path / "out")
    accept_all_traced(run, [(line((201, 3), (201, 140)), 5), (line((300, 0), (300, 90)), 5)], CRS)
    changes = current_changes(run)
    drawn = with_widths(frame([line((100, 0), (100, -80))], highway="tertiary"), Width())
    record(run.out, [edits.draw(drawn), edits.remove(changes[changes.length < 100])])
    with collecting() as notes:
        _, ways = through_osmium(*export_run(run, tmp_path / "new.osm"))
    assert [tags for number, (_, tags) in ways.items() if number < 0] == [{"highway": "tertiary"}]
    assert "137 m of traced or drawn road lies on ways that the map has" in notes[0].text


@pytest.mark.parametrize("beside", [{"highway": "footway"}, {"highway": "service", "tunnel": "yes"}], ids=str)
def test_a_traced_road_is_exported_whole_beside_a_path_or_over_a_tunnel(tmp_path, beside):
    lines = [line((0, 0), (200, 0), (400, 0)), line((203, 10), (203, 100))]
    osm = write_map(tmp_path / "map.osm", np.array(lines), [{"highway": "residential"}, beside])
    run = flows.indicators(roads=osm, out=tmp_path / "out")
    accept_all_traced(run, [(line((200, 0), (200, 150)), 5)], CRS)
    (file,) = export_run(run, tmp_path / "new.geojson", layer="changes", accepted_only=True)
    assert gpd.read_file(file).to_crs(CRS).length.tolist() == pytest.approx([150], abs=0.1)
    _, ways = through_osmium(*export_run(run, tmp_path / "new.osm"))
    assert [tags for number, (_, tags) in ways.items() if number < 0] == [{"highway": "residential"}]


@pytest.mark.parametrize("cut", [box(0, 0, 600, 600), box(0, 0, 600, 600).centroid.buffer(300), None], ids=range(3))
def test_a_way_that_an_extract_has_cut_is_not_written(tmp_path, cut):
    lines = [*(line((-110, y), (710, y)) for y in range(20, 600, 80)), line((250, 300), (350, 300))]
    osm = write_map(tmp_path / "map.osm", shapely.segmentize(lines, 20), [{"highway": "residential"}] * len(lines))
    tree, (west, south, east, north) = ElementTree.parse(osm), project(box(0, 0, 600, 600), CRS, WGS84).bounds
    root = tree.getroot()
    for node in root.findall("node") if cut else ():
        if not project(cut, CRS, WGS84).contains(shapely.Point(float(node.get("lon")), float(node.get("lat")))):
            root.remove(node)
            for way in root.findall("way"):
                way[:] = [part for part in way if part.get("ref") != node.get("id")]
    corners = {"minlon": west, "minlat": south, "maxlon": east, "maxlat": north}
    root.insert(0, ElementTree.Element("bounds", {name: str(value) for name, value in corners.items()}))
    tree.write(osm)
    run = flows.indicators(roads=osm, out=tmp_path / "out")
    accept_all_traced(run, [(line((305, 260), (305, 300)), 5)], CRS)
    _, ways = through_osmium(*export_run(run, tmp_path / "new.osm"))
    known = sorted(sum(ref > 0 for ref in refs) for number, (refs, _) in ways.items() if number > 0)
    assert (set(known) <= {6}) if cut else (known == [6, 42])


def test_the_graph_keeps_speeds_and_osm_node_ids_for_travel_times(town):
    osm = town / "inputs/map.osm"
    osm.write_text(osm.read_text().replace('v="secondary"', 'v="secondary"/><tag k="maxspeed" v="30 mph"'))
    graph = osmnx.load_graphml(*export_run(flows.run(town / "inputs/demo.toml"), town / "streets.graphml"))
    graph = osmnx.add_edge_travel_times(osmnx.add_edge_speeds(graph))
    mapped = {int(way.id): [node.ref for node in way.nodes] for way in osmium.FileProcessor(str(osm), osmium.osm.WAY)}
    on_main_roads = [edge for edge in graph.edges(data=True) if edge[2]["highway"] == "secondary"]
    assert on_main_roads
    for start, end, edge in on_main_roads:
        assert edge["travel_time"] == pytest.approx(edge["length"] / (30 * 0.44704), rel=0.01)
        assert {start, end} <= set(mapped[edge["osmid"]])


def test_an_unknown_suffix_is_refused(town_run, tmp_path):
    with pytest.raises(InputError, match="--format"):
        export_run(town_run, tmp_path / "streets.dxf")


def test_an_end_on_a_path_is_marked_for_the_mapper_to_join(tmp_path):
    lines = [line((0, 0), (200, 0), (400, 0)), line((100, 150), (300, 150))]
    osm = write_map(tmp_path / "map.osm", np.array(lines), [{"highway": "residential"}, {"highway": "footway"}])
    run = flows.indicators(roads=osm, out=tmp_path / "out")
    accept_all_traced(run, [(line((200, 0), (200, 150)), 5)], CRS)
    nodes, ways = through_osmium(*export_run(run, tmp_path / "new.osm"))
    ((start, end),) = [refs for number, (refs, _) in ways.items() if number < 0]
    assert (start > 0, "Join this node" in nodes[end]["fixme"]) == (True, True)
