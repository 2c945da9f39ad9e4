import numpy as np

from roadcore import Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.synthetic_town import generate_town
from roadcore.width.ring_descriptor import (
    CLASS_WIDTHS,
    class_probabilities,
    coherent_classes,
    coherent_width,
    describe,
    local_network,
)
from roadcore.width.strips import COLUMNS, ROWS, image_strips, place_strips


def chances_of(classes, confidence):
    chances = np.full((len(classes), len(CLASS_WIDTHS)), (1 - confidence) / (len(CLASS_WIDTHS) - 1))
    chances[np.arange(len(classes)), classes] = confidence
    return chances


def test_graph_cuts_smooth_away_a_lone_outlier():
    assert coherent_classes(chances_of([3, 3, 3, 7, 3, 3, 3], 0.5)).tolist() == [3] * 7


def test_graph_cuts_keep_a_real_change_of_width():
    classes = [3] * 12 + [7] * 9
    assert coherent_classes(chances_of(classes, 0.5)).tolist() == classes


def test_a_road_takes_the_width_of_its_smoothed_classes():
    chances = chances_of([3, 7, 3, 7, 7, 3, 7], 0.2)
    chances[[0, 2, 5]] = chances_of([3, 3, 3], 0.9)
    assert coherent_width(chances).width_m == CLASS_WIDTHS[3]


def test_the_descriptor_is_the_same_in_any_light():
    strips = np.random.default_rng(0).integers(0, 256, (2, ROWS, COLUMNS, 3)).astype(np.uint8)
    assert np.abs(describe(strips) - describe((0.6 * strips + 80).astype(np.uint8))).mean() < 0.01


def test_local_samples_teach_the_network_a_place(town_config):
    town, scene = generate_town(blocks=4), open_scene(town_config.parent / "imagery.tif", Settings())
    strips = place_strips(town.lines, 20, 10)
    cuts = list(image_strips(strips, scene))
    rgb, true = (
        np.concatenate([cut.pixels for cut in cuts]),
        town.widths[strips.line[np.concatenate([cut.indexes for cut in cuts])]],
    )
    shipped, local = (
        np.abs(np.log(CLASS_WIDTHS[class_probabilities(rgb, net).argmax(1)] / true)).mean()
        for net in (None, local_network(strips, scene))
    )
    assert local < 0.8 * shipped
