import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadcore.conflation.alignment import scene_offset
from tests.helpers import drawn, line, probability_of

MAIN, SIDE = line((0, 150), (300, 150)), line((150, 150), (150, 10))


@given(st.floats(-8, 8), st.floats(-8, 8))
def test_the_offset_of_a_whole_map_is_found(east, north):
    lines = np.array(
        [
            line((20, 100), (280, 130)),
            line((20, 220), (280, 200)),
            line((90, 20), (110, 280)),
            line((220, 20), (200, 280)),
        ]
    )
    moved = shapely.transform(lines, lambda xy: xy - (east, north))
    assert scene_offset(moved, probability_of(drawn(lines))) == pytest.approx((east, north), abs=0.7)


def test_no_offset_is_made_up_where_there_is_no_road():
    assert scene_offset(np.array([MAIN, SIDE]), probability_of(np.full((300, 300), 0.2))) == (0, 0)


def test_a_lone_straight_road_is_not_slid_along_itself():
    road = probability_of(drawn([line((-50, 150), (350, 150))]))
    assert scene_offset(np.array([line((40, 145), (260, 145))]), road) == pytest.approx((0, 5), abs=0.7)
