import numpy as np
import pytest
import shapely

from roadcore import InputError, Settings
from roadcore.segmentation.evidence import Evidence
from roadcore.segmentation.tiles import segment_tile
from roadcore.settings import Columns, Width
from roadcore.sources.imagery.scene import open_scene
from roadcore.synthetic.town import generate_town
from roadcore.trace.seeds import trace_road
from roadcore.width.calibrate import calibrate
from roadcore.width.measure import with_widths
from roadcore.width.ring_descriptor import CLASS_WIDTHS, coherent_width
from tests.helpers import drawn, frame, line, write_tif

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


def test_graph_cuts_smooth_away_a_lone_outlier():
    chances = np.full((7, 8), 0.02)
    chances[:, 3] = 0.6
    chances[3, [3, 7]] = 0.3, 0.5
    assert coherent_width(chances)[0] == CLASS_WIDTHS[3]


def test_a_few_surveyed_widths_calibrate_all(tmp_path):
    streets = with_widths(frame(TOWN.lines), Width())
    survey = frame(shapely.line_interpolate_point(TOWN.lines[:3], 0.5, normalized=True), Width_M=[9.0, 9.0, 12.0])
    survey.to_file(tmp_path / "survey.gpkg")
    calibrated, record = calibrate(streets, tmp_path / "survey.gpkg", Columns())
    assert record == {"factor": 1.2, "samples": 3}
    assert calibrated[["width_m", "width_source"]].iloc[2:4].to_numpy().tolist() == [[12, "survey"], [9, "class"]]
    survey.assign(Width_M=30.0).to_file(tmp_path / "feet.gpkg")
    with pytest.raises(InputError, match="in metres"):
        calibrate(streets, tmp_path / "feet.gpkg", Columns())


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
