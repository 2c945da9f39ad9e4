"""An output folder may be a user's own. Nothing in it is removed or overwritten unless roadcore wrote it."""

import os
import time

import pytest

import flows
from roadcore import InputError
from roadcore.store import runs
from roadcore.synthetic_town import write_demo
from tasks.engine.cache import TAG_FILE, Cache
from tests.helpers import box, frame, refuse_links, write_grid

LONG_AGO = (0, time.time() - 90 * 86400)


def saved(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    os.utime(path.parent, LONG_AGO)
    return path


def entry(out, stage, name, megabytes=0, idle_days=90):
    folder = Cache(out).entry(stage, name, lambda folder: (folder / "a").write_bytes(bytes(megabytes * 10**6)))
    os.utime(folder, (0, time.time() - idle_days * 86400))
    return folder


def test_every_file_of_a_run_is_copied_to_latest_and_pruned(reports, tmp_path, monkeypatch):
    refuse_links(monkeypatch)
    frame([box(20, 20, 30, 30)]).to_file(tmp_path / "homes.gpkg")
    options = {"roads": write_grid(tmp_path / "a.gpkg"), "buildings": tmp_path / "homes.gpkg", "out": tmp_path}
    saved(tmp_path / "runs/20200101-000000-000aaa/settlement.parquet")
    *_, last = (flows.indicators(**options, publishing={"keep_runs": 1}) for _ in range(2))
    assert list((tmp_path / "runs").iterdir()) == [last.path]
    kept, copied = ({file.name for file in folder.iterdir()} for folder in (last.path, tmp_path / "latest"))
    assert ("settlement.parquet" in kept, copied) == (True, kept)


@pytest.mark.parametrize("has_links", [True, False])
def test_pruning_spares_all_that_a_user_keeps_in_the_output_folder(tmp_path, monkeypatch, has_links):
    if not has_links:
        refuse_links(monkeypatch)
    options = {"roads": write_grid(tmp_path / "roads.gpkg"), "out": tmp_path, "publishing": {"keep_runs": 1}}
    first = flows.indicators(**options)
    ours = entry(tmp_path, "segment", "old")
    theirs = [
        saved(tmp_path / "cache/orthophotos/2019/a.tif"),
        saved(tmp_path / "cache/orthophotos/.git/HEAD"),
        saved(tmp_path / "cache/segment" / ("a" * 24) / "entry.json", '{"theirs": 1}'),
        saved(entry(tmp_path, "segment", "annotated") / "notes.txt"),
        saved(tmp_path / "latest/my map.qgz"),
        saved(first.path / "letter.docx"),
        *(saved(tmp_path / f"runs/trial {n}/status.json", '{"state": "running"}') for n in range(3)),
        saved(tmp_path / "reports/20200101-000000-000aaa/comments.txt"),
        saved(tmp_path / "reports/20210101-000000-000aaa/comments.txt"),
    ]
    before = {file.resolve(): file.read_bytes() for file in theirs}
    second = flows.indicators(**options)
    assert {file: file.read_bytes() for file in before} == before
    assert (ours.exists(), runs.list_runs(tmp_path), (first.path / "roads.gpkg").exists()) == (False, [second], False)
    assert not (tmp_path / "cache" / TAG_FILE).exists()  # or backups would pass their files over


def test_a_cache_over_its_size_loses_the_least_recently_used_and_never_what_the_run_needs(tmp_path):
    adapted, older, newer = (
        entry(tmp_path, stage, days, 4, days) for stage, days in (("adapted", 9), ("segment", 5), ("segment", 0.1))
    )
    options = {"roads": write_grid(tmp_path / "roads.gpkg"), "out": tmp_path}
    flows.indicators(**options, publishing={"cache_gb": 0.01})
    assert [folder.exists() for folder in (adapted, older, newer)] == [True, False, True]
    flows.indicators(**options, publishing={"cache_gb": 0})
    assert [folder.exists() for folder in (adapted, newer, tmp_path / "cache" / TAG_FILE)] == [False, False, True]
    assert sum(stage["computed"] for stage in flows.indicators(**options).manifest["stages"]) == 0


def test_a_users_own_latest_and_inputs_are_not_replaced(tmp_path):
    mine = [saved(tmp_path / "latest/manifest.json", "{}"), saved(tmp_path / "inputs/imagery.tif", "{}")]
    with pytest.raises(InputError, match="not roadcore's"):
        flows.indicators(roads=write_grid(tmp_path / "roads.gpkg"), out=tmp_path)
    with pytest.raises(InputError, match="would overwrite"):
        write_demo(tmp_path, blocks=2)
    assert [file.read_text() for file in mine] == ["{}", "{}"]
