"""The exports, merged into downloaded data by JOSM itself."""

import base64
import json
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import osmium
import pytest

import flows
from roadcore.export.formats import export_run
from roadcore.review.current import accept_all_traced
from roadcore.sources.maps.osm_files import LISTS_TAGGED_NODES
from roadcore.sources.maps.read import read_map
from roadcore.synthetic_town import write_map
from tests.helpers import CRS, line

JOSM = Path("/usr/share/josm/josm.jar")


def downloaded(path, way_version=1):
    """Two streets, of whose nodes every second is a crossing and every third is at version 4."""
    lines = np.array([line(*((x, y) for x in range(0, 401, 50))) for y in (0, 150)])
    tree = ElementTree.parse(write_map(path, lines, [{"highway": "residential", "name": "A & <B>"}] * 2))
    for node in tree.iter("node"):
        node.set("version", "4" if int(node.get("id")) % 3 == 0 else "1")
        if int(node.get("id")) % 2:
            ElementTree.SubElement(node, "tag", k="highway", v="crossing")
    for way in tree.iter("way"):
        way.set("version", str(way_version))
    tree.write(path)
    return path


def objects(path):
    return {(item.tag, int(item.get("id"))): item for item in ElementTree.parse(path).getroot() if item.get("id")}


def tags(item):
    return {tag.get("k"): tag.get("v") for tag in item.iter("tag")}


def loose_ends(path):
    """The ends of new ways that are on no existing way."""
    found = objects(path)
    ways = {
        number: [int(nd.get("ref")) for nd in way.iter("nd")] for (kind, number), way in found.items() if kind == "way"
    }
    existing = {node for number, nodes in ways.items() if number > 0 for node in nodes}
    ends = [nodes[end] for number, nodes in ways.items() if number < 0 for end in (0, -1)]
    assert ends
    return [found["node", node] for node in ends if node not in existing]


def test_josm_loads_each_export_alone_and_merges_it_with_no_tag_lost(tmp_path):
    if not (JOSM.exists() and shutil.which("javac")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("JOSM and a JDK are not installed")
    same, newer = downloaded(tmp_path / "same.osm"), downloaded(tmp_path / "newer.osm", way_version=2)
    run = flows.indicators(roads=same, out=tmp_path / "out")
    accept_all_traced(run, [(line((x, 4), (x, 146)), 6) for x in (100, 225)], CRS)
    (file,), (challenge,) = (export_run(run, tmp_path / name) for name in ("new.osm", "tasks.geojsonl"))
    merges = [(same, file), (newer, file)]
    for number, task in enumerate(challenge.read_text().split("\x1e")[1:]):
        merges.append((same, tmp_path / f"{number}.osc"))
        merges[-1][1].write_bytes(base64.b64decode(json.loads(task)["cooperativeWork"]["file"]["content"]))
    results = [tmp_path / f"merged{number}.osm" for number in range(len(merges))]
    arguments = [name for merge, result in zip(merges, results, strict=True) for name in (*merge, result)]
    java = ["java", "-Djava.awt.headless=true", f"-Djosm.home={tmp_path}", "-XX:TieredStopAtLevel=1", "-cp", JOSM]
    said = subprocess.run([*java, Path(__file__).with_name("Merge.java"), *arguments], capture_output=True, text=True)

    assert said.stdout.count("merged with 0 incomplete and 0 in conflict") == 4, said.stdout + said.stderr
    for (before, _), result in zip(merges, results, strict=True):
        merged = objects(result)
        for key, item in objects(before).items():
            assert tags(merged[key]) == tags(item)
            assert item.tag == "way" or merged[key].get("action") is None
        assert all("fixme" in tags(node) for node in loose_ends(result))
    assert [len(loose_ends(result)) for result in results] == [0, 2, 2, 2]


def as_json(source, path, *, nodes, **more):
    """An Overpass answer with each way's geometry, and with what `nodes` makes of each node."""
    found = objects(source)
    place = {
        number: {side: float(n.get(side)) for side in ("lon", "lat")} for (k, number), n in found.items() if k == "node"
    }
    elements = []
    for (kind, number), item in found.items():
        about = {"type": kind, "id": number, "version": int(item.get("version")), "tags": tags(item)}
        refs = [int(nd.get("ref")) for nd in item.iter("nd")]
        way = about | {"nodes": refs, "geometry": [place[ref] for ref in refs]}
        elements.append(way if kind == "way" else nodes(about | place[number]))
    path.write_text(json.dumps({"elements": list(filter(None, elements)), **more}))
    return path


def test_a_way_may_be_written_only_if_its_file_gives_the_tags_of_all_its_nodes(tmp_path):
    xml, pbf, answer = downloaded(tmp_path / "map.osm"), tmp_path / "map.osm.pbf", tmp_path / "answer.json"
    with osmium.SimpleWriter(str(pbf)) as writer:
        for item in osmium.FileProcessor(str(xml)):
            writer.add(item)

    def known_tags(path):
        facts = read_map(path).ways["node_facts"]
        return [own for _, own in json.loads(facts[0])] if facts.notna()[0] else None

    def tagged(node):
        return node["tags"] and node

    crossings = [{"highway": "crossing"} if number % 2 else {} for number in range(1, 10)]
    assert known_tags(xml) == known_tags(pbf) == known_tags(as_json(xml, answer, nodes=dict)) == crossings
    assert known_tags(as_json(xml, answer, nodes=tagged, **{LISTS_TAGGED_NODES: True})) == crossings
    assert known_tags(as_json(xml, answer, nodes=tagged)) is None
    assert known_tags(as_json(xml, answer, nodes=lambda node: node | {"version": None, "tags": None})) is None
    xml.write_text(xml.read_text().replace('<node id="3"', '<node action="modify" id="3"'))
    assert known_tags(xml) is None
