import numpy as np
import pytest
import shapely

from roadcore import Settings
from roadcore.probability import RoadProbability
from roadcore.segmentation.tiles import segment_tile
from roadcore.settings import Width
from roadcore.sources.imagery.scene import open_scene
from roadcore.synthetic_town import generate_town
from roadcore.width.estimates import RoadWidth
from roadcore.width.reading import METHODS, WidthMethod
from roadcore.width.stage import with_widths
from tests.helpers import frame, line

TOWN = generate_town(blocks=4)


@pytest.fixture(scope="module")
def sources(town_config):
    scene = open_scene(town_config.parent / "imagery.tif", Settings())
    return scene, RoadProbability.of_tiles(
        scene.grid, {own: segment_tile(scene, own, Settings().segmentation) for own in scene.tiles()}
    )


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


@pytest.mark.parametrize("method", ["blend", "distance_field"])
def test_a_line_off_centre_gets_the_same_width(sources, method):
    centred, off_centre = (
        with_widths(frame(lines), Width(method=method), *sources)["width_m"]
        for lines in (TOWN.lines, shapely.transform(TOWN.lines, lambda xy: xy + 1.5))
    )
    assert np.mean(np.abs(off_centre / centred - 1)) < 0.05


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


def test_a_tunnel_is_not_measured(sources):
    assert with_widths(frame(TOWN.lines[:1], tunnel="yes"), Width(), *sources)["width_source"].tolist() == ["class"]


@pytest.fixture
def widths_if_measured_as(sources, monkeypatch):
    """Blend a made-up measurement, the same for each street, so that the rules show whatever the model reads."""

    def blend(width_m, streets):
        method = WidthMethod(read=np.asarray, pool=lambda _: RoadWidth(width_m, 0.0), least_spread=0.13)
        monkeypatch.setitem(METHODS, "blend", lambda precision: method)
        return with_widths(streets, Width(), *sources)["width_m"].tolist()

    return blend


def test_the_blend_leans_towards_the_class_unless_the_measurement_rules_it_out(widths_if_measured_as):
    street = frame(TOWN.lines[:1], highway="residential")
    assert 7.5 < widths_if_measured_as(9, street)[0] < 8.9
    assert widths_if_measured_as(20, street) == [20]


def test_a_measurement_with_no_room_for_what_is_mapped_gives_way_to_the_map(widths_if_measured_as):
    plain = frame(TOWN.lines[:1], lanes="2", oneway="no")
    with_cycle_lanes = plain.assign(tags='{"cycleway": "lane"}')
    assert widths_if_measured_as(5.5, plain)[0] < 6.5
    assert widths_if_measured_as(5.5, with_cycle_lanes) == with_widths(with_cycle_lanes, Width())["width_m"].tolist()
    assert with_widths(with_cycle_lanes, Width())["width_m"][0] > 9.5


def test_an_unmeasured_street_is_as_wide_as_its_class_is_here(widths_if_measured_as):
    streets = frame([*TOWN.lines[:12], line((5000, 0), (5100, 0))], highway="residential")
    assert 4 < widths_if_measured_as(4, streets)[-1] < 5


def test_a_slight_change_in_what_is_measured_leaves_the_other_streets_as_they_were(widths_if_measured_as):
    streets = frame([*TOWN.lines[:12], line((5000, 0), (5100, 0))], highway="residential")
    unmeasured = {widths_if_measured_as(width_m, streets)[-1] for width_m in np.linspace(6, 6.1, 9)}
    assert len(unmeasured) <= 2


def test_a_width_is_measured_only_where_a_road_is_seen(sources):
    scene, probability = sources
    across_the_fields = frame([line((10, 15), (200, 15))] * 2, highway="residential", status=["open", "accepted"])
    assert with_widths(across_the_fields[:1], Width(), scene, probability)["width_source"].tolist() == ["class"]
    assert with_widths(across_the_fields[1:], Width(), scene, probability)["width_source"].tolist() == ["blend"]
