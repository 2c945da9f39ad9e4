import numpy as np
import pytest

import flows
from roadcore import InputError
from roadcore.segmentation.weights import SHIPPED, read_weights
from roadcore.synthetic.town import generate_town, photograph, write_raster
from roadcore.training import loop
from roadcore.training.recipe import load_recipe, train
from tests.helpers import frame

TOWN = generate_town(blocks=4)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A corner of the town at 0.5 m, with its true surface."""
    folder, grid = tmp_path_factory.mktemp("samples"), TOWN.grid(0.5)
    for name, pixels in (("images", photograph(TOWN)), ("labels", TOWN.mask(0.5) * np.uint8(255))):
        (folder / name).mkdir()
        write_raster(folder / name / "a.tif", pixels[:512, :512], grid)
    return folder


def test_training_resumes_and_its_model_runs(samples, town_config, tmp_path, monkeypatch):
    recipe, out, seen = load_recipe([samples], {"steps": 5}, {}), tmp_path / "m.safetensors", []
    monkeypatch.setattr(loop, "_CHECKPOINT_EVERY_S", 0)

    def interrupt(done, _loss):
        if done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(recipe, out, interrupt)
    assert train(recipe, out, lambda done, _loss: seen.append(done)) == 5
    assert seen == [0.6, 0.8]
    assert [file.name for file in tmp_path.iterdir()] == ["m.safetensors"]
    assert flows.run(town_config, out=tmp_path / "out", segmentation={"model": out}).manifest["totals"]["street_km"] > 3


def test_training_from_imagenet_on_lines(town_config, tmp_path):
    for folder in ("images", "lines"):
        (tmp_path / folder).mkdir()
    (tmp_path / "images/a.tif").symlink_to(town_config.parent / "imagery.tif")
    with pytest.raises(InputError, match="has no label"):
        train(load_recipe([tmp_path], {"steps": 1}, {}), tmp_path / "m.safetensors", print)
    frame(TOWN.lines).to_file(tmp_path / "lines/a.gpkg")
    losses = []
    train(
        load_recipe([tmp_path], {"steps": 12, "start": "imagenet"}, {}),
        tmp_path / "m.safetensors",
        lambda _, loss: losses.append(loss),
    )
    assert np.mean(losses[-3:]) < np.mean(losses[:3])


@pytest.mark.parametrize("network", ["cross_section", "ring_descriptor"])
def test_the_width_models_train_on_samples(samples, tmp_path, network):
    train(load_recipe([samples], {"steps": 4, "network": network}, {}), tmp_path / "w.safetensors", lambda *_: None)
    assert (
        read_weights(tmp_path / "w.safetensors", network)[0].keys()
        == read_weights(SHIPPED / f"{network}.safetensors", network)[0].keys()
    )
