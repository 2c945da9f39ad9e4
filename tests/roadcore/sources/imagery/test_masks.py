"""Masks whose values could mean several things, as `vectorize`, `evaluate` and `train` read them."""

import numpy as np
import pytest
from affine import Affine
from scipy import ndimage

from roadcore import InputError
from roadcore.evaluation.stage import evaluate
from roadcore.settings import Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.training.datasets import Dataset, load_examples
from tests.helpers import drawn, frame, grid_of, line, write_tif

STREETS = [line(*ends) for at in (50, 150, 250) for ends in (((at, 0), (at, 300)), ((0, at), (300, at)))]
ROAD = drawn(STREETS)
STRIP = np.indices(ROAD.shape)[1] >= 280
BLOCKS = ndimage.label(~ROAD)[0]
IDS = (1 + np.indices(ROAD.shape)[0] // 60 * 5 + np.indices(ROAD.shape)[1] // 60) * ROAD
COLOURS = np.array([(0, 0, 0), (128, 64, 128), (0, 200, 0)], np.uint8)[ROAD + 2 * (BLOCKS == 6)].transpose(2, 0, 1)
UNCLEAR = {
    "an ignore value": (np.where(STRIP, 255, ROAD).astype(np.uint8), {"ignore_value": 255}),
    "a negative one": (np.where(STRIP, -1, ROAD).astype(np.int16), {"ignore_value": -1}),
    "classes": (np.where(ROAD, 3, BLOCKS % 3).astype(np.uint8), {"road_values": "3"}),
    "ids": (IDS.astype(np.uint16), {"road_values": "nonzero"}),
    "greys": (np.where(ROAD, 255, 170 * (BLOCKS % 2)).astype(np.uint8), {"road_values": "255"}),
    "a few ids": ((ROAD * (10 + np.indices(ROAD.shape)[1] // 60 * 10)).astype(np.uint8), {"road_values": "nonzero"}),
    "high ids": (((IDS + 200) * ROAD).astype(np.uint8), {"road_values": "nonzero"}),
    "colours": (COLOURS, {"road_colour": "#804080"}),
    "a band for each class": (np.stack([BLOCKS == 6, ROAD]).astype(np.uint8), {"road_band": 2}),
}


def dataset(folder, labels, **settings):
    for part, files in (("images", [np.full((3, 300, 300), 90, np.uint8)] * len(labels)), ("labels", labels)):
        (folder / part).mkdir(exist_ok=True)
        for number, bands in enumerate(files):
            write_tif(folder / part / f"{number}.tif", bands)
    return Dataset(path=folder, **settings)


def road_of(source, **rasters):
    scene = open_scene(source, Settings(rasters=rasters), is_mask=True)
    return scene.read(scene.grid.whole).rgb.max(2) > 127


@pytest.mark.parametrize("kind", UNCLEAR)
def test_each_command_asks_and_takes_the_same_answer(tmp_path, kind):
    values, answer = UNCLEAR[kind]
    mask, plain = write_tif(tmp_path / "mask.tif", values), write_tif(tmp_path / "plain.tif", ROAD * np.uint8(255))
    for read in (
        lambda: road_of(mask),
        lambda: evaluate(plain, mask),
        lambda: load_examples(dataset(tmp_path, [values])),
    ):
        with pytest.raises(InputError, match=f"rasters.{next(iter(answer))}"):
            read()
    assert (road_of(mask, **answer) == ROAD)[~STRIP].all()
    assert evaluate(plain, mask, rasters=answer)["quality"] > 0.98
    on_road = load_examples(dataset(tmp_path, [values], rasters=answer))[0].on_road
    assert ROAD[tuple(on_road.T)].mean() > 0.95


def test_one_colour_and_soft_edges_raise_no_question(tmp_path):
    soft = ndimage.gaussian_filter(ROAD * 255.0, 1).astype(np.uint8)
    stepped = (ndimage.uniform_filter(ROAD * 4.0, 2).round() * 63.75).astype(np.uint8)
    assert road_of(write_tif(tmp_path / "a.tif", stepped))[ROAD].mean() > 0.8
    for bands in (
        soft,
        np.maximum(soft, 3),
        np.stack([soft, soft // 2, 0 * soft]),
        soft / np.float32(255),
        (soft / 2.55).astype(np.uint8),
    ):
        assert (road_of(write_tif(tmp_path / "a.tif", bands)) == ROAD).mean() > 0.99


def test_all_files_of_a_mask_have_one_scale(tmp_path):
    sure, faint = (ndimage.gaussian_filter(ROAD * top, 1).astype(np.uint8) for top in (250.0, 77.0))
    (tiles := tmp_path / "tiles").mkdir()
    write_tif(tiles / "a.tif", sure)
    write_tif(tiles / "b.tif", faint, transform=Affine.translation(300, 0) @ grid_of(300, 300).transform())
    road = road_of(tiles)
    assert (road[:, :300].any(), road[:, 300:].any()) == (True, False)
    assert evaluate(tiles, tiles / "a.tif")["quality"] == pytest.approx(1)
    assert [len(example.on_road) > 0 for example in load_examples(dataset(tmp_path, [sure, faint]))] == [True, False]


def test_a_label_that_lies_off_its_image_is_refused(tmp_path):
    data = dataset(tmp_path, [ROAD.astype(np.uint8)])
    moved = Affine.translation(300, 0) @ grid_of(300, 300).transform()
    write_tif(tmp_path / "labels/0.tif", ROAD.astype(np.uint8), transform=moved)
    with pytest.raises(InputError, match="300 m off its image"):
        load_examples(data)
    (tmp_path / "labels/0.tif").unlink()
    (tmp_path / "lines").mkdir()
    frame(STREETS).translate(2000).to_file(tmp_path / "lines/0.gpkg")
    with pytest.raises(InputError, match="off their image"):
        load_examples(data)
