import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.pop("PREFECT_API_URL", None)

import flows
from flows.job import load_job
from roadcore.store.runs import open_run
from roadcore.synthetic.demo import write_demo
from tests.servers import Server

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ROADCORE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "the real data is not in ../shared/data or ROADCORE_DATA"
        )
    return folder


@pytest.fixture(scope="session")
def town_config(tmp_path_factory):
    """A small generated town's inputs, and one published run of it. Tests must not change either."""
    config = write_demo(tmp_path_factory.mktemp("town"), blocks=4)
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
