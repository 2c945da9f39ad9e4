"""Lines as they are drawn by hand or in CAD."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from shapely.ops import substring

import flows
from roadcore.graph.noding import node_and_snap
from roadcore.indicators.intersections import find_intersections
from roadcore.settings import Indicators
from roadcore.synthetic_town import generate_town
from tests.helpers import frame, line
from tests.roadcore.sources.notes import listening

MAINS = [line((0, y), (1000, y)) for y in (0, 100, 200)]


def sides(short_m):
    """Eighteen side streets, which make 36 T-junctions if they reach the main streets."""
    return [
        line((x + y / 2, y + short_m), (x + y / 2, y + 100 - short_m)) for x in range(50, 950, 100) for y in (0, 100)
    ]


def intersections(streets):
    return len(find_intersections(streets, np.zeros(len(streets)), Indicators()))


def counted(lines, snap_m=None, **tags):
    return intersections(node_and_snap(frame(lines, **tags), snap_m=snap_m).streets)


@pytest.mark.parametrize("short_m", [0.5, 1.5, 3, 5, -1.5, -5])
def test_side_streets_that_miss_are_joined_and_the_places_are_kept(short_m):
    with listening() as said:
        noded = node_and_snap(frame([*MAINS, *sides(short_m)]))
    assert (intersections(noded.streets), noded.streets.length.sum()) == (36, pytest.approx(4800, abs=20))
    if abs(short_m) > 1:
        kind = "near_miss" if short_m > 0 else "overshoot"
        assert noded.mended["size_m"][noded.mended["kind"] == kind].tolist() == [abs(short_m)] * 36
        assert "Mended" in said.understood


def test_the_tolerance_is_a_setting_and_osm_is_believed():
    lines = [*MAINS, *sides(3)]
    assert (counted(lines, snap_m=2), counted([*MAINS, *sides(9)], snap_m=10)) == (0, 36)
    assert counted(lines, snap_m=10, is_noded=True) == 0


@pytest.mark.parametrize(("others_short_m", "short_m"), [(0, 3), (0, 5), (1.5, 5), (3, 8)])
def test_a_real_dead_end_stays_one(others_short_m, short_m):
    dead_ends = [line((x, -60), (x, -short_m)) for x in (20, 420)]
    assert counted([*MAINS, *sides(others_short_m), *dead_ends]) == 36


def test_a_street_that_goes_on_as_a_path_is_not_joined():
    path = np.array([line((20, -1.5), (20, 0))])
    assert node_and_snap(frame([MAINS[0], line((20, -60), (20, -1.5))]), path).mended.empty


def test_an_export_of_osm_keeps_its_topology_unless_it_was_redrawn():
    noded = list(node_and_snap(frame([*MAINS, *sides(0)])).streets.geometry)
    lines = [*noded, line((20, -60), (20, -1.5))]
    assert (counted(lines, osm_id=range(len(lines))), counted(lines)) == (36, 37)
    assert counted([*MAINS, *sides(1.5)], osm_id=range(21)) == 36


@pytest.mark.parametrize("piece_m", [0.5, 8])
def test_exploded_lines_that_cross_with_no_vertex_meet(piece_m):
    streets = [line(*ends) for at in (50.2, 150.2) for ends in (((at, 0), (at, 200)), ((0, at), (200, at)))]
    pieces = [piece for street in streets for piece in exploded(street, piece_m)]
    noded = node_and_snap(frame(pieces)).streets
    assert (intersections(noded), len(noded), round(noded.length.sum())) == (4, 12, 800)


def exploded(street, piece_m):
    return [shapely.LineString(step) for step in pairwise(street.segmentize(piece_m).coords)]


def with_end_moved(street, by_m, rng):
    """Stop short of the end or run on past it, and a little to one side."""
    xy = np.array(substring(street, 0, street.length + min(by_m, 0)).coords)
    heading = (xy[-1] - xy[-2]) / np.hypot(*(xy[-1] - xy[-2]))
    xy[-1] += max(by_m, 0) * heading + rng.normal(0, 0.2, 2)
    return shapely.LineString(xy)


def carelessly(streets, rng):
    """Draw through crossings with no vertex, miss at the ends, explode some lines, and draw a few twice."""
    drawn = []
    for street in streets:
        for by_m in rng.uniform(-2.5, 2.5, 2) * (rng.random(2) < 0.6):
            street = with_end_moved(street, by_m, rng).reverse()
        drawn += exploded(street, rng.uniform(2, 12)) if rng.random() < 0.3 else [street] * (1 + (rng.random() < 0.1))
    return [drawn[index] for index in rng.permutation(len(drawn))]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_town_that_is_drawn_carelessly_in_every_way_keeps_its_figures(seed, tmp_path):
    rng, blocks = np.random.default_rng(seed), generate_town(blocks=8, seed=seed).lines
    joined = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(blocks[::2])))
    figures = []
    for name, lines in (("careful", blocks), ("careless", carelessly([*joined, *blocks[1::2]], rng))):
        kinds = np.where(rng.random(len(lines)) < 0.05, None, "Residential")
        frame(lines, Type=kinds, Level=rng.choice([21, 22], len(lines))).to_file(tmp_path / f"{name}.gpkg")
        run = flows.indicators(roads=tmp_path / f"{name}.gpkg", out=tmp_path / name)
        figures.append((run.layer("streets").length.sum(), len(run.layer("intersections")), len(run.layer("mended"))))
    careful, careless = figures
    assert careless[0] == pytest.approx(careful[0], rel=0.01)
    assert careless[1] == pytest.approx(careful[1], rel=0.03)
    assert (careful[2], careless[2] > 30) == (0, True)
