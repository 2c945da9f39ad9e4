import numpy as np

from roadcore.graph.network import Graph


def graph_of(*lines):
    return Graph(np.array(points, float) for points in lines)


def test_reach_takes_the_shorter_of_two_edges_and_stops_at_the_limit():
    graph = graph_of([(0, 0), (3, 4), (6, 0)], [(0, 0), (6, 0)], [(6, 0), (6, 20)])
    assert graph.reach((0, 0), 25) == {(0, 0): 0, (6, 0): 6}


def test_reach_follows_changes_to_the_graph():
    graph = graph_of([(0, 0), (3, 4), (6, 0)])
    assert graph.reach((0, 0), 99)[6, 0] == 10
    short_cut = graph.add(np.array([(0.0, 0), (6, 0)]))
    assert graph.reach((0, 0), 99)[6, 0] == 6
    graph.remove(short_cut)
    assert graph.reach((0, 0), 99)[6, 0] == 10


def test_components_of_some_edges_are_not_joined_by_the_others():
    graph = graph_of([(0, 0), (1, 0)], [(1, 0), (2, 0)], [(2, 0), (3, 0)])
    assert (graph.components(), graph.components([2, 0]), graph.components([])) == ([[0, 1, 2]], [[0], [2]], [])
