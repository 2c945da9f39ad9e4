import numpy as np
import pytest

from roadcore import Settings
from roadcore.settings import Width
from roadcore.sources.imagery.scene import open_scene
from roadcore.width.cross_section import EDGES, pooled_width
from roadcore.width.reading import middle_in_shade
from roadcore.width.stage import with_widths
from roadcore.width.strips import COLUMNS, OFFSETS, ROWS
from tests.helpers import frame, line, probability_of, write_tif


def kerb_at(*places_m):
    """The chances of a kerb that is as likely at each of some distances."""
    chances = np.isin(EDGES, places_m).astype(float)
    return chances / chances.sum()


def test_a_kerb_lost_in_shade_is_put_about_as_far_off_as_the_sunlit_one():
    anywhere_in_the_shadow = kerb_at(*EDGES[EDGES < 12])
    road = pooled_width(np.array([[kerb_at(1.75), anywhere_in_the_shadow]] * 3))
    assert 3 < road.width_m < 5.5


def test_two_plain_kerbs_stand_though_the_line_is_far_off_the_middle():
    road = pooled_width(np.array([[kerb_at(1.25), kerb_at(8.75)]] * 3))
    assert road.width_m == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize(
    ("middle", "is_shade"),
    [((45, 51, 60), True), ((40, 65, 35), False), ((110, 120, 135), False)],
    ids=["shadow", "trees", "asphalt"],
)
def test_a_dark_middle_is_shade_only_if_it_is_bluish(middle, is_shade):
    strip = np.full((1, ROWS, COLUMNS, 3), (150, 150, 140), np.uint8)
    strip[:, :, np.abs(OFFSETS) < 4] = middle
    assert middle_in_shade(strip).tolist() == [is_shade]


@pytest.mark.parametrize(
    ("light", "source"), [((0.3, 0.34, 0.42), "blend"), ((0.3, 0.42, 0.25), "class")], ids=["shadow", "trees"]
)
def test_a_street_that_the_model_misses_is_still_measured_if_it_lies_wholly_in_shade(tmp_path, light, source):
    ground = np.random.default_rng(0).uniform(60, 240, (120, 120, 1)).repeat(3, axis=2)
    ground[48:72] *= light
    write_tif(tmp_path / "shade.tif", ground.astype(np.uint8).transpose(2, 0, 1))
    scene = open_scene(tmp_path / "shade.tif", Settings())
    no_road = probability_of(np.zeros((120, 120)), with_image=True)
    streets = with_widths(frame([line((10, 60), (110, 60))]), Width(), scene, no_road)
    assert streets["width_source"].tolist() == [source]
