import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from data_contracts.recount import Transects

BOX = (500_000, 200_000, 500_300, 200_300)


@given(st.integers(0, 10_000))
def test_transects_give_the_exact_areas_nearly(seed):
    rng = np.random.default_rng(seed)

    def rings(count, radius_m):
        centres = shapely.points(BOX[:2] + rng.uniform(-30, 330, (count, 2)))
        return shapely.difference(shapely.buffer(centres, radius_m), shapely.buffer(centres, radius_m / 3))

    shapes, grounds = shapely.reverse(rings(25, 30)), np.array([*rings(3, 120), shapely.Polygon()])
    transects, in_box = Transects(BOX, grounds, 0.5), shapely.intersection(grounds, shapely.box(*BOX))
    united = shapely.area(shapely.intersection(in_box, shapely.union_all(shapes)))
    summed = shapely.area(shapely.intersection(in_box[:, None], shapes)).sum(axis=1)
    assert transects.area(shapes, dissolved=True) == pytest.approx(united, rel=0.003, abs=10)
    assert transects.area(shapes) == pytest.approx(summed, rel=0.003, abs=10)
