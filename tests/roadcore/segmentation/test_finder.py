import numpy as np
import pytest
import rasterio
import torch

from roadcore.segmentation import inference as finder
from roadcore.segmentation.inference import confidence
from roadcore.segmentation.network import levelled
from roadcore.segmentation.tiles import segmenter
from roadcore.segmentation.weights import SHIPPED_MODEL
from roadcore.settings import Segmentation


@pytest.fixture(scope="module")
def somerville(data):
    with rasterio.open(data / "scenes/somerville/imagery.tif") as file:
        return np.ascontiguousarray(file.read()[:3, 300:684, 300:620].transpose(1, 2, 0))


def roads(rgb, **settings):
    return segmenter(Segmentation(**settings))(rgb)[..., 0] > 0.55


def overlap(one, other):
    return (one & other).sum() / (one | other).sum()


def test_a_sure_image_is_looked_at_once_and_a_dark_one_again(somerville, monkeypatch):
    clear, dark = roads(somerville, look_again=False), somerville // 16 + 1
    assert overlap(roads(dark), clear) > max(overlap(roads(dark, look_again=False), clear) + 0.1, 0.7)
    chances = segmenter(Segmentation(look_again=False))(somerville)
    monkeypatch.setattr(finder, "UNSURE", confidence(chances[..., 0]))
    assert np.array_equal(segmenter(Segmentation())(somerville), chances)


def test_a_users_own_model_runs_as_it_did_unless_asked(somerville):
    dark = somerville // 16 + 1
    assert np.array_equal(roads(dark, model=SHIPPED_MODEL), roads(dark, look_again=False))
    own = roads(dark, model=SHIPPED_MODEL, look_again=True)
    assert not any(np.array_equal(own, roads(dark, look_again=again)) for again in (True, False))


@pytest.mark.parametrize("precision", ["auto", "bfloat16"])
def test_fewer_bits_find_the_roads_that_float32_does(somerville, precision):
    brief, full = (
        segmenter(Segmentation(precision=name, look_again=False))(somerville) for name in (precision, "float32")
    )
    assert 0 < np.abs(brief - full).mean() < 0.01


def test_missing_data_stays_missing_and_does_not_darken_its_neighbours():
    rgb = np.random.default_rng(0).integers(90, 160, (128, 128, 3), np.uint8)
    holed = rgb.copy()
    holed[:, :64] = 0
    assert not finder.equalised(holed)[:, :64].any()
    whole, cut = (levelled(torch.from_numpy(image).permute(2, 0, 1)[None].float()) for image in (rgb, holed))
    assert not cut[..., :64].any()
    assert (whole - cut)[..., 64:].abs().max() < 0.05


def test_blank_ground_is_not_stretched_into_texture():
    water = np.random.default_rng(0).integers(60, 63, (200, 200, 3), np.uint8)
    assert finder.equalised(water).std() < 25
