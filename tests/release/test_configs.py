"""Every config that a release loaded is loaded today. The judge is that release's own code, taken from git."""

import io
import json
import os
import random
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest

from flows.job import load_job
from roadcore import RoadcoreError
from tests.release.test_promises import RELEASES

MIXED_CONFIGS = 500
TEXTS = [
    "", " ", "unknown", "ANSI", "utf8", "cp1251", "2021", "2019-2021", "2020/2021", "spring 2021",
    "juin 2021", "2021-Q2", "03/06/2025", "2010-01-01", "2999-01-01", "20210630", "NAME_2", "EPSG:32631",
    "blue,green,red", "a\tb", "two\nlines\n",
    "gis\tiles", "roads.onnx", "model.safetensors", "city.tif", "wards.gpkg#a", "overpass", "relation:1", "naip",
    "https://example.org/a b.tif", "8,8.012,47,47.008", "8 47 9 48", "Мир", ",",
]  # fmt: skip
NUMBERS = [0, 1, 2, 10, 16, 64, 2021, 10**9, 0.001, 0.5, 99.9, -1, True, False, "0.5", "yes"]
LISTS = [[], [7], [6, 36], [8, 8.012, 47, 47.008], [-10, 35, 30, 60], [0.5, 0.5, 0.5], ["residential"], ["a\tb"]]
SOURCES = [{"imagery": "city.tif"}, {"mask": "mask.tif"}, {"osm": "overpass"}, {"imagery": "a.tif", "osm": "a.osm"}]
JUDGE = """
import json, pathlib, sys
if pathlib.Path("flows/job.py").exists():
    from flows.job import load_job
else:
    from roadcore.job import load_job
loaded = []
for file in pathlib.Path(sys.argv[1]).iterdir():
    try:
        load_job(file)
        loaded.append(str(file))
    except Exception:
        pass
print(json.dumps([sys.modules[load_job.__module__].__file__, loaded]))
"""


def checked_out(release, folder):
    packed = subprocess.run(
        ["git", "archive", release.name, "roadcore", "flows", "tasks", "data_contracts"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
    )
    if packed.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"git does not have the commit {release.name} here")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def random_configs(release, rng):
    """Yield configs with one or three of the release's settings, each with one of its own values or an awkward one."""
    choices = json.loads((release / "surface.json").read_bytes())["settings"]
    defaults = tomllib.loads((release / "every_default.toml").read_text("utf-8"))

    def values_for(name):
        section, _, key = name.rpartition(".")
        default = defaults.get(section, {}).get(key)
        if default is None or isinstance(default, str):
            return choices[name] or TEXTS + rng.sample(NUMBERS + LISTS, 8)
        return [default, *(LISTS if isinstance(default, list) else NUMBERS)]

    every_pair = [(name, value) for name in choices for value in values_for(name)]
    for pair in every_pair:
        yield {"out": "out"} | rng.choice(SOURCES) | dict([pair])
    for _ in range(MIXED_CONFIGS):
        yield {"out": "out"} | rng.choice(SOURCES) | dict(rng.sample(every_pair, 3))


@pytest.mark.parametrize("release", RELEASES, ids=[folder.name for folder in RELEASES])
def test_today_loads_every_config_that_the_release_did(release, tmp_path):
    (folder := tmp_path / "configs").mkdir()
    for number, config in enumerate(random_configs(release, random.Random(0))):
        rows = [f"{name} = {json.dumps(value)}\n" for name, value in config.items()]
        (folder / f"{number}.toml").write_text("".join(rows), encoding="utf-8")
    code = checked_out(release, tmp_path / "code")
    judged = subprocess.run([sys.executable, "-c", JUDGE, folder], cwd=code, capture_output=True, check=True)
    module, loaded = json.loads(judged.stdout)
    assert (Path(module).resolve().is_relative_to(code.resolve()), len(loaded) > 1000) == (True, True)
    refused = {}
    for file in loaded:
        try:
            load_job(file)
        except RoadcoreError as error:
            if "must be a local file" not in str(error):  # a URL for a path could never run, and may hold a key
                refused[Path(file).read_text("utf-8")] = str(error)
    assert refused == {}
