import pytest

from roadcore.sources.places import parse_bbox


@pytest.mark.parametrize(
    "text", ["-71.12,42.37,-71.09,42.39", "[−71.12, 42.37, −71.09, 42.39]", "-71.12 42.37;-71.09 42.39"]
)
def test_a_box_as_it_is_pasted(text):
    assert parse_bbox(text) == (-71.12, 42.37, -71.09, 42.39)


def test_a_continent_is_a_box():
    assert parse_bbox([-10, 35, 30, 60]) == (-10, 35, 30, 60)


@pytest.mark.parametrize(
    ("text", "slip"),
    [
        ("8,47,8.012", "it has 3 numbers"),
        ("8,5,47,3,8,6,47,4", "points, not commas"),
        ("35.6,139.7,35.7,139.8", "latitude before longitude: try 139.7,35.6,139.8,35.7"),
        ("8.012,47.008,8,47", "corners in another order: try 8,47,8.012,47.008"),
        ("500000,5200000,501000,5201000", "looks like metres"),
        ("8E,47N,9E,48N", "four plain numbers"),
    ],
)
def test_a_wrong_box_gets_its_likely_slip(text, slip):
    with pytest.raises(ValueError, match=slip):
        parse_bbox(text)
