"""Slips in typing settings."""

import pytest

from roadcore import InputError, Settings
from roadcore.config import overlaid, parse_assignments, read_toml, validated


def settings(*pairs):
    return validated(Settings, overlaid({}, parse_assignments(pairs)))


@pytest.mark.parametrize("path", [r"results\nairobi", r"data\roads.osm", r"gis\tiles\blocks"])
def test_a_windows_path_in_double_quotes_gets_advice(tmp_path, path):
    (tmp_path / "a.toml").write_text(f'out = "{path}"')
    with pytest.raises(InputError, match="single quotes") as refusal:
        read_toml(tmp_path / "a.toml")
    assert f"out = '{path}'" in str(refusal.value)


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
        ("3rd June 2025", "2025-06-03"), ("Sept 2025", "2025-09"), ("06/2025", "2025-06"), ("05.05.2025", "2025-05-05"),
        ("2025-06-03T10:15:00Z", "2025-06-03"), ("6/25/2025", "2025-06-25"),
    ],
)  # fmt: skip
def test_dates_are_stored_so_that_they_sort(typed, meant):
    assert settings(f"rasters.date={typed}").rasters.date == meant


@pytest.mark.parametrize(
    ("typed", "cause"),
    [("03/06/2025", "either way round"), ("last summer", "not one date"), ("summer 2024", "not a date"),
     ("2025-02-30", "no such day"), ("3/6/25", "four digits"), ("2525", "that year")],
)  # fmt: skip
def test_a_doubtful_date_is_refused(typed, cause):
    with pytest.raises(InputError, match=cause):
        settings(f"rasters.date={typed}")


def test_classes_are_set_one_by_one_or_as_a_table():
    assert settings("columns.classes.Local=residential").columns.classes == {"local": "residential"}
    assert settings('columns.classes={"Main Rd." = "primary"}').columns.classes == {"Main Rd.": "primary"}


def test_an_unknown_encoding_is_refused_though_no_file_needs_it():
    with pytest.raises(InputError, match="not an encoding"):
        settings("columns.encoding=cyrilic")
