"""The top level and the packages that the project's owner fixed. None may be dropped."""

import ast
import tomllib
from pathlib import Path

import pytest
import skfmm
from packaging.requirements import Requirement

from tests.helpers import drawn, graph_of, line

ROOT = Path(__file__).parents[2]
FOLDERS = ("flows", "tasks", "roadcore", "tests", "infra", "data_contracts")
PACKAGES = {
    "prefect": "prefect", "numpy": "numpy", "scikit-image": "skimage", "scikit-fmm": "skfmm", "rasterio": "rasterio",
    "geopandas": "geopandas", "osmnx": "osmnx", "torch": "torch", "great-expectations": "great_expectations",
    "pytest": "pytest",
}  # fmt: skip


def imported_by(folders):
    files = [file for folder in folders for file in (ROOT / folder).rglob("*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {name.partition(".")[0] for name in names}


def test_each_folder_is_there_and_each_package_is_required_pinned_and_imported():
    assert [name for name in FOLDERS if not any((ROOT / name).glob("*.py"))] == []
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = {Requirement(need).name for need in project["dependencies"]}
    assert (set(PACKAGES) - required, "pytest" in project["optional-dependencies"]["dev"]) == ({"pytest"}, True)
    pinned = {row.partition("==")[0] for row in (ROOT / "infra/constraints.txt").read_text("utf-8").splitlines()}
    assert set(PACKAGES) <= pinned
    assert set(PACKAGES.values()) - imported_by(["flows", "tasks", "roadcore", "data_contracts"]) == {"pytest"}


@pytest.mark.parametrize("march", ["distance", "travel_time"])
def test_scikit_fmm_does_the_marching_on_the_default_path(monkeypatch, march):
    calls, real = [], getattr(skfmm, march)
    monkeypatch.setattr(skfmm, march, lambda *args, **kwargs: calls.append(1) or real(*args, **kwargs))
    graph_of(drawn([line((0, 150), (300, 160))]))
    assert calls
