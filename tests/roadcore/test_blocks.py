"""Each stage that is cut into blocks gives what it gives in one piece."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from roadcore import centerlines, repair_gaps
from roadcore import parallel as blocks
from roadcore.amounts import total_within
from roadcore.conflation.alignment import map_offsets
from roadcore.conflation.changes import find_changes
from roadcore.graph.noding import node_ways
from roadcore.indicators.divided import divided_share
from roadcore.probability import NO_DATA, VEGETATION, PackedTile, RoadProbability, StoredTile
from roadcore.reconstruction import carriageway
from roadcore.settings import Changes
from tests.helpers import ORIGIN, box, drawn, frame, line, probability_of

SIDE = 420
seeds = st.integers(0, 10_000)


def tangle(rng, count=9):
    """Bent roads at random, one along a border between blocks, and a ring around a corner where four meet."""
    ring = shapely.Point(ORIGIN + (256, SIDE - 256)).buffer(30).exterior
    return [*(line(*rng.uniform(-20, SIDE + 20, (3, 2))) for _ in range(count)), line((128, 0), (128, 250)), ring]


def broken_roads(seed):
    rng = np.random.default_rng(seed)
    roads = tangle(rng)
    trees = drawn(shapely.line_interpolate_point(roads * 2, rng.random(2 * len(roads)), normalized=True), 22, SIDE)
    cover = np.full((SIDE, SIDE), VEGETATION)
    cover[:40, :150] = NO_DATA
    return roads, np.where(trees, 0.3, 0.95) * drawn(roads, side=SIDE) * (cover != NO_DATA), cover


def on_disk(folder, chance, cover, tile_px):
    """A stored probability, of which a job sees only the tiles that it asked for."""
    whole, stored = probability_of(chance, cover=cover, tile_px=tile_px, with_image=True), {}
    for tile in whole.tiles:
        (own := folder / "_".join(map(str, (tile_px, *tile)))).mkdir()
        patch = whole.patch(tile, colour=True)
        PackedTile.of(patch.planes, patch.rgb).write(own)
        stored[tile] = StoredTile(own, "")
    return RoadProbability.of_tiles(whole.grid, stored)


@pytest.mark.parametrize("method", ["geodesic", "completion"])
@settings(max_examples=4)
@given(seed=seeds)
def test_detected_streets_are_the_same_in_any_blocks(tmp_path_factory, method, seed):
    _, chance, cover = broken_roads(seed)

    def detected(tile_px):
        probability = on_disk(tmp_path_factory.mktemp("tiles"), chance, cover, tile_px)
        return pd.DataFrame(repair_gaps(centerlines(probability), probability, method=method).to_wkb())

    whole, cut = detected(1024), detected(32)
    assert (whole["repaired_m"].sum() > 0, whole.equals(cut)) == (True, True)


@settings(max_examples=4)
@given(seeds)
def test_the_offset_and_the_changes_are_the_same_in_any_blocks(tmp_path_factory, seed):
    roads, chance, cover = broken_roads(seed)
    moved = shapely.transform(roads[2], lambda xy: xy + 7)
    ways = frame([moved, *roads[3:], line((5, 5), (400, 60))], highway="residential", osm_id=1, tunnel=None)
    streets = node_ways(ways).assign(width_m=7.0)
    paths = frame([roads[1]], highway="track", tunnel=None)
    detected = node_ways(frame(roads)).geometry.to_numpy()

    def compared(tile_px, block_m):
        probability = on_disk(tmp_path_factory.mktemp("tiles"), chance, np.minimum(cover, 1), tile_px)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "CHUNK_M", block_m)
            changes = find_changes(detected, streets, paths, probability, Changes(propose_from=0))
        return map_offsets(streets.translate(3, 2).to_numpy(), probability), changes

    whole = compared(1024, 1e7)
    assume({"new", "not_seen"} <= {change.kind for change in whole[1]})
    assert compared(32, 50) == whole


@settings(max_examples=5)
@given(seeds)
def test_pairing_paving_and_counting_are_the_same_in_any_blocks(seed):
    rng = np.random.default_rng(seed)
    roads = shapely.transform(tangle(rng), lambda xy: ORIGIN + 3 * (xy - ORIGIN))
    streets = node_ways(frame([*roads, roads[0].offset_curve(12)]))
    streets = streets.assign(source="detected", width_m=rng.uniform(4, 30, len(streets)))
    areas = np.array([box(0, 0, 500, 500), shapely.Point(ORIGIN + 600).buffer(400, quad_segs=40)])

    def counted(block_m):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "CHUNK_M", block_m)
            lines, surface = streets.geometry.to_numpy(), carriageway(streets)
            return np.concatenate([divided_share(streets, 30), *(total_within(s, areas) for s in (lines, surface))])

    whole = counted(1e7)
    assert whole[:-4].max() > 0.5
    assert whole[-2:] == pytest.approx(shapely.area(shapely.union_all(carriageway(streets)) & areas))
    assert counted(150) == pytest.approx(whole, rel=1e-9)
