import numpy as np

from roadcore.width.ring_descriptor import CLASS_WIDTHS, coherent_classes, coherent_width


def chances_of(classes, sureness):
    chances = np.full((len(classes), len(CLASS_WIDTHS)), (1 - sureness) / (len(CLASS_WIDTHS) - 1))
    chances[np.arange(len(classes)), classes] = sureness
    return chances


def test_graph_cuts_smooth_away_a_lone_outlier():
    assert coherent_classes(chances_of([3, 3, 3, 7, 3, 3, 3], 0.5)).tolist() == [3] * 7


def test_graph_cuts_keep_a_real_change_of_width():
    classes = [3, 3, 3, 3, 7, 7, 7]
    assert coherent_classes(chances_of(classes, 0.5)).tolist() == classes


def test_a_road_takes_the_width_of_its_smoothed_classes():
    chances = chances_of([3, 7, 3, 7, 7, 3, 7], 0.2)
    chances[[0, 2, 5]] = chances_of([3, 3, 3], 0.9)
    assert coherent_width(chances).width_m == CLASS_WIDTHS[3]
