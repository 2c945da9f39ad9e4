import pytest
import shapely

from roadcore.indicators.grid import grid_cells
from roadcore.notes import collecting
from tests.helpers import box, frame, line


def cells_of(shapes, side_m):
    with collecting() as notes:
        cells = grid_cells(frame(shapes, area_id="a", name="A"), shapely.union_all(shapes), side_m)
    return cells, " ".join(note.text for note in notes)


def test_cells_run_from_the_south_west_and_are_cut_to_the_areas():
    cells, said = cells_of([box(100, 100, 900, 600)], 500)
    assert cells["area_id"].tolist() == ["E500000N200000", "E500500N200000", "E500000N200500", "E500500N200500"]
    assert cells.area.tolist() == [160_000, 160_000, 40_000, 40_000]
    assert not said


def test_the_land_between_two_towns_gets_no_cells():
    cells, _ = cells_of([box(0, 0, 900, 900), box(200_000, 200_000, 200_900, 200_900)], 20)
    assert len(cells) == 2 * 45 * 45


@pytest.mark.parametrize(
    ("ground", "side"), [(box(0, 0, 1000, 1000), "20 m"), (line((0, 5), (300_000, 5)).buffer(0.5), "20 m")]
)
def test_too_many_cells_are_made_larger_and_that_is_said(ground, side):
    cells, said = cells_of([ground], 10)
    assert f"has cells of {side}" in said
    assert cells.area.sum() == pytest.approx(ground.area, rel=1e-4)
