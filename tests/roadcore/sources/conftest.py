import pytest

from roadcore import Settings
from roadcore.sources.imagery.scene import open_scene


@pytest.fixture(scope="module")
def original(town_config):
    return open_scene(town_config.parent / "imagery.tif", Settings())
