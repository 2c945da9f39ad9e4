import numpy as np
import pytest
import shapely

from roadcore import InputError, Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.tracing import trace_road
from tests.helpers import drawn, line, write_tif


def test_tracing_follows_the_middle_of_a_bend(tmp_path):
    road = line(*[(x, 150 + 22 * np.sin((x - 80) / 140 * np.pi)) for x in range(80, 221, 5)])
    rgb = np.where(drawn([road], 9)[..., None], (140, 140, 145), (70, 110, 50)) + np.random.default_rng(0).normal(
        0, 5, (300, 300, 3)
    )
    scene, seeds = (
        open_scene(write_tif(tmp_path / "a.tif", rgb.astype(np.uint8).transpose(2, 0, 1)), Settings()),
        shapely.get_coordinates(road)[[0, -1]],
    )
    assert trace_road(scene, seeds).hausdorff_distance(road) < 3
    with pytest.raises(InputError, match="outside the imagery"):
        trace_road(scene, seeds + (0, 400))


def test_tracing_keeps_to_the_middle_of_bends_too_many_for_a_bow(tmp_path):
    road = line(*[(x, 150 + 4 * np.sin((x - 30) / 40 * np.pi)) for x in range(30, 271, 2)])
    rgb = np.where(drawn([road], 7), 140, np.array([70, 110, 50])[:, None, None])
    scene = open_scene(write_tif(tmp_path / "a.tif", rgb.astype(np.uint8)), Settings())
    traced = trace_road(scene, shapely.get_coordinates(road)[[0, -1]])
    error = shapely.distance(shapely.points(shapely.get_coordinates(traced.segmentize(1))), road).mean()
    assert error < 1.5


def test_a_trace_is_not_drawn_onto_a_line_that_was_removed(tmp_path):
    false = line(*[(x, 150 + 22 * np.sin((x - 80) / 140 * np.pi)) for x in range(80, 221, 5)])
    rgb = np.where(drawn([false], 9), 140, np.array([70, 110, 50])[:, None, None])
    scene = open_scene(write_tif(tmp_path / "a.tif", rgb.astype(np.uint8)), Settings())
    seeds, top = shapely.get_coordinates(false)[[0, -1]], false.interpolate(0.5, normalized=True)
    assert trace_road(scene, seeds).distance(top) < 3
    assert trace_road(scene, seeds, removed=np.array([false])).distance(top) > 6
