import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import flows
from roadcore import InputError
from roadcore.segmentation.onnx_model import OnnxSegmenter
from roadcore.settings import Segmentation
from roadcore.synthetic_town import generate_town, write_map, write_raster

TOWN = generate_town(blocks=2)
TRAINED_ON = {"model_pixel_m": 0.5, "mean": (0.5, 0.5, 0.5), "std": (0.25, 0.25, 0.25)}


def red_is_road(path, side=None, classes=1):
    """A model whose last logit is 6 times the normalised red band."""
    weights = np.zeros((classes, 3, 1, 1), np.float32)
    weights[-1, 0] = 6
    image, road = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, bands, side, side])
        for name, bands in (("image", 3), ("road", classes))
    )
    graph = helper.make_graph(
        [helper.make_node("Conv", ["image", "w"], ["road"])],
        "g",
        [image],
        [road],
        [numpy_helper.from_array(weights, "w")],
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9), path)
    return path


@pytest.mark.parametrize(("side", "classes"), [(None, 1), (48, 1), (256, 3)])
def test_any_size_of_image_is_normalised_and_put_together_from_the_models_windows(tmp_path, side, classes):
    rgb = np.random.default_rng(0).integers(0, 256, (70, 133, 3), np.uint8)
    settings = Segmentation(**TRAINED_ON, output="logits", road_class=classes - 1)
    found = OnnxSegmenter(red_is_road(tmp_path / "m.onnx", side, classes), settings)(rgb)
    odds = np.exp(6 * (rgb[..., 0] / 255 - 0.5) / 0.25)
    assert found[..., 0] == pytest.approx(odds / (odds + max(classes - 1, 1)), abs=1e-4)


@pytest.mark.parametrize("pixel_m", [0.3, 1.5])
def test_a_run_reads_the_imagery_at_the_models_pixel_size_and_finds_the_roads_in_their_place(tmp_path, pixel_m):
    write_raster(tmp_path / "town.tif", np.dstack([40 + TOWN.mask(0.25) * np.uint8(170)] * 3), TOWN.grid(0.25))
    model = TRAINED_ON | {"model": red_is_road(tmp_path / "m.onnx"), "model_pixel_m": pixel_m, "output": "logits"}
    run = flows.run(imagery=tmp_path / "town.tif", out=tmp_path / "out", segmentation=model, compute={"tile_px": 208})
    streets = run.layer("streets")
    assert streets.length.sum() == pytest.approx(sum(line.length for line in TOWN.lines), rel=0.03)
    assert (
        np.median([min(point.distance(line) for line in TOWN.lines) for point in streets.interpolate(0.5, True)]) < 0.4
    )
    assert run.manifest["totals"]["trust"] == "check"


def test_what_is_not_said_of_a_model_is_asked_for_and_never_guessed(tmp_path):
    rgb, model = np.zeros((32, 32, 3), np.uint8), red_is_road(tmp_path / "m.onnx", classes=2)
    (tmp_path / "text.onnx").write_text("not a model")
    with pytest.raises(InputError, match="pixel size and its normalisation"):
        flows.run(imagery="any.tif", out=tmp_path, segmentation={"model": model})
    with pytest.raises(InputError, match="If they are logits"):
        OnnxSegmenter(model, Segmentation(**TRAINED_ON))(rgb)
    with pytest.raises(InputError, match="gives 2 classes"):
        OnnxSegmenter(model, Segmentation(**TRAINED_ON, output="logits"))(rgb)
    with pytest.raises(InputError, match="could not be read"):
        OnnxSegmenter(tmp_path / "text.onnx", Segmentation(**TRAINED_ON))


def saved_model(path, steps, shape, kind=TensorProto.FLOAT, output=TensorProto.FLOAT, **weights):
    """A model of some steps, each an operator with its further inputs and its attributes, applied in turn."""
    nodes = [
        helper.make_node(operator, [f"x{number}", *inputs], [f"x{number + 1}"], **attributes)
        for number, (operator, inputs, attributes) in enumerate(steps)
    ]
    graph = helper.make_graph(
        nodes,
        "g",
        [helper.make_tensor_value_info("x0", kind, shape)],
        [helper.make_tensor_value_info(f"x{len(steps)}", output, None)],
        [numpy_helper.from_array(np.float32(value), name) for name, value in weights.items()],
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9), path)
    return path


RED = np.array([6, 0, 0]).reshape(1, 3, 1, 1)
CONV, SIGMOID = ("Conv", ["w", "b"], {}), ("Sigmoid", [], {})
FREE = [1, 3, None, None]
GROUND_ROAD_ROOF = {"w": np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]]).reshape(3, 3, 1, 1), "b": [0.5, 0, 0]}
ARGMAX = ("ArgMax", [], {"axis": 1, "keepdims": 0})
LAYOUTS = {
    "a fixed batch": ([CONV, SIGMOID], [4, 3, 64, 64], {"w": RED, "b": [0]}),
    "bytes": ([("Cast", [], {"to": 1}), CONV, SIGMOID], FREE, {"kind": TensorProto.UINT8, "w": RED / 40, "b": [-18]}),
    "classes last": ([CONV, SIGMOID, ("Transpose", [], {"perm": [0, 2, 3, 1]})], FREE, {"w": RED, "b": [0]}),
    "bands last": (
        [("Transpose", [], {"perm": [0, 3, 1, 2]}), CONV, SIGMOID],
        [1, None, None, 3],
        {"w": RED, "b": [0]},
    ),
    "class numbers": ([CONV, ARGMAX], FREE, {"output": TensorProto.INT64, **GROUND_ROAD_ROOF}),
    "class numbers as floats": ([CONV, ARGMAX, ("Cast", [], {"to": 1})], FREE, GROUND_ROAD_ROOF),
}


def road_and_roof():
    rgb = np.zeros((64, 96, 3), np.uint8)
    rgb[:, :16, 0] = rgb[:, 40:60, 1] = 230
    return rgb


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_usual_layout_of_a_model_finds_the_road_and_not_the_roof(tmp_path, layout):
    steps, shape, rest = LAYOUTS[layout]
    settings = Segmentation(**TRAINED_ON, road_class=1 if "numbers" in layout else None)
    found = OnnxSegmenter(saved_model(tmp_path / "m.onnx", steps, shape, **rest), settings)(road_and_roof())
    assert np.array_equal(found[..., 0] > 0.55, road_and_roof()[..., 0] > 0)


@pytest.mark.parametrize(
    ("layout", "given", "question"),
    [("class numbers", {}, "road_class"), ("a fixed batch", {"output": "logits"}, "would make everything road")],
)
def test_an_output_that_the_settings_do_not_fit_is_asked_about(tmp_path, layout, given, question):
    steps, shape, rest = LAYOUTS[layout]
    segment = OnnxSegmenter(saved_model(tmp_path / "m.onnx", steps, shape, **rest), Segmentation(**TRAINED_ON, **given))
    with pytest.raises(InputError, match=question):
        segment(road_and_roof())


def test_a_model_that_gives_class_numbers_is_not_sure_and_cannot_make_a_sound_map_poor(tmp_path):
    steps, shape, rest = LAYOUTS["class numbers"]
    model = TRAINED_ON | {"model": saved_model(tmp_path / "m.onnx", steps, shape, **rest), "road_class": 1}
    picture = np.full((*TOWN.mask(0.5).shape, 3), 40, np.uint8)
    seen = picture.shape[1] // 3
    picture[:, :seen, 0] += TOWN.mask(0.5)[:, :seen] * np.uint8(190)
    osm = write_map(tmp_path / "a.osm", TOWN.lines, [{"highway": "residential"}] * len(TOWN.lines))
    imagery = write_raster(tmp_path / "a.tif", picture, TOWN.grid(0.5))
    totals = flows.run(imagery=imagery, osm=osm, out=tmp_path / "out", segmentation=model).manifest["totals"]
    assert (totals["model_sureness"], totals["street_density_trust"]) == (None, "check")


def test_weights_that_are_kept_outside_a_model_are_part_of_it(tmp_path):
    write_raster(tmp_path / "town.tif", np.dstack([40 + TOWN.mask(1) * np.uint8(170)] * 3), TOWN.grid(1))
    path, weights = red_is_road(tmp_path / "m.onnx"), tmp_path / "kept apart.bin"
    onnx.save(onnx.load(path), path, save_as_external_data=True, location=weights.name, size_threshold=0)
    model = TRAINED_ON | {"model": path, "model_pixel_m": 1, "output": "logits"}
    options = {"imagery": tmp_path / "town.tif", "out": tmp_path / "out", "publishing": {"drift": 0}}
    first = flows.run(**options, segmentation=model)
    weights.write_bytes(np.float32([0.001, 0, 0]).tobytes())
    second = flows.run(**options, segmentation=model)
    assert (first.manifest["totals"]["street_km"] > 1, second.manifest["totals"]["street_km"]) == (True, 0)
    assert first.manifest["model"]["sha256"] != second.manifest["model"]["sha256"]
