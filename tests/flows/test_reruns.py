"""Whatever is changed, a rerun into the same folder gives what a fresh run gives."""

import os
import random
import shutil
from typing import get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely

import flows
from roadcore import Settings, parallel
from roadcore.synthetic_town import generate_town, write_demo
from tests.helpers import box, frame, grid_of, write_tif

TOWN = generate_town(blocks=2)
OPTIONS = {"table": "people.csv", "urban_extent": "extent.gpkg#y2010", "water": "water.gpkg#lakes"}
OPTIONS |= {"width.survey": "survey.gpkg", "buildings": "houses.gpkg", "population": "people.tif"}


def other_values():
    """Yield every switch, number and choice among the settings that shape a local result, with another value."""
    for section, values in Settings():
        for name, value in values if section not in ("fetching", "limits", "adaptation", "publishing") else ():
            choices = [c for c in get_args(type(values).model_fields[name].annotation) if isinstance(c, str | int)]
            if choices:
                yield f"{section}.{name}", next(choice for choice in choices if choice != value)
            elif isinstance(value, bool):
                yield f"{section}.{name}", not value
            elif isinstance(value, int | float):
                yield f"{section}.{name}", value / 4
    yield from {"rasters.date": "2001", "rasters.licence": "another", "rasters.bands": "blue,green,red"}.items()
    yield from {"filters.sun_azimuth_deg": 135, "indicators.width_classes_m": [7], "title": "Another"}.items()
    yield from {"indicators.street_classes": ["residential"], "bbox": (3.0, 1.80, 3.002, 1.82)}.items()
    yield from {"segmentation.look_again": False, "indicators.land_range_pct": [5, 30], "compute.workers": 1}.items()
    yield from {"columns.name": "population", "columns.id": "population", "columns.decimal": ","}.items()


@pytest.fixture(scope="module", autouse=True)
def _through_the_block_cache():
    """Keep every job of every step as a block's, as a city's are. So small a town's would be done in place."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "_FEW_JOBS", 0)
        yield


def run(folder, out, changes=None):
    files = {name: folder / "inputs" / file for name, file in OPTIONS.items()} | {"publishing.drift": 0}
    return flows.run(folder / "inputs/demo.toml", out=out, **files | (changes or {}))


def write_houses(inputs, count):
    frame([box(100, 100, 110, 110)] * count).to_file(inputs / "houses.gpkg")


def write_people(inputs, in_each_cell):
    cells = np.full((8, 8), in_each_cell, np.float32)
    write_tif(inputs / "people.tif", cells, transform=grid_of(8, 8, 50).transform())


@pytest.fixture(scope="module")
def first(tmp_path_factory, _through_the_block_cache):
    """A folder with one of every kind of input, and a run of them."""
    inputs = write_demo(tmp_path_factory.mktemp("first"), blocks=2).parent
    (inputs / "people.csv").write_text("name,gdp\nSynthetic north-west,5\n")
    for layer, right in (("y2010", 220), ("y2020", 400)):
        frame([box(0, 0, right, 400)]).to_file(inputs / "extent.gpkg", layer=layer)
    for layer, top in (("lakes", 80), ("rivers", 120)):
        frame([box(0, 0, 400, top)]).to_file(inputs / "water.gpkg", layer=layer)
    middles = shapely.line_interpolate_point(TOWN.lines, 0.5, normalized=True)
    frame(middles, width_m=8.0).to_file(inputs / "survey.gpkg")
    write_houses(inputs, 1)
    write_people(inputs, 1)
    run(inputs.parent, inputs.parent)
    return inputs.parent


def published(result):
    """All that a run says, but for its times, and its change ids, which are meant to carry over from the run before."""
    names = pyogrio.list_layers(result.path / "roads.gpkg")[:, 0]
    layers = {name: result.layer(name).drop(columns="change_id", errors="ignore") for name in names}
    skipped = ("run_id", "started", "stages", "previous_run_id", "settings")
    return (
        {name: pd.DataFrame(layer.to_wkt()).to_csv() for name, layer in layers.items()}
        | {file.name: file.read_bytes() for file in result.path.iterdir() if file.suffix in (".csv", ".png", ".tif")}
        | {key: value for key, value in result.manifest.items() if key not in skipped}
    )


def rerun_and_fresh(first, scratch, change):
    """Change a copy of the first folder, and return what a rerun into it and a fresh run publish."""
    folder = shutil.copytree(first, scratch / "copy", symlinks=True)
    options = change(folder / "inputs")
    return published(run(folder, folder, options)), published(run(folder, scratch / "fresh", options))


def replaced(name, old, new):
    def change(inputs):
        before = (inputs / name).stat()
        (inputs / name).write_text((inputs / name).read_text().replace(old, new))
        os.utime(inputs / name, ns=(before.st_atime_ns, before.st_mtime_ns))

    return change


def painted_over(inputs):
    with rasterio.open(inputs / "imagery.tif", "r+") as file:
        pixels = file.read()
        pixels[:, 200:400] = 90
        file.write(pixels)


def surveyed_again(inputs):
    gpd.read_file(inputs / "survey.gpkg").assign(width_m=9.0).to_file(inputs / "survey.gpkg")


INPUTS = {
    "imagery": painted_over,
    "map": replaced("map.osm", '"secondary"', '"bridleway"'),
    "areas": replaced("districts.geojson", "south-east", "south-EAST"),
    "table": replaced("people.csv", ",5", ",6"),
    "survey": surveyed_again,
    "buildings": lambda inputs: write_houses(inputs, 40),
    "population": lambda inputs: write_people(inputs, 50),
    "extent layer": lambda inputs: {"urban_extent": inputs / "extent.gpkg#y2020"},
    "water layer": lambda inputs: {"water": inputs / "water.gpkg#rivers"},
}


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.slow
def test_after_any_input_changes_a_rerun_equals_a_fresh_run(first, tmp_path, name):
    rerun, fresh = rerun_and_fresh(first, tmp_path, INPUTS[name])
    assert rerun == fresh
    assert rerun["indicators.csv"] != (first / "latest/indicators.csv").read_bytes()
    assert any("has no row" in warning for warning in rerun["warnings"])  # also where the table was not read again


CHANGES = dict(other_values())
SAMPLE = random.Random(0).sample(sorted(CHANGES), 8 if os.environ.get("CI") else 2)
"""A task's key holds all of its arguments, so no setting is special, and a sample will do."""


@pytest.mark.parametrize("name", SAMPLE)
def test_after_any_setting_changes_a_rerun_equals_a_fresh_run(first, tmp_path, name):
    rerun, fresh = rerun_and_fresh(first, tmp_path, lambda _: {name: CHANGES[name]})
    assert rerun == fresh


def test_a_rerun_takes_blocks_from_the_cache(first, tmp_path):
    folder = shutil.copytree(first, tmp_path / "copy", symlinks=True)
    stages = pd.DataFrame(run(folder, folder, {"indicators.merge_m": 11}).manifest["stages"]).set_index("name")
    assert (stages.loc["indicators", "computed"], stages.loc["indicators", "blocks_reused"] > 0) == (1, True)
