"""Holds today's roadcore to each release: programs keep working, and what users stored opens whole."""

import json
import re
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from fastapi.testclient import TestClient
from safetensors.numpy import save_file

import flows
import roadcore
from flows.dashboard.app import create_app
from roadcore.segmentation.weights import read_weights
from roadcore.store.runs import point_latest
from tests.release import surface
from tests.release.record import invoke

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/surface.json"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=[folder.name for folder in RELEASES])


@pytest.fixture
def promised(release):
    return json.loads((release / "surface.json").read_bytes())


@pytest.fixture
def stored(release, tmp_path):
    """The output folder that the release left, with two runs, three decisions and any corrections and audit."""
    out = tmp_path / "stored"
    with zipfile.ZipFile(release / "town.zip") as archive:
        archive.extractall(out)
    point_latest(max((out / "runs").iterdir()))
    return out


def lost(promised, now):
    """The promised names, by group, that are gone."""
    missing = {group: set(names) - set(now.get(group, ())) for group, names in promised.items()}
    return {group: names for group, names in missing.items() if names or group not in now}


def test_every_command_still_takes_its_arguments_and_flags(promised):
    for name, then in promised["commands"].items():
        now = surface.commands()[name]
        assert set(then["flags"]) <= set(now["flags"]), name
        assert all(then["flags"].get(flag) for flag, required in now["flags"].items() if required), name
        assert [a for a, _ in now["arguments"]][: len(then["arguments"])] == [a for a, _ in then["arguments"]], name
        assert all(argument in then["arguments"] for argument in now["arguments"] if argument[1]), name


def test_every_setting_and_choice_is_still_there(promised):
    assert lost(promised["settings"], surface.settings(invoke("settings"))) == {}


def test_every_python_call_still_binds(promised):
    for name, then in promised["python"].items():
        now = surface.python_names()[name]
        assert set(then["bases"]) <= set(now["bases"]), name
        before, after = ([p for p, kind, _ in side["parameters"] if kind in BY_POSITION] for side in (then, now))
        assert after[: len(before)] == before, name
        assert {p for p, *_ in then["parameters"]} <= {p for p, *_ in now["parameters"]}, name
        assert all(parameter in then["parameters"] for parameter in now["parameters"] if parameter[2]), name


def test_a_run_still_has_its_files_columns_and_routes(whole_runs, promised, stored):
    run = flows.run(stored / "inputs/demo.toml")
    assert lost(promised["outputs"], surface.outputs(run)) == {}
    client = TestClient(create_app(run.out), base_url="http://localhost")
    assert lost(promised["routes"], surface.routes(client)) == {}


def test_a_stored_run_opens_whole_and_is_left_unchanged(promised, stored, tmp_path, whole_runs):
    before = {file: file.read_bytes() for file in stored.rglob("*") if file.is_file()}
    run = roadcore.open_run(stored)
    assert lost(promised["outputs"], surface.outputs(run)) == {}
    assert (run.status["state"], run.previous.status["state"]) == ("published", "published")
    assert "passes all" in invoke("validate", stored)
    gained_km = 0.13 if "history" in promised else 0.07  # a traced road, and a drawn one
    assert json.loads(invoke("diff", stored, "--json"))["gained_km"] == pytest.approx(gained_km, abs=0.01)
    invoke("report", stored, "--out", tmp_path / "report")
    assert f"{run.manifest['totals']['street_km']:.1f} km" in (tmp_path / "report/report.html").read_text("utf-8")
    assert invoke("export", stored, "--out", tmp_path / "exports").count("Wrote") >= 5
    client = TestClient(create_app(stored), base_url="http://localhost")
    assert lost(promised["routes"], surface.routes(client)) == {}
    assert client.get("/api/trends").json()[-1]["street_km"] == run.manifest["totals"]["street_km"]
    assert {file: file.read_bytes() for file in before} == before


def test_a_stored_config_runs_and_stored_decisions_are_honoured(stored):
    earlier = roadcore.open_run(stored)
    decided = {d["change_id"]: d["status"] for d in json.loads((stored / "decisions.json").read_bytes())["decisions"]}
    run = flows.run(stored / "inputs/demo.toml")
    assert sorted(decided.values()) == ["accepted", "accepted", "rejected"]
    assert decided.items() <= dict(run.layer("changes")[["change_id", "status"]].to_numpy()).items()
    counted = set(run.layer("streets")["change_id"])
    assert {change: change in counted for change in decided} == {c: s == "accepted" for c, s in decided.items()}
    assert run.previous == earlier
    assert run.manifest["totals"]["street_km"] == pytest.approx(earlier.manifest["totals"]["street_km"], rel=0.02)


def test_a_config_that_spells_out_every_default_keeps_its_values(release):
    values = tomllib.loads((release / "every_default.toml").read_text("utf-8"))
    sections = {name: section for name, section in values.items() if isinstance(section, dict)}
    read = roadcore.Settings(**sections).model_dump(mode="json")
    assert {name: {key: read[name][key] for key in section} for name, section in sections.items()} == sections


@pytest.mark.slow
def test_a_model_with_the_released_header_and_arrays_runs(release, stored, tmp_path):
    for file, model in json.loads((release / "models.json").read_bytes()).items():
        architecture = json.loads(model["metadata"]["roadcore"])["architecture"]
        described = {name: text.split() for name, text in model["arrays"].items()}
        arrays = {name: np.zeros(list(map(int, shape)), dtype) for name, (dtype, *shape) in described.items()}
        if architecture == "roadnet":
            arrays["head.bias"] = np.array([-9, 9], np.float32)  # no road centre anywhere, and surface everywhere
        save_file(arrays, path := tmp_path / f"{file}.safetensors", model["metadata"])
        assert read_weights(path, architecture)[0].keys() == arrays.keys()
        if architecture == "roadnet":
            run = flows.run(imagery=stored / "inputs/imagery.tif", out=tmp_path / file, segmentation={"model": path})
            assert run.manifest["totals"]["street_km"] == 0


def test_stored_corrections_and_an_audit_carry_over_whole(promised, stored):
    if "history" not in promised:
        pytest.skip("this release had no corrections and no audit")
    client, earlier = TestClient(create_app(stored), base_url="http://localhost"), roadcore.open_run(stored)
    for now, then in zip(client.get("/api/history").json()["entries"], promised["history"], strict=True):
        assert then.items() <= now.items()
    run = flows.run(stored / "inputs/demo.toml")
    for layer in ("streets", "removed"):
        now, then = (one.layer(layer).dissolve("corrected").length.to_dict() for one in (run, earlier))
        assert now == pytest.approx(then, rel=0.02)
    audit = json.loads(invoke("audit", stored, "--json"))
    assert [audit["audit"][key] for key in ("plots", "checked", "out_of_date")] == [12, 11, False]
    for figure in ("street_density", "intersection_density", "land_allocated_pct"):
        assert audit[figure]["estimate"] == pytest.approx(promised["audit"][figure]["estimate"], rel=0.02)


def test_each_release_has_a_version_of_its_own_in_the_changelog(release):
    changelog = (Path(__file__).parents[2] / "CHANGELOG.md").read_text("utf-8")
    versions = dict(re.findall(r"^## (\S+)(?: \((\w+)\))?$", changelog, re.MULTILINE))
    assert list(versions.values()).count(release.name) == 1
    assert versions[roadcore.__version__] == ""
