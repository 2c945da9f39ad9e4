import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import shapely

import flows
from roadcore import InputError
from roadcore.segmentation.weights import SHIPPED, SHIPPED_MODEL, read_weights
from roadcore.synthetic_town import generate_town, photograph, write_raster
from roadcore.training import datasets, loop
from roadcore.training.augment import CropSampler
from roadcore.training.datasets import Dataset, load_examples
from roadcore.training.recipe import Recipe, _checkpoint_of, load_recipe, train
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


@pytest.mark.slow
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


def test_a_further_round_sees_new_crops_and_counts_the_earlier_steps(samples, tmp_path, monkeypatch):
    crops = []

    def fit(net, sampler, schedule, **_):
        crops.append(sampler.batch(1)[0].tobytes())
        return net, schedule.steps

    monkeypatch.setattr("roadcore.training.recipe.fit", fit)
    start = "imagenet"
    for name in ("first", "second", "third"):
        out = tmp_path / f"{name}.safetensors"
        train(load_recipe([samples], {"steps": 7, "start": start}, {}), out, print)
        start = str(out)
    assert len(set(crops)) == 3
    assert read_weights(out, "roadnet")[1]["earlier_steps"] == 14


def test_training_from_imagenet_on_lines(town_config, tmp_path):
    for folder in ("images", "lines"):
        (tmp_path / folder).mkdir()
    shutil.copyfile(town_config.parent / "imagery.tif", tmp_path / "images/a.tif")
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


def test_a_label_of_one_bit_beside_one_of_bytes_means_the_same(samples, tmp_path):
    folder = shutil.copytree(samples, tmp_path / "data")
    shutil.copyfile(folder / "images/a.tif", folder / "images/b.tif")
    cv2.imwrite(str(folder / "labels/b.png"), cv2.imread(str(folder / "labels/a.tif"), 0), [cv2.IMWRITE_PNG_BILEVEL, 1])
    of_bytes, of_bits = load_examples(Dataset(path=folder, label="surface"))
    surface_of_bytes, surface_of_bits = (example.targets[..., 2] > 127 for example in (of_bytes, of_bits))
    assert surface_of_bytes.any()
    assert surface_of_bits.sum() == pytest.approx(surface_of_bytes.sum(), rel=0.05)


def test_the_labels_of_the_shipped_recipe_are_read_with_no_question(data):
    recipe = load_recipe([Path(__file__).parents[3] / "benchmarks/roadnet.toml"], {}, {})
    crops = next(dataset for dataset in recipe.datasets if dataset.path.name == "massachusetts_crops")
    masks = datasets.masks_of(crops.model_copy(update={"path": data / "train" / crops.path.name}))
    assert {mask.stretches[0][1] for mask in masks.values()} == {1, 255}


def write_town_with_one_odd_way(town_config, folder, highway, service=None):
    for name in ("images", "lines"):
        (folder / name).mkdir()
    shutil.copyfile(town_config.parent / "imagery.tif", folder / "images/a.tif")
    ways = frame(TOWN.lines).assign(highway="residential", service=None)
    ways.loc[0, ["highway", "service"]] = highway, service
    ways.to_file(folder / "lines/a.gpkg")


def test_a_track_is_no_road_unless_tracks_are_ignored(town_config, tmp_path):
    write_town_with_one_odd_way(town_config, tmp_path, "track")
    (plain,), (ignoring,) = (load_examples(Dataset(path=tmp_path, ignore_tracks=on)) for on in (False, True))
    is_ignored = plain.targets[..., 1] > ignoring.targets[..., 1]
    assert is_ignored.sum() == pytest.approx(10 * TOWN.lines[0].length, rel=0.3)
    assert not plain.targets[is_ignored, 0].any()


def test_another_recipe_has_another_checkpoint():
    recipe = Recipe(datasets=(Dataset(path=Path("data")),))
    other = recipe.model_copy(update={"optimiser": "muon"})
    assert _checkpoint_of(other, Path("m")) != _checkpoint_of(recipe, Path("m"))


def test_with_distractors_car_parks_are_shown_more_often_and_as_no_road(town_config, tmp_path):
    write_town_with_one_odd_way(town_config, tmp_path, "service", "parking_aisle")
    (example,) = load_examples(Dataset(path=tmp_path))
    line, weight = example.targets[tuple(example.on_car_park.T)][:, :2].T
    assert (np.median(line), np.median(weight)) == (0, 255)
    for distractors, share in ((True, 0.25), (False, 0)):
        sampler = CropSampler([[example]], [1], side=64, strength=1, seed=0, distractors=distractors)
        chosen = [sampler._random_places()[1] is example.on_car_park for _ in range(400)]
        assert np.mean(chosen) == pytest.approx(share, abs=0.06)


def test_an_ignore_mask_may_cover_most_of_a_picture_and_railways_are_shown_more_often(samples, tmp_path):
    folder, grid = shutil.copytree(samples, tmp_path / "data"), TOWN.grid(0.5)
    for name in ("ignore", "railways"):
        (folder / name).mkdir()
    write_raster(folder / "ignore/a.tif", (np.indices((512, 512))[0] >= 200) * np.uint8(255), grid)
    track = shapely.LineString([(grid.left, grid.top - 30), (grid.left + 256, grid.top - 30)])
    frame([track]).to_file(folder / "railways/a.gpkg")
    (example,) = load_examples(Dataset(path=folder, label="surface"))
    assert (example.targets[..., 3] > 0).mean() == pytest.approx(200 / 512, abs=0.01)
    assert set(example.on_railway[:, 0]) <= {29, 30}
    sampler = CropSampler([[example]], [1], side=32, strength=0, seed=0)
    assert 0.1 < np.mean([sampler._random_places()[1] is example.on_railway for _ in range(200)]) < 0.3


def test_the_shipped_recipe_starts(data, tmp_path, monkeypatch):
    """Of each of its folders, it reads some pictures of middling size, and the one with the most to ignore."""
    listed = datasets.labelled_files

    def few(dataset):
        files = list(listed(dataset))
        small = sorted(files, key=lambda own: own.image.stat().st_size)
        most_ignored = max(files, key=lambda own: np.mean(cv2.imread(str(own.ignore), 0) > 0) if own.ignore else 0)
        return {*small[len(small) // 2 :][: 1 + len(small) // 50], *([most_ignored] if most_ignored.ignore else [])}

    monkeypatch.setattr(datasets, "labelled_files", few)
    recipe = load_recipe([Path(flows.__file__).parents[1] / "benchmarks/roadnet.toml"], {"steps": 1}, {})
    moved = [own.model_copy(update={"path": data / "train" / own.path.name}) for own in recipe.datasets]
    train(recipe.model_copy(update={"datasets": tuple(moved)}), tmp_path / "m.safetensors", lambda *_: None)
    made, shipped = (read_weights(file, "roadnet") for file in (tmp_path / "m.safetensors", SHIPPED_MODEL))
    assert made[0].keys() == shipped[0].keys()
    assert "massachusetts" in made[1]["datasets"]


def test_the_layouts_of_spacenet_and_deepglobe_are_read_as_they_come(samples, tmp_path):
    for folder in ("AOI/PS-RGB", "AOI/geojson_roads", "deepglobe"):
        (tmp_path / folder).mkdir(parents=True)
    for number in (1, 2):
        shutil.copy(samples / "images/a.tif", tmp_path / f"AOI/PS-RGB/SN3_AOI_2_Vegas_PS-RGB_img{number}.tif")
    lines = tmp_path / "AOI/geojson_roads/SN3_AOI_2_Vegas_geojson_roads_img1.geojson"
    frame(TOWN.lines, road_type="5").to_crs(4326).to_file(lines)
    lines.with_name(lines.name.replace("img1", "img2")).write_text('{"type": "FeatureCollection", "features": [\n]}')
    cv2.imwrite(str(tmp_path / "deepglobe/104_sat.jpg"), photograph(TOWN)[:512, :512])
    cv2.imwrite(str(tmp_path / "deepglobe/104_mask.png"), np.dstack([TOWN.mask(0.5)[:512, :512] * np.uint8(255)] * 3))
    spacenet, deepglobe = load_recipe([tmp_path / "AOI", tmp_path / "deepglobe"], {}, {}).datasets
    (roads, no_roads), (surface,) = load_examples(spacenet), load_examples(deepglobe)
    assert (len(no_roads.on_road), deepglobe.label, surface.pixels.shape) == (0, "surface", (256, 256, 4))
    assert np.corrcoef(roads.targets[..., 0].ravel(), surface.targets[..., 0].ravel())[0, 1] > 0.85
