import numpy as np

from roadcore.training.examples import from_surface


def test_a_yard_teaches_the_surface_head_and_not_the_line_head():
    surface = np.zeros((120, 200))
    surface[56:64] = surface[30:90, 120:180] = 1
    targets = from_surface(np.zeros((120, 200, 3), np.uint8), surface, np.ones(surface.shape)).targets
    assert targets[60, 40].tolist() == [255, 255, 255, 255]
    assert targets[60, 150, 1:].tolist() == [0, 255, 255]
