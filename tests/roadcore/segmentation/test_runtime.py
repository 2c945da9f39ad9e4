import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from roadcore.segmentation import exporting, runtime
from roadcore.segmentation.exporting import Blueprint, in_torch
from roadcore.segmentation.inference import NetworkSegmenter
from roadcore.segmentation.network import RoadNet, conv_unit, load_network, road_blueprint
from roadcore.segmentation.runtime import ModelFile, forward_pass
from roadcore.segmentation.weights import SHIPPED_MODEL, load_into, save_weights

BATCH = np.random.default_rng(0).random((1, 3, 16, 16), np.float32)


def small_network():
    return (
        nn.Sequential().append(nn.Sequential(conv_unit(3, 8))).append(nn.Sequential(nn.Conv2d(8, 1, 1), nn.Sigmoid()))
    )


class Builder:
    def __init__(self):
        self.count = 0

    def build(self, weights):
        self.count += 1
        net = small_network()
        load_into(net, weights, "small")
        return Blueprint(net, [BATCH], free_axes=(2, 3), eight_bit=("0", "1"))


@pytest.fixture
def builder():
    return Builder()


@pytest.fixture
def network(tmp_path, monkeypatch, builder):
    monkeypatch.setattr(runtime, "user_cache_path", lambda _: tmp_path / "cache")
    torch.manual_seed(0)
    save_weights(tmp_path / "small.safetensors", small_network().state_dict(), "small")
    return ModelFile(tmp_path / "small.safetensors", builder.build)


def in_a_new_process(network, precision="auto"):
    runtime._loaded.cache_clear()
    return forward_pass(network, precision)(BATCH)


def test_an_export_is_kept_until_the_weights_change_or_it_is_damaged(network, builder, tmp_path):
    first = in_a_new_process(network)
    assert (np.array_equal(in_a_new_process(network), first), builder.count) == (True, 1)

    (kept,) = (tmp_path / "cache/networks").iterdir()
    kept.write_bytes(kept.read_bytes()[:100])
    assert (np.array_equal(in_a_new_process(network), first), builder.count) == (True, 2)

    save_weights(network.weights, small_network().state_dict(), "small")
    assert not np.allclose(forward_pass(network)(BATCH), first, atol=0.01)


def test_a_cache_that_cannot_be_written_stops_nothing(network, tmp_path):
    (tmp_path / "cache").touch()
    assert in_a_new_process(network) == pytest.approx(in_torch(network.build(network.weights))(BATCH), abs=0.01)


def test_torch_runs_a_network_that_it_cannot_export(network, monkeypatch):
    exact = in_a_new_process(network, "float32")
    monkeypatch.delattr(torch.onnx, "export")
    assert in_a_new_process(network) == pytest.approx(exact, abs=1e-5)


def test_a_network_that_eight_bits_would_spoil_keeps_its_floats(network, monkeypatch):
    exact = in_a_new_process(network, "float32")
    monkeypatch.setattr(exporting, "_MOST_ERROR", 0)
    assert np.array_equal(in_a_new_process(network), exact)


@pytest.mark.parametrize("levels_exposure", [False, True])
def test_an_export_gives_what_torch_does_at_another_size(levels_exposure, tmp_path):
    net, model = RoadNet(levels_exposure=levels_exposure), tmp_path / "model.safetensors"
    net.load_state_dict(load_network(SHIPPED_MODEL).state_dict(), strict=False)
    save_weights(model, net.state_dict(), "roadnet")
    blueprint = road_blueprint(model)
    rgb = blueprint.examples[1][:, :96, :160]
    found = NetworkSegmenter(model, precision="float32")(rgb[0])
    assert found == pytest.approx(in_torch(blueprint)(rgb)[0].transpose(1, 2, 0), abs=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(not torch.__version__.endswith("+cpu"), reason="a build for GPUs is loaded to look for one")
def test_a_run_with_kept_exports_never_loads_torch(town_config, tmp_path):
    script = "import sys, flows; flows.run(sys.argv[1], out=sys.argv[2]); sys.exit('torch' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", script, town_config, tmp_path]) == 0
