"""OSM as its editors and tools write it."""

import json

import osmium
import pytest

from roadcore import InputError
from roadcore.settings import Columns
from roadcore.sources.maps.read import read_map
from tests.roadcore.sources.maps.writers import converted, saved, xml, xml_tags, zipped
from tests.roadcore.sources.notes import listening

NODES = [f'<node id="{n}" version="1" lon="8" lat="47.00{n}"/>' for n in (1, 2, 3, 4)]


def way(number, *refs, about='version="1"', **tags):
    steps = "".join(f'<nd ref="{ref}"/>' for ref in refs)
    return f'<way id="{number}" {about}>{steps}{xml_tags(tags)}</way>'


STREET = way(1, 1, 2, highway="residential")


def test_all_the_boxes_that_josm_downloaded_are_the_extent(tmp_path):
    boxes = [f'<bounds minlat="47" minlon="{west}" maxlat="48" maxlon="{west + 1}"/>' for west in (7, 8, 11)]
    extent = read_map(saved(tmp_path / "a.osm", xml([*boxes, *NODES, STREET]))).extent
    assert (extent.area, extent.bounds) == (3, (7, 47, 12, 48))


def test_the_box_of_one_way_in_an_overpass_answer_is_no_extent(tmp_path):
    boxed = STREET.replace("<nd", '<bounds minlat="47" minlon="7" maxlat="48" maxlon="8"/><nd', 1)
    found = read_map(saved(tmp_path / "a.osm", xml(['<meta osm_base="2024-05-01T10:00:00Z"/>', *NODES, boxed])))
    assert (found.extent, found.date) == (None, "2024-05-01")


@pytest.mark.parametrize("mark", ['action="delete"', "action='delete'", 'visible="false"'])
def test_a_deleted_way_is_left_out_and_that_is_said(tmp_path, mark):
    with listening() as said:
        ways = read_map(saved(tmp_path / "a.osm", xml([*NODES, STREET, way(2, 3, 4, about=mark, highway="road")]))).ways
    assert ways["osm_id"].tolist() == [1]
    assert "deleted: 1 way" in said.understood


@pytest.mark.parametrize("name", ["a.osh", "a.osh.pbf", "a.opl"])
def test_of_a_history_only_the_latest_versions_count(tmp_path, name):
    history = [
        '<node id="2" version="2" lon="8.5" lat="47"/>',
        *NODES,
        way(1, 1, 2, about='version="2"', highway="primary"),
        STREET,
        way(2, 3, 4, highway="road"),
        way(2, about='version="2" visible="false"'),
        way(3, 2, 3, highway="road"),
        way(3, 2, 3, about='version="2"', barrier="fence"),
    ]
    file = saved(tmp_path / "a.osh", xml(history))
    if name != file.name:
        header = osmium.io.Header()
        header.has_multiple_object_versions = True
        with osmium.SimpleWriter(str(tmp_path / name), header=header) as writer:
            osmium.apply(str(file), writer)
    with listening() as said:
        ways = read_map(tmp_path / name).ways
    assert ways[["osm_id", "highway"]].to_numpy().tolist() == [[1, "primary"]]
    assert ways.geometry[0].wkt == "LINESTRING (8 47.001, 8.5 47)"
    assert "latest of each" in said.understood


def test_two_merged_extracts_have_each_way_once_in_its_latest_version(tmp_path):
    both = [*NODES, STREET, way(1, 1, 2, 3, about='version="2"', highway="primary")]
    ways = read_map(converted(saved(tmp_path / "a.osm", xml(both)), tmp_path / "a.pbf")).ways
    assert ways[["highway", "nodes"]].to_numpy().tolist() == [["primary", [1, 2, 3]]]


def test_a_pbf_with_locations_on_its_ways_needs_no_nodes(tmp_path):
    source = saved(tmp_path / "a.osm", xml([*NODES, STREET]))
    with osmium.SimpleWriter(osmium.io.File(str(tmp_path / "a.pbf"), "pbf,locations_on_ways=true")) as writer:
        for item in osmium.FileProcessor(str(source)).with_locations():
            if item.is_way():
                writer.add(item)
    assert read_map(tmp_path / "a.pbf").ways.geometry[0].wkt == "LINESTRING (8 47.001, 8 47.002)"


@pytest.mark.parametrize("suffix", [".osm", ".pbf"])
def test_missing_nodes_cut_a_way_and_get_a_warning(tmp_path, suffix):
    file = saved(tmp_path / "a.osm", xml([*NODES, way(7, 1, 2, 99, 3, 4, highway="road")]))
    with listening() as said:
        ways = read_map(file if suffix == ".osm" else converted(file, tmp_path / "a.pbf")).ways
    assert ways["nodes"].tolist() == [[1, 2], [3, 4]]
    assert "lacks nodes of 1 road, such as way 7" in said.warnings


@pytest.mark.parametrize("suffix", [".osm", ".pbf"])
def test_a_square_is_an_area_as_a_way_and_as_a_relation(tmp_path, suffix):
    corner = '<node id="5" version="1" lon="8.001" lat="47.003"/>'
    parts = '<member type="way" ref="3" role="outer"/><member type="way" ref="4" role="outer"/>'
    relation = f'<relation id="1" version="1">{parts}{xml_tags({"type": "multipolygon", "highway": "road"})}</relation>'
    square = way(2, 3, 4, 5, 3, highway="residential", area="yes")
    file = saved(tmp_path / "a.osm", xml([*NODES, corner, STREET, square, way(3, 2, 3, 5), way(4, 5, 2), relation]))
    ways = read_map(file if suffix == ".osm" else converted(file, tmp_path / "a.pbf")).ways
    assert ways[["highway", "is_area"]].to_numpy().tolist() == [["residential", False], *[["pedestrian", True]] * 2]


def test_a_way_that_overpass_lists_again_without_tags_keeps_them(tmp_path):
    points = [{"type": "node", "id": n, "lon": 8, "lat": 47 + n / 1000} for n in (1, 2)]
    bare = {"type": "way", "id": 1, "nodes": [1, 2]}
    answer = {"elements": [bare | {"tags": {"highway": "Road"}}, bare, *points]}
    assert read_map(saved(tmp_path / "a.json", json.dumps(answer))).ways["highway"].tolist() == ["road"]


@pytest.mark.parametrize(("encoding", "before"), [("utf-8-sig", ""), ("cp1252", ""), ("utf-16", ""), ("utf-8", "\n")])
def test_xml_that_a_text_editor_saved_again(tmp_path, encoding, before):
    text = before + xml([*NODES, way(1, 1, 2, highway="road", name="Grüner Weg")])
    assert read_map(saved(tmp_path / "a.osm", text.encode(encoding)), None, Columns(encoding="cp1252")).ways[
        "name"
    ].tolist() == ["Grüner Weg"]


def test_of_two_maps_in_an_archive_one_must_be_chosen(tmp_path):
    files = [saved(tmp_path / f"{kind}.osm", xml([*NODES, way(1, 1, 2, highway=kind)])) for kind in ("road", "trunk")]
    archive = zipped(tmp_path / "maps.zip", files)
    with pytest.raises(InputError, match="several maps"):
        read_map(archive)
    assert read_map(f"{archive}#trunk").ways["highway"].tolist() == ["trunk"]
    with pytest.raises(InputError, match="no layer 'edges'"):
        read_map(f"{files[0]}#edges")


def test_a_file_of_changes_is_no_map(tmp_path):
    with pytest.raises(InputError, match="changes to a map"):
        read_map(saved(tmp_path / "a.osc", f'<osmChange version="0.6"><create>{STREET}</create></osmChange>'))


@pytest.mark.parametrize(
    ("bounds", "slip"), [((46.9, 7.9, 47.1, 8.1), "swapped"), ((-8.1, 46.9, -7.9, 47.1), "minus sign")]
)
def test_an_area_that_misses_the_map_gets_its_likely_slip(tmp_path, bounds, slip):
    with pytest.raises(InputError, match=slip):
        read_map(saved(tmp_path / "a.osm", xml([*NODES, STREET])), bounds)
