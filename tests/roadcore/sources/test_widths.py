"""The units and the cells of given widths."""

import numpy as np
import pytest

from roadcore import InputError
from roadcore.settings import Columns
from roadcore.sources.maps.read import read_map
from roadcore.sources.widths import RIGHT_OF_WAY, SURVEY, read_widths
from roadcore.width.estimates import parse_width
from roadcore.width.surveys import with_right_of_way
from tests.helpers import CRS, frame, line
from tests.roadcore.indicators.test_parcels import LINES, STREETS
from tests.roadcore.sources.notes import listening

IN_FEET = "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"


def widths(folder, column, cells, crs=CRS, kind=RIGHT_OF_WAY, **columns):
    lines = [line((0, 50 * row), (90, 50 * row)) for row in range(len(cells))]
    frame(lines, **{column: cells}).to_crs(crs).to_file(folder / "a.gpkg")
    return read_widths(folder / "a.gpkg", kind, Columns(**columns))["width_m"].tolist()


@pytest.mark.parametrize(
    "column", ["row_ft", "ROW_WIDTH_FT", "RowWidthFeet", "ROWFT", "Right of way (in feet)", "ROW (')"]
)
def test_feet_by_the_columns_name(tmp_path, column):
    assert widths(tmp_path, column, [50, 60]) == pytest.approx([15.24, 18.288])


def test_feet_by_their_sign_which_holds_for_plain_numbers_of_their_size(tmp_path):
    assert widths(tmp_path, "ROW_WIDTH", ["50'", "50’", "49'6\"", "60"]) == pytest.approx(
        [15.24, 15.24, 15.0876, 18.288]
    )


@pytest.mark.parametrize(
    ("column", "cells", "options"),
    [
        ("ROW_WIDTH", [20, 20], {"crs": IN_FEET}),
        ("ROW_WIDTH", [50, 40], {}),
        ("ROW_WIDTH", ["60'", "20"], {}),
        ("width", [24, 30], {"kind": SURVEY}),
    ],
)
def test_what_could_be_either_is_asked_about(tmp_path, column, cells, options):
    with pytest.raises(InputError, match=r"columns\.width_unit"):
        widths(tmp_path, column, cells, **options)
    metres, feet = (widths(tmp_path, column, cells, width_unit=unit, **options)[-1] for unit in ("m", "ft"))
    assert (metres, feet) == pytest.approx((float(cells[-1]), 0.3048 * float(cells[-1])))


def test_the_streets_tell_an_ordinary_width_from_one_that_would_fit_them_in_feet(tmp_path):
    frame(LINES, ROW_WIDTH=15).to_file(file := tmp_path / "a.gpkg")
    assert set(with_right_of_way(STREETS, file, Columns())["right_of_way_m"]) == {15}
    frame(LINES, ROW_WIDTH=25).to_file(file)
    with pytest.raises(InputError, match="times the carriageways"):
        with_right_of_way(STREETS, file, Columns())


def test_a_cell_that_is_no_one_width_is_left_out_and_named(tmp_path):
    with listening() as said:
        found = widths(tmp_path, "row_ft", ["50", "varies", "50-60", ">50", None, "9999", "50", "60"])
    assert found == pytest.approx([15.24, 15.24, 18.288])
    assert (
        "5 features, with 'varies' in row 2, '50-60' in row 3, '>50' in row 4, nothing in row 5, '9999'"
        in said.warnings
    )
    assert "3 widths, in feet" in said.understood
    with pytest.raises(InputError, match="'wide' in row 1"):
        widths(tmp_path, "row_ft", ["wide", "narrow"])


@pytest.mark.parametrize(
    ("column", "cell", "crs", "setting", "metres"),
    [
        ("WIDTH", 9, CRS, None, 9),
        ("WIDTH_FT", 30, CRS, None, 9.14),
        ("WIDTH", "30'", IN_FEET, None, 9.14),
        ("WIDTH", 18, IN_FEET, "ft", 5.49),
        ("WIDTH", 18, IN_FEET, None, np.nan),
        ("WIDTH", 30, CRS, None, np.nan),
    ],
)
def test_a_citys_own_map_may_have_widths_in_feet(tmp_path, column, cell, crs, setting, metres):
    frame(LINES, **{column: cell}).to_crs(crs).to_file(tmp_path / "a.gpkg")
    with listening() as said:
        ways = read_map(tmp_path / "a.gpkg", columns=Columns(width_unit=setting)).ways
    assert parse_width(ways["width"][0]) == pytest.approx(metres, abs=0.01, nan_ok=True)
    assert ("width_unit" in said.warnings) == np.isnan(metres)
