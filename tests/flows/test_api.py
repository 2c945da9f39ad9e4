import networkx as nx
import osmnx
import pytest

import flows
from roadcore import InputError


def test_osmnx_graphs_go_in_and_come_out(town_config, tmp_path):
    source = town_config.parent / "map.osm"
    from_file = flows.indicators(roads=source, out=tmp_path / "file")
    graph = osmnx.project_graph(osmnx.graph_from_xml(source, retain_all=True))
    run = flows.indicators(roads=graph, out=tmp_path / "graph")
    for figure in ("street_km", "intersections"):
        assert run.manifest["totals"][figure] == pytest.approx(from_file.manifest["totals"][figure], rel=1e-3)
    back = osmnx.convert.to_undirected(run.graph())
    assert osmnx.stats.street_length_total(back) == pytest.approx(1000 * run.manifest["totals"]["street_km"], rel=1e-3)
    assert all(width > 0 for *_, width in back.edges(data="width_m"))


def test_a_graph_with_no_place_is_refused(tmp_path):
    with pytest.raises(InputError, match="as OSMnx gives them"):
        flows.indicators(roads=nx.path_graph(3), out=tmp_path)
