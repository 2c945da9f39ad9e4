import pytest

from roadcore.conflation.changes import new_road_confidence, road_features

STREET = {"probability": 0.97, "length_m": 90, "network_m": 200, "links": 2, "loose_ends": 0, "share_beside": 0.2}


def rank(facts):
    return new_road_confidence(road_features(**facts))


@pytest.mark.parametrize(
    "worse",
    [{"probability": 0.9}, {"length_m": 40}, {"network_m": 90}, {"links": 1}, {"loose_ends": 1}, {"share_beside": 0.9}],
    ids=str,
)
def test_each_sign_of_doubt_lowers_a_new_road(worse):
    assert rank(STREET | worse) < rank(STREET) - 0.01
