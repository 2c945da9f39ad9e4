import numpy as np
import pytest
import shapely

from roadcore import Settings
from roadcore.segmentation.evidence import Evidence
from roadcore.segmentation.tiles import segment_tile
from roadcore.settings import Width
from roadcore.sources.imagery.scene import open_scene
from roadcore.synthetic.town import generate_town
from roadcore.width.measure import with_widths
from tests.helpers import frame, line

TOWN = generate_town(blocks=4)


@pytest.fixture(scope="module")
def sources(town_config):
    scene = open_scene(town_config.parent / "imagery.tif", Settings())
    return scene, Evidence.in_memory(scene.grid, *segment_tile(scene, scene.grid.whole, Settings().segmentation))


@pytest.mark.parametrize(
    ("method", "most"),
    [
        ("blend", 0.08),
        ("cross_section", 0.08),
        ("self_similarity", 0.15),
        ("ring_descriptor", 0.3),
        ("distance_field", 0.5),
    ],
)
def test_each_method_measures_a_town_with_cars_and_sidewalks(sources, method, most):
    streets = with_widths(frame(TOWN.lines), Width(method=method), *sources)
    assert np.mean(np.abs(streets["width_m"] / TOWN.widths - 1)) < most
    assert streets["width_source"].mode()[0] == method


def test_a_line_off_centre_gets_the_same_width(sources):
    streets = with_widths(frame(shapely.transform(TOWN.lines, lambda xy: xy + 1.5)), Width(), *sources)
    assert np.mean(np.abs(streets["width_m"] / TOWN.widths - 1)) < 0.1


def test_width_is_carried_across_a_repaired_gap(sources):
    index = int(np.argmax(TOWN.widths))
    street = with_widths(frame(TOWN.lines), Width(), *sources, TOWN.lines[[index]]).iloc[index]
    assert (street["width_source"], street["width_m"]) == ("neighbours", pytest.approx(12, rel=0.2))


def test_what_cannot_be_measured_says_where_its_width_is_from(sources):
    far = [line((5000, y), (5100, y)) for y in (0, 100, 200)]
    streets = with_widths(
        frame(far, highway="residential", lanes=["4", None, "many"], width=[None, "12.2", None]), Width(), *sources
    )
    assert streets["width_source"].tolist() == ["lanes", "tag", "class"]
    assert streets["width_m"][2] < streets["width_m"][1] < 12.2
    assert (streets["width_high_m"] > 1.3 * streets["width_m"]).all()
