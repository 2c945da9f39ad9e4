import cv2
import numpy as np
import pytest

from roadcore import InputError
from roadcore.segmentation.weights import CLOUD_MODEL, read_weights
from roadcore.training.recipe import load_recipe, train
from roadcore.training.skies import optical_depth_of, under_cloud
from tests.helpers import write_tif

WOODS = np.random.default_rng(0).uniform(5, 60, (320, 320, 3)).astype(np.float32)
FROM_MIDDLE = np.hypot(*(np.indices((320, 320)) - 160))
OPACITY = 0.9 * np.clip((110 - FROM_MIDDLE) / 50, 0, 1)[..., None]
CLOUDY = (WOODS + OPACITY * (230 - WOODS)).astype(np.uint8)


def test_cloud_is_lifted_off_dark_ground_and_a_roof_is_left_behind():
    picture = CLOUDY.copy()
    picture[10:45, 10:45] = 200
    depth = optical_depth_of(picture)
    assert (depth[FROM_MIDDLE < 50].min() > 2, depth[FROM_MIDDLE > 125].max()) == (True, 0)


@pytest.mark.parametrize("seed", range(8))
def test_the_ground_shows_through_by_just_the_transmittance(seed, monkeypatch):
    monkeypatch.setattr("roadcore.training.skies._MOTTLED_ODDS", 0)  # whose tufts are averaged
    dark, bright = (under_cloud(WOODS + lift, [], np.random.default_rng(seed)) for lift in (0, 100))
    shown = (bright.image - dark.image).mean(2) / 100
    assert (shown <= dark.transmittance + 1e-3).all()
    assert (shown >= 0.24 * dark.transmittance - 1e-3).all()  # the rest may be lost in the cloud's shadow


def test_a_recipe_trains_the_cloud_network_on_real_and_generated_cloud(tmp_path):
    for folder in ("images", "labels"):
        (tmp_path / folder).mkdir()
        write_tif(tmp_path / folder / "a.tif", WOODS.astype(np.uint8).transpose(2, 0, 1))
    recipe = tmp_path / "cloud.toml"
    recipe.write_text('network = "cloud"\n[[datasets]]\npath = "."\n[[clouds]]\npath = "c.png"\npixel_size_m = 1\n')
    cv2.imwrite(str(tmp_path / "c.png"), CLOUDY)
    losses = []
    train(load_recipe([recipe], {"steps": 15}, {}), tmp_path / "m.safetensors", lambda _, loss: losses.append(loss))
    assert np.mean(losses[-3:]) < 0.9 * losses[0]
    assert read_weights(tmp_path / "m.safetensors", "cloud")[0].keys() == read_weights(CLOUD_MODEL, "cloud")[0].keys()

    cv2.imwrite(str(tmp_path / "c.png"), WOODS.astype(np.uint8))
    with pytest.raises(InputError, match="shows no cloud"):
        train(load_recipe([recipe], {"steps": 1}, {}), tmp_path / "m.safetensors", print)
