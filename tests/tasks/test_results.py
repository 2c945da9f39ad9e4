import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import pytest

from roadcore import InputError
from roadcore.notes import collecting, warn
from tasks.engine.cache import Cache
from tasks.engine.definition import outcome, task, without_server
from tasks.engine.progress import following
from tasks.engine.results import Result, always_run, cached, workspace
from tests.helpers import box, frame


@dataclass(frozen=True, eq=False)
class Square(Result):
    shape: gpd.GeoDataFrame | None
    sides: tuple[int, int]


@pytest.fixture
def calls():
    return []


@pytest.fixture
def read(calls):
    @cached
    def read(file: Path, cache: Cache) -> Square:
        calls.append("read")
        side = int(file.read_text())
        warn(f"{file.name} was taken for metres.")
        (workspace() / "side.txt").write_text(str(side))
        return Square(frame([box(0, 0, side, side)]), (side, side))

    return read


@pytest.fixture
def double(calls):
    @cached
    def double(square: Square, factor: int = 2) -> Square:
        calls.append("double")
        return Square(None, (square.sides[0] * factor, square.sides[1] * factor))

    return double


@pytest.fixture
def file(tmp_path):
    (tmp_path / "side").write_text("3")
    return tmp_path / "side"


def test_a_cached_result_has_its_types_its_files_and_the_warnings_of_all_before_it(read, double, calls, file, tmp_path):
    for from_cache in (False, True):
        square = read(file, Cache(tmp_path))
        doubled = double(square)
        assert (square.shape.area[0], (square.folder / "side.txt").read_text()) == (9, "3")
        assert (doubled.sides, doubled.shape, doubled.from_cache) == ((6, 6), None, from_cache)
        assert [note.text for note in doubled.entry.notes] == ["side was taken for metres."]
    assert calls == ["read", "double"]


def test_a_stage_that_comes_out_the_same_spares_those_after_it(read, double, calls, file, tmp_path):
    for text in ("3", " 3 ", "4"):
        file.write_text(text)
        assert double(read(file, Cache(tmp_path))).sides[0] == 2 * int(text)
    assert calls == ["read", "double", "read", "read", "double"]


def test_a_file_that_changes_while_it_is_read_is_not_cached_under_its_old_content(file, tmp_path):
    @cached
    def read(file: Path, cache: Cache) -> Square:
        file.write_text("40")
        return Square(None, (40, 40))

    with pytest.raises(InputError, match="changed while it was being read"):
        read(file, Cache(tmp_path))
    assert Cache(tmp_path).entries("read") == []


def test_a_fetch_runs_every_time_and_a_new_warning_is_not_lost(tmp_path):
    warnings = ["First.", "Second."]

    @always_run
    def fetch(cache: Cache) -> Square:
        warn(warnings.pop(0))
        return Square(None, (1, 1))

    assert [fetch(Cache(tmp_path)).entry.notes[0].text for _ in range(2)] == ["First.", "Second."]


def test_a_kept_download_repeats_its_warning(tmp_path):
    with collecting() as notes:
        Cache(tmp_path).entry("map_tiles", "a", lambda _: warn("Some are missing."))
        Cache(tmp_path).entry("map_tiles", "a", pytest.fail)
    assert [note.text for note in notes] == ["Some are missing."] * 2


def test_with_no_server_branches_run_together_and_the_first_cause_is_raised():
    both_started = threading.Barrier(2, timeout=30)

    @task("branch")
    def branch(value):
        both_started.wait()
        return 12 // value

    @task("join")
    def join(one, other):
        return one + other

    with following(None), ThreadPoolExecutor(1) as tiles, without_server(tiles):
        assert outcome(join.submit(branch.submit(3), branch.submit(4))) == 7
        with pytest.raises(ZeroDivisionError):
            outcome(join.submit(branch.submit(3), branch.submit(0)))
