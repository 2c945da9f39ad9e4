import numpy as np
from skimage.morphology import skeletonize

from roadcore.training.augment import CropSampler
from roadcore.training.examples import from_lines
from tests.helpers import drawn, line


def test_a_crop_and_its_targets_are_turned_together():
    road = drawn([line((0, 100), (300, 180)), line((150, 140), (120, 300))])
    example = from_lines(np.dstack([road * np.uint8(255)] * 3), skeletonize(road), np.ones(road.shape))
    images, targets = CropSampler([[example]], [1], side=64, strength=0, seed=0).batch(12)
    bright, on_line = images.mean(-1) > 127, targets[..., 0] > 0.5
    assert (bright & on_line).sum() / (bright | on_line).sum() > 0.75
