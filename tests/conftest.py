import gc
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import rasterio.shutil
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.pop("PREFECT_API_URL", None)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every command that a test starts compiles roadcore afresh

import flows
from flows.job import load_job
from roadcore.reporting import preview
from roadcore.store.runs import open_run
from roadcore.synthetic_town import write_demo
from tests.servers import Server, overpass_answer
from tests.shortcuts import CONTRACTS, MAPS, NO_CONTRACTS, NO_MAPS, NO_REPORT, REPORT

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("CI"):
        pytest.skip("slow: `CI=true make test` runs it")


@contextmanager
def patched(replacements):
    with pytest.MonkeyPatch.context() as patch:
        for replacement in replacements:
            patch.setattr(*replacement)
        yield


@pytest.fixture(scope="session", autouse=True)
def _shortcuts():
    gc.freeze()  # the libraries are loaded by now, and need not be walked by each collection
    with patched([*NO_CONTRACTS, *NO_REPORT, *NO_MAPS, (preview, "_SIDE_PX", 400)]):
        yield


@pytest.fixture
def contracts(_shortcuts):
    """Check each run against the contracts."""
    with patched(CONTRACTS):
        yield


@pytest.fixture
def reports(_shortcuts):
    """Write each run's report, with blank maps."""
    with patched(REPORT):
        yield


@pytest.fixture
def whole_runs(contracts, reports):
    """Leave nothing out of a run."""
    with patched(MAPS):
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ROADCORE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        must_have_it = os.environ.get("CI") and str(folder) != "none"
        (pytest.fail if must_have_it else pytest.skip)(
            "the real data is not in ../shared/data or ROADCORE_TEST_DATA; set that to `none` to go without"
        )
    return folder


@pytest.fixture(scope="session")
def town_config(tmp_path_factory):
    """A small generated town's inputs, and one published run of it. Tests must not change either."""
    config = write_demo(tmp_path_factory.mktemp("town"), blocks=4)
    with patched(CONTRACTS + REPORT + MAPS):
        flows.run(config)
    return config


@pytest.fixture(scope="session")
def town_run(town_config):
    return open_run(load_job(town_config).out)


@pytest.fixture
def town(town_config, tmp_path):
    """A copy of the town's output folder that a test may change. Its config is inputs/demo.toml."""
    return Path(shutil.copytree(town_config.parent.parent, tmp_path / "town", symlinks=True))


@pytest.fixture
def server():
    with Server() as running:
        yield running


@pytest.fixture(scope="module")
def answer(town_config):
    return overpass_answer(town_config.parent / "map.osm")


@pytest.fixture(scope="module")
def cog(town_config, tmp_path_factory):
    rasterio.shutil.copy(
        town_config.parent / "imagery.tif",
        path := tmp_path_factory.mktemp("cog") / "a.tif",
        driver="COG",
        compress="deflate",
    )
    return path.read_bytes()
