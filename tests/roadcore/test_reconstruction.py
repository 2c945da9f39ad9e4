import numpy as np
import pytest
import shapely

from roadcore.reconstruction import carriageway
from tests.helpers import ORIGIN, frame, line


def covers(surface, x, y):
    return shapely.intersects_xy(surface, *(ORIGIN + (x, y))).any()


def test_the_outside_of_a_corner_is_filled():
    assert covers(carriageway(frame([line((0, 0), (100, 0)), line((100, 0), (100, 100))], width_m=10.0)), 103, -3)


def test_a_wide_road_does_not_bulge_through_the_narrow_one_that_it_ends_on():
    lines = [line((0, 0), (100, 0)), line((100, 0), (200, 0)), line((100, 0), (100, 100))]
    surface = carriageway(frame(lines, width_m=[6.0, 6.0, 30.0]))
    assert (covers(surface, 100, -2), covers(surface, 100, -5)) == (True, False)


def test_a_long_street_counts_once_and_a_tunnel_not_at_all():
    streets = frame([line((0, 0), (1200, 0)), line((0, 90), (1200, 90))], width_m=6.0, tunnel=[None, "yes"])
    assert shapely.area(carriageway(streets)).sum() == pytest.approx(1200 * 6 + np.pi * 3**2, abs=3)
