import numpy as np
import pytest

from roadcore.conflation.classes import suggested_classes
from tests.helpers import frame, line

STREETS = frame(
    [line((0, 0), (100, 0)), line((0, 80), (300, 80)), line((0, 120), (40, 120))],
    highway=["secondary", "living_street", "residential"],
)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (line((200, 10), (100, 0)), "secondary"),
        (line((100, 0), (100, 80)), "living_street"),
        (line((50, 0), (150, -20)), "living_street"),
        (line((900, 900), (990, 900)), "unclassified"),
    ],
    ids=["straight on", "round a corner", "a fork", "far from any street"],
)
def test_a_new_road_is_like_the_street_that_it_continues_or_those_around_it(new, expected):
    assert suggested_classes(np.array([new]), STREETS) == [expected]


def test_a_map_with_no_classes_suggests_the_plainest():
    assert suggested_classes(np.array([line((0, 0), (0, 50))]), STREETS[["geometry"]]) == ["unclassified"]
