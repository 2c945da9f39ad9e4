"""Whole runs that are cut into many blocks."""

import os
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import rasterio

import flows
from flows.launch import serverless_runner
from roadcore import RoadcoreError, open_run
from roadcore.parallel import Work
from roadcore.settings import Compute
from tasks.engine.blocks import Blocks
from tasks.engine.cache import Cache
from tasks.engine.progress import following
from tests.helpers import drawn, frame, grid_of, line, write_tif

pytestmark = pytest.mark.slow

SIDE, IMAGE = 768, 256
STREETS = [line(*ends) for at in range(40, SIDE, 96) for ends in (((at, 0), (at, SIDE)), ((0, at), (SIDE, at)))]
OPTIONS = {"compute": {"tile_px": 64, "workers": 1}, "publishing": {"drift": 0}}


def write_masks(folder, streets):
    folder.mkdir(exist_ok=True)
    mask = drawn(streets, side=SIDE) * np.uint8(255)
    for row, col in np.ndindex(3, 3):
        transform = grid_of(SIDE, SIDE).transform() @ rasterio.Affine.translation(IMAGE * col, IMAGE * row)
        write_tif(folder / f"{row}{col}.tif", mask[IMAGE * row :, IMAGE * col :][:IMAGE, :IMAGE], transform=transform)
    return folder


def blocks_of(run, *stages):
    """How many blocks' jobs some stages computed, as a share of all that they had."""
    table = pd.DataFrame(run.manifest["stages"]).query("name in @stages")
    return table["blocks_computed"].sum() / (table["blocks_computed"] + table["blocks_reused"]).sum()


def layers(run):
    return [pd.DataFrame(run.layer(name).to_wkb()).to_csv() for name in ("streets", "intersections", "surface")]


def test_a_changed_image_redoes_the_blocks_that_it_reaches_and_equals_a_fresh_run_on_processes(tmp_path):
    first = flows.vectorize(write_masks(tmp_path / "in", STREETS), out=tmp_path / "out", **OPTIONS)
    write_masks(tmp_path / "in", [*STREETS, line((40, 90), (136, 90))])
    second = flows.vectorize(tmp_path / "in", out=tmp_path / "out", **OPTIONS)
    assert len(second.layer("streets")) == len(first.layer("streets")) + 3
    for stage in ("mosaic", "centerline", "repair gaps", "width"):
        assert (blocks_of(first, stage), 0 < blocks_of(second, stage) < 0.45) == (1, True), stage

    # This script has no guard for __main__, so a worker that ran it again would publish a second run.
    script = tmp_path / "script.py"
    script.write_text("import flows\nflows.vectorize('in', out='fresh', compute={'tile_px': 80, 'workers': 2})")
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=300)
    assert len(list((tmp_path / "fresh/runs").iterdir())) == 1
    assert layers(open_run(tmp_path / "fresh")) == layers(second)


def test_an_edited_way_redoes_only_the_blocks_near_it(tmp_path):
    masks, roads = write_masks(tmp_path / "in", STREETS), tmp_path / "roads.gpkg"
    for streets in (STREETS, [*STREETS, line((40, 90), (136, 90))]):
        frame(streets, highway="residential").to_file(roads)
        run = flows.vectorize(masks, osm=str(roads), out=tmp_path / "out", changes={"align": False}, **OPTIONS)
    assert "not_seen" in set(run.layer("changes")["kind"])
    assert 0 < blocks_of(run, "width") < 0.6


def process_of(number, doomed=None):
    if number == doomed:
        os.kill(os.getpid(), signal.SIGTERM)
    return os.getpid()


def test_python_jobs_go_to_processes_and_the_loss_of_one_is_explained(tmp_path):
    mapper, told = Blocks(Cache(tmp_path), 2, "cpu", is_cluster=False), []
    jobs = [partial(process_of, number) for number in range(24)]
    with following(None, lambda *progress: told.append(progress)), serverless_runner(Compute(workers=2)):
        assert set(mapper("look", jobs[:12], Work.GEOMETRY)) == {os.getpid()}
        found = list(mapper("look", jobs, Work.PYTHON))
        assert (set(found[:12]), os.getpid() in found[12:]) == ({os.getpid()}, False)  # the first twelve were kept
        assert [done for _, done, _ in told[:7]] == [0, 2, 4, 6, 8, 10, 12]
        with pytest.raises(RoadcoreError, match="killed"):
            mapper("look", [partial(process_of, number, 3) for number in range(12)], Work.PYTHON)
    mapper.close()
