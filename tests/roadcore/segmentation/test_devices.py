import time

import numpy as np
import pytest
import torch

import flows
from roadcore import InputError
from roadcore.parallel import in_threads
from roadcore.segmentation import devices
from roadcore.segmentation.inference import NetworkSegmenter
from roadcore.segmentation.network import RoadNet
from roadcore.segmentation.weights import SHIPPED_MODEL
from roadcore.width.cross_section import kerb_probabilities
from roadcore.width.kerb_network import CrossSectionNet
from roadcore.width.strips import COLUMNS, ROWS


@pytest.fixture(autouse=True)
def _with_a_build_for_gpus(monkeypatch):
    monkeypatch.setattr(devices, "_may_have_a_gpu", lambda: True)
    yield
    devices.use_device("auto")


@pytest.mark.parametrize(("is_gpu", "most"), [(True, 1), (False, 4)])
def test_the_networks_take_turns_on_a_gpu_and_not_on_the_cpu(monkeypatch, is_gpu, most):
    inside, crowds = [], []

    def counted(forward):
        def run(net, images):
            inside.append(1)
            time.sleep(0.15)
            crowds.append(len(inside))
            inside.pop()
            return forward(net, images)

        return run

    monkeypatch.setattr(devices, "is_shared", lambda _: is_gpu)
    monkeypatch.setattr("roadcore.parallel.cores", lambda: 4)
    for network in (RoadNet, CrossSectionNet):
        monkeypatch.setattr(network, "forward", counted(network.forward))
    segment = NetworkSegmenter(SHIPPED_MODEL, precision="bfloat16")  # which torch runs, as it does on a GPU
    jobs = [
        lambda: segment(np.zeros((32, 32, 3), np.uint8)),
        lambda: kerb_probabilities(np.zeros((1, ROWS, COLUMNS, 3), np.uint8), "bfloat16"),
    ]
    for job in jobs:
        job()
    in_threads(lambda job: job(), jobs * 2)
    assert min(most, 2) <= max(crowds) <= most


def test_the_setting_chooses_the_device(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(devices, "_computes", lambda _: True)
    assert devices.is_shared(devices.chosen_device())
    devices.use_device("cpu")
    assert devices.chosen_device() == "cpu"


@pytest.mark.parametrize("is_available", [False, True], ids=["old driver", "fails when used"])
def test_a_gpu_that_cannot_be_used_is_passed_over(monkeypatch, is_available):
    def ones(*shape, device, real=torch.ones):
        if device != "cpu":
            raise RuntimeError("no kernel image is available for execution on the device")
        return real(*shape)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: is_available)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: is_available)
    monkeypatch.setattr(torch, "ones", ones)
    monkeypatch.setattr(devices, "_computes", devices._computes.__wrapped__ if is_available else lambda _: True)
    assert devices.chosen_device() == "cpu"


@pytest.mark.parametrize(("device", "problem"), [("cuda:63", "finds no such device"), ("gpu", "compute.device")])
def test_a_device_that_is_not_there_is_refused_before_any_work(town_config, tmp_path, device, problem):
    with pytest.raises(InputError, match=problem):
        flows.run(town_config, out=tmp_path, compute={"device": device})
    assert not (tmp_path / "cache").exists()
