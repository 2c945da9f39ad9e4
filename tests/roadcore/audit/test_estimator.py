import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.audit_cities import ERRORS, audits_of, city
from roadcore.audit.estimator import estimate_total
from roadcore.audit.sampling import SettlementHints, cell_weights, drawing_order, lattice_cells, street_shortfall
from tests.helpers import CRS, box

CELLS = lattice_cells(box(0, 0, 3000, 3000), CRS, CRS, 250)
NO_LACK = np.zeros(len(CELLS))


def place(seed):
    """Counts that miss a skewed share of the truth, most of all where there is much, and weights that follow them."""
    rng = np.random.default_rng(seed)
    counted = rng.gamma(2, 1, len(CELLS))
    return counted, counted + rng.gamma(0.6, 0.15 * (1 + counted)), 1 + counted


def test_the_estimate_is_unbiased_and_its_interval_holds_the_truth():
    counted, truth, weights = place(0)
    draws = [drawing_order(CELLS, weights, seed)[:25] for seed in range(200)]
    estimate, low, high = np.array(
        [estimate_total(counted, weights, plots, truth[plots], NO_LACK, may_hide_settlements=False) for plots in draws]
    ).T
    assert counted.sum() < 0.92 * truth.sum()
    assert estimate.mean() == pytest.approx(truth.sum(), rel=0.007)
    assert np.mean((low <= truth.sum()) & (truth.sum() <= high)) >= 0.93
    assert np.mean(high - low) < 0.25 * truth.sum()


@given(st.integers(0, 1000), st.integers(5, len(CELLS)))
def test_an_interval_is_in_order_and_closes_only_when_all_is_checked(seed, count):
    counted, _, weights = place(seed)
    plots = drawing_order(CELLS, weights, seed)[:count]
    estimate, low, high = estimate_total(counted, weights, plots, counted[plots], NO_LACK)
    assert estimate == pytest.approx(counted.sum())
    assert low == high if count == len(CELLS) else counted[plots].sum() <= low < estimate < high


def test_too_few_plots_give_no_estimate():
    counted, truth, weights = place(0)
    assert estimate_total(counted, weights, np.arange(4), truth[:4], NO_LACK) is None


@given(st.integers(0, 1000))
def test_every_cell_is_drawn_once_and_the_first_plots_are_spread_over_the_ground(seed):
    order = drawing_order(CELLS, np.ones(len(CELLS)), seed)
    assert sorted(order) == list(range(len(CELLS)))
    quarters = [box(x, y, x + 1500, y + 1500) for x in (0, 1500) for y in (0, 1500)]
    assert [CELLS.iloc[order[:16]].within(quarter).sum() for quarter in quarters] == [4] * 4


def test_the_cells_are_all_of_the_ground_also_on_the_lattice_of_another_crs():
    ground = shapely.union_all([box(0, 0, 900, 700).buffer(100), box(50_000, 0, 50_400, 400)])
    assert lattice_cells(ground, CRS, "EPSG:32632", 316).area.sum() == pytest.approx(ground.area, rel=1e-4)


@pytest.mark.parametrize(
    ("errors", "witness"),
    [
        ("7% settlements", "none"),
        ("6% settlements among mapped streets", "none"),
        ("6% settlements among mapped streets", "buildings"),
        ("Both", "buildings"),
        ("Both", "people"),
    ],
)
def test_in_a_large_city_the_interval_holds_settlements_that_the_map_lacks(errors, witness):
    found = audits_of(city(ERRORS[errors], witness), draws=60, plots=30)
    assert found["Truth above count"] > 0.1
    assert (found["Interval holds"] >= 0.92, found["Count called good"]) == (True, 0)
    assert witness == "none" or found["Half its width"] < 0.105


@pytest.mark.parametrize(("witness", "park_share"), [("none", (0.5, 2)), ("buildings", (0, 0.1))])
def test_settlements_are_drawn_far_more_often_and_buildings_tell_them_from_parks(witness, park_share):
    place = city(ERRORS["3% settlements"], witness)
    weights, is_empty = cell_weights(place.cells, place.streets, place.settlement), place.counted == 0
    settled, parks = (weights[is_empty & rows].mean() for rows in (place.truth > 0, place.truth == 0))
    assert settled > 3 * weights[~is_empty].mean()
    assert park_share[0] < parks / settled < park_share[1]


def test_in_a_small_place_no_extra_plots_go_to_ground_that_the_imagery_shows_to_be_empty():
    counted = np.where(np.arange(len(CELLS)) % 9, 1000.0, 0)
    with_imagery, without = (
        street_shortfall(CELLS, counted, SettlementHints(has_imagery=has_imagery)).amount
        for has_imagery in (True, False)
    )
    assert not with_imagery.any()
    assert (without[counted == 0] > 500).all()
