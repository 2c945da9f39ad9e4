import numpy as np
import pytest
import shapely

from roadcore import Settings
from roadcore.conflation.centering import align_streets
from roadcore.graph.network import Graph
from roadcore.sources.imagery.scene import open_scene
from tests.helpers import ORIGIN, degrees, drawn, frame, line, write_tif


@pytest.mark.parametrize("method", ["kerbs", "texture"])
def test_streets_move_to_the_middle_of_their_road_and_stay_joined(tmp_path, method):
    road = drawn([line((0, 150), (300, 150))], 8)
    noise = np.random.default_rng(0).normal(0, 1, (3, 300, 300))
    rgb = np.where(road, 140 + 2 * noise, np.array([70, 110, 50])[:, None, None] + 8 * noise)
    scene = open_scene(write_tif(tmp_path / "a.tif", rgb.astype(np.uint8)), Settings())
    aligned = align_streets(frame([line((5, 152), (150, 152)), line((150, 152), (295, 152))]), scene, method)
    north = (shapely.get_coordinates(aligned.geometry) - ORIGIN)[:, 1]
    assert north == pytest.approx(150, abs=0.7)
    assert aligned["aligned_width_m"].tolist() == pytest.approx([8, 8], abs=1.5)
    assert degrees(Graph.of(aligned.geometry)) == [1, 1, 2]
