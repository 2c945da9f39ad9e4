import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadcore.conflation.alignment import map_offsets
from roadcore.graph.network import Graph
from tests.helpers import box, drawn, line, probability_of

MAIN, SIDE = line((0, 150), (300, 150)), line((150, 150), (150, 10))


def usual_offset(lines, probability):
    return map_offsets(lines, probability).usual_m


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
    assert usual_offset(moved, probability_of(drawn(lines))) == pytest.approx((east, north), abs=0.7)


def test_no_offset_is_made_up_where_there_is_no_road():
    assert usual_offset(np.array([MAIN, SIDE]), probability_of(np.full((300, 300), 0.2))) == (0, 0)


def test_a_lone_straight_road_is_not_slid_along_itself():
    road = probability_of(drawn([line((-50, 150), (350, 150))]))
    assert usual_offset(np.array([line((40, 145), (260, 145))]), road) == pytest.approx((0, 5), abs=0.7)


@pytest.mark.parametrize("east_m", [(3, 0), (-4, 6)])
def test_each_image_has_its_own_offset_and_streets_that_cross_the_seam_stay_joined(east_m):
    def streets(left, right):
        across = [line((left, y), (right, y)) for y in (60, 170, 250)]
        return np.array([*across, *(line((x, 20), (x, 280)) for x in (left + 70, left + 190))])

    west, east = streets(20, 300), streets(300, 580)
    seen = [*shapely.transform(west, lambda xy: xy + (3, 0)), *shapely.transform(east, lambda xy: xy + east_m)]
    probability = probability_of(drawn(seen, side=600))
    probability.footprints = np.array([box(0, 0, 300, 600), box(300, 0, 600, 600)])
    mapped = np.concatenate([west, east])
    offsets = map_offsets(mapped, probability)
    moved = offsets.onto_imagery(mapped)
    assert bool(offsets.by_footprint) == (east_m != (3, 0))
    assert shapely.hausdorff_distance(moved[[3, 4, 8, 9]], np.array(seen)[[3, 4, 8, 9]]).max() < 0.8
    assert len(Graph.of(moved[[0, 5]]).components()) == 1
    assert shapely.hausdorff_distance(offsets.onto_map(moved[[3, 8]]), mapped[[3, 8]]).max() < 1e-6
