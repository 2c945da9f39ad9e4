"""Slips in typing settings."""

import pytest

from flows.job import load_job
from flows.preflight import check_runnable, setting_warnings
from roadcore import InputError, Settings
from roadcore.config import overlaid, parse_assignments, read_toml, validated


def settings(*pairs):
    return validated(Settings, overlaid({}, parse_assignments(pairs)))


@pytest.mark.parametrize("path", [r"results\nairobi", r"data\roads.osm", r"gis\tiles\blocks"])
def test_a_windows_path_in_double_quotes_gets_advice(tmp_path, path):
    (tmp_path / "a.toml").write_text(f'out = "{path}"\nosm = "{path}"')
    job = load_job(tmp_path / "a.toml")
    with pytest.raises(InputError, match="single quotes") as refusal:
        check_runnable(job)
    assert str(refusal.value).endswith(f"{path}'")


def test_a_year_or_a_code_needs_no_quotes(tmp_path):
    (tmp_path / "a.toml").write_text("[rasters]\ndate = 2021\n[columns]\npopulation = 2020\ncrs = 32633\n")
    found = validated(Settings, read_toml(tmp_path / "a.toml"))
    assert (found.rasters.date, found.columns.population, found.columns.crs) == ("2021", "2020", "32633")


@pytest.mark.parametrize(("name", "flag"), [("city.tif", "--imagery"), ("city.osm.pbf", "--osm")])
def test_data_in_the_place_of_a_config_gets_its_flag(tmp_path, name, flag):
    with pytest.raises(InputError, match=f"Write {flag} "):
        read_toml(tmp_path / name)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2025-6-3", "2025-06-03"), ("20250603", "2025-06-03"), ("25/06/2025", "2025-06-25"),
        ("3rd June 2025", "2025-06-03"), ("Sept 2025", "2025-09"), ("06/2025", "2025-06"),
        ("2025-06-03T10:15:00Z", "2025-06-03"), ("6/25/2025", "2025-06-25"), ("2019-2021", "2019/2021"),
        ("2019-05/2020-06", "2019-05/2020-06"), ("2011-12", "2011-12"),
    ],
)  # fmt: skip
def test_dates_are_stored_so_that_they_sort(typed, meant):
    assert settings(f"rasters.date={typed}").rasters.iso_date == meant


@pytest.mark.parametrize("typed", ["03/06/2025", "last summer", "summer 2024", "2025-02-30", "3/6/25", "2525"])
def test_a_doubtful_date_is_refused(typed):
    with pytest.raises(InputError, match=r"rasters\.date"):
        check_runnable(load_job(None, {"imagery": "a.tif", "out": "out", "rasters.date": typed}))


def test_a_box_in_the_wrong_order_is_warned_of_and_never_downloaded():
    values = {"bbox": "8,8.012,47,47.008", "out": "out"}
    assert "Did you mean 8,47,8.012,47.008" in next(setting_warnings(load_job(None, values | {"mask": "a.tif"})))
    with pytest.raises(InputError, match="Did you mean"):
        check_runnable(load_job(None, values | {"osm": "overpass"}))


def test_classes_are_set_one_by_one_or_as_a_table():
    assert settings("columns.classes.Local=residential").columns.classes == {"local": "residential"}
    assert settings('columns.classes={"Main Rd." = "primary"}').columns.classes == {"Main Rd.": "primary"}
