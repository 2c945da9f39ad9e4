"""No library reports home, whichever of our packages a process begins with."""

import json
import os
import subprocess
import sys

import pytest

SWITCHES = ("DO_NOT_TRACK", "GX_ANALYTICS_ENABLED", "ORT_DISABLE_TELEMETRY", "PREFECT_SERVER_ANALYTICS_ENABLED")


def output_of(code, home):
    silencing = (*SWITCHES, "CI", "GITHUB_ACTIONS", "XDG")
    bare = {name: value for name, value in os.environ.items() if not name.startswith(silencing)}
    done = subprocess.run([sys.executable, "-c", code], env=bare | {"HOME": str(home)}, capture_output=True, check=True)
    return done.stdout


@pytest.mark.parametrize("package", ["roadcore.segmentation.onnx_model", "tasks", "data_contracts", "flows"])
def test_each_package_turns_telemetry_off(package, tmp_path):
    found = json.loads(output_of(f"import {package}, os, json; print(json.dumps(dict(os.environ)))", tmp_path))
    assert [found.get(name) for name in SWITCHES] == ["1", "false", "1", "false"]


def test_an_onnx_model_leaves_no_device_id(tmp_path):
    from tests.roadcore.segmentation.test_onnx_model import TRAINED_ON, red_is_road

    (home := tmp_path / "home").mkdir()
    code = (
        "from pathlib import Path; from roadcore.settings import Segmentation;"
        "from roadcore.segmentation.onnx_model import OnnxSegmenter;"
        f"OnnxSegmenter(Path({str(red_is_road(tmp_path / 'm.onnx'))!r}), Segmentation(**{TRAINED_ON}))"
    )
    output_of(code, home)
    assert [file for file in home.rglob("*") if "onnxruntime" in str(file.relative_to(home)).lower()] == []
