import numpy as np
import pytest
from skimage.morphology import skeletonize

from roadcore.training.augment import CropSampler, dulled, with_field_edges, with_local_contrast, with_long_shadows
from roadcore.training.examples import from_lines
from tests.helpers import drawn, line


def test_a_crop_and_its_targets_are_turned_together():
    road = drawn([line((0, 100), (300, 180)), line((150, 140), (120, 300))])
    example = from_lines(np.dstack([road * np.uint8(255)] * 3), skeletonize(road), np.ones(road.shape))
    images, targets = CropSampler([[example]], [1], side=64, strength=0, seed=0).batch(12)
    bright, on_line = images.mean(-1) > 127, targets[..., 0] > 0.5
    assert (bright & on_line).sum() / (bright | on_line).sum() > 0.75


def test_distractors_show_more_bright_ground_with_no_road_and_move_no_road():
    road = drawn([line((0, 50), (600, 50))], side=600)
    image = np.full((600, 600, 3), 60, np.uint8)
    image[:200, :400], image[road] = 200, 255
    example = from_lines(image, skeletonize(road), np.ones(road.shape))
    assert (example.on_open_ground < (216, 416)).all(1).mean() > 0.9
    plain, harder = (CropSampler([[example]], [1], side=64, strength=1, seed=0, distractors=on) for on in (False, True))
    with_road = [(sampler.batch(400)[1][..., 0].max((1, 2)) > 0.5).mean() for sampler in (plain, harder)]
    assert with_road[1] < with_road[0] - 0.03


@pytest.mark.parametrize("distract", [with_field_edges, with_long_shadows, dulled, with_local_contrast])
def test_a_distractor_changes_the_tones_and_keeps_the_road_in_its_place(distract):
    road = drawn([line((0, 100), (200, 120))], side=200)
    image = np.dstack([np.where(road, 200, 60)] * 3).astype(np.float32)
    changed = distract(image, np.random.default_rng(1))
    assert np.abs(changed - image).mean() > 1
    assert changed[road].mean() > changed[np.roll(road, 12, 0)].mean() + 20
