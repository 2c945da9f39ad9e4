import errno
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import rasterio

import flows
from roadcore import InputError, RoadcoreError, open_run
from roadcore.probability import PackedTile
from roadcore.review.proposals import read_decisions
from roadcore.store import runs
from tasks import count as indicators
from tasks.engine.cache import Cache
from tests.helpers import command, computed, refuse_links, wait_for, write_tif

pytestmark = pytest.mark.slow


def test_an_unchanged_rerun_recomputes_nothing(town_config, tmp_path):
    first, second = (flows.run(town_config, out=tmp_path) for _ in range(2))
    assert (computed(first)["segment"], computed(second)) == (1, {})
    assert second.table().equals(first.table())
    assert open_run(tmp_path) == second


def test_new_osm_does_not_segment_again(town):
    flows.run(town / "inputs/demo.toml")
    osm = town / "inputs/map.osm"
    osm.write_text(osm.read_text().replace("secondary", "tertiary"))
    done = computed(run := flows.run(town / "inputs/demo.toml"))
    assert "tertiary" in set(run.layer("streets")["highway"])
    assert not {"segment", "centerline", "repair gaps"} & set(done)


def test_an_image_replaced_in_place_redoes_only_its_tiles(town_config, tmp_path):
    with rasterio.open(town_config.parent / "imagery.tif") as file:
        bands, transform = file.read()[:, :256, :1024], file.transform
    (tmp_path / "in").mkdir()

    def write(index, pixels):
        return write_tif(
            tmp_path / f"in/{index}.tif", pixels, transform=transform @ rasterio.Affine.translation(256 * index, 0)
        )

    files = [write(index, part) for index, part in enumerate(np.split(bands, 4, axis=2))]
    options = {
        "imagery": tmp_path / "in",
        "out": tmp_path / "out",
        "compute": {"tile_px": 128},
        "publishing": {"drift": 0},
    }
    assert computed(flows.run(**options))["segment"] == 4
    before = files[0].stat()
    os.utime(write(0, bands[:, ::-1, :256]), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert computed(flows.run(**options))["segment"] == 2  # its own, and the one whose margin reaches it


@pytest.mark.parametrize("pattern", ["segment/*/planes.zst", "indicators/*/roads.gpkg"])
def test_a_deleted_output_is_recomputed(town, pattern):
    first = flows.run(town / "inputs/demo.toml")
    for file in (town / "cache").glob(pattern):
        file.unlink()
    second = flows.run(town / "inputs/demo.toml")
    assert len(computed(second)) == 1  # it comes out the same, so nothing after it is redone
    assert second.table().equals(first.table())


@pytest.mark.parametrize(
    ("module", "name"), [(PackedTile, "write"), (indicators, "write_preview"), (shutil, "copyfile"), (os, "fsync")]
)
def test_a_full_disk_leaves_latest_whole_and_the_rerun_finishes(town, monkeypatch, module, name):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before, options = open_run(town), {"segmentation": {"passes": 4}}
    with monkeypatch.context() as patched:
        patched.setattr(module, name, full)
        with pytest.raises(RoadcoreError, match="is full"):
            flows.run(town / "inputs/demo.toml", **options)
    assert open_run(town) == before
    assert not list((town / "cache").glob("*/.*"))
    assert flows.run(town / "inputs/demo.toml", **options) == open_run(town)


def started(town, *sets):
    arguments = [f"--set={pair}" for pair in sets]
    return subprocess.Popen(
        command("run", town / "inputs/demo.toml", "--no-prefect", *arguments),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def test_killed_at_any_stage_it_leaves_latest_whole_and_resumes(town):
    before = open_run(town)
    for stage in ("segment", "width", "validate"):
        known, process = runs.list_runs(town), started(town, "compute.tile_px=128")
        wait_for(
            lambda stage=stage, known=known: (
                (run := runs.list_runs(town)[0]) not in known and run.status.get("stage") == stage
            )
        )
        process.kill()
        process.wait()
        assert runs.list_runs(town)[0].status["state"] == "failed"
        assert open_run(town).table().equals(before.table())
    assert computed(flows.run(town / "inputs/demo.toml", compute={"tile_px": 128})) == {}


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl+C to one process")
def test_ctrl_c_stops_a_run_and_leaves_latest_whole(town):
    before = open_run(town)
    # A child inherits an ignored signal, as in a shell's background job, but not a handled one.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = started(town, "compute.tile_px=128")
    finally:
        signal.signal(signal.SIGINT, handler)
    wait_for(lambda: (run := runs.list_runs(town)[0]) != before and run.status.get("stage") == "segment")
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 130
    assert (runs.list_runs(town)[0].status["state"], open_run(town)) == ("failed", before)


def test_two_runs_into_one_folder_do_not_harm_each_other(town):
    processes = [started(town, "compute.tile_px=256") for _ in range(2)]
    assert [process.wait(300) for process in processes] == [0, 0]
    newer, older, _ = runs.list_runs(town)
    assert open_run(town) == newer
    assert newer.table().equals(older.table())


def test_old_runs_and_idle_cache_are_pruned(town):
    stale = Cache(town).entry("tiles", "stale", lambda folder: (folder / "a").write_text("a"))
    os.utime(stale, (0, time.time() - 50 * 86400))
    kept = [flows.run(town / "inputs/demo.toml", publishing={"keep_runs": 2}) for _ in range(2)]
    assert (runs.list_runs(town), stale.exists()) == (kept[::-1], False)


def test_publishing_works_where_links_cannot_be_made(town, monkeypatch):
    refuse_links(monkeypatch)
    for _ in range(2):
        assert flows.run(town / "inputs/demo.toml") == open_run(town)
    assert not (town / "latest").is_symlink()
    assert (town / "latest/roads.gpkg").exists()


def test_formats_from_a_newer_release_are_refused_untouched(town):
    (town / "decisions.json").write_text('{"format_version": 99, "decisions": []}')
    with pytest.raises(InputError, match="newer roadcore"):
        read_decisions(town)
    (town / "latest/manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="newer roadcore"):
        open_run(town)
