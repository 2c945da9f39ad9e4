"""Surveys, as people bring them from the field."""

import pytest

from roadcore import InputError
from roadcore.settings import Columns
from roadcore.width.surveys import calibrate
from tests.helpers import CRS, ORIGIN, frame, line
from tests.roadcore.sources.notes import listening

STREETS = frame([line((0, y), (100, y)) for y in (0, 100, 200, 300)], width_m=5.0, width_low_m=4.0, width_high_m=6.0)


def calibrated(tmp_path, column, widths, rows=(0, 100, 200, 300), **columns):
    lines = [f"{ORIGIN[0] + 50};{ORIGIN[1] + y};{width}" for y, width in zip(rows, widths, strict=False)]
    (tmp_path / "survey.csv").write_text("\n".join([f"Easting;Northing;{column}", *lines]))
    streets, about = calibrate(
        STREETS.assign(width_source="class"), tmp_path / "survey.csv", Columns(crs=CRS, **columns)
    )
    return streets["width_m"].round(2).tolist(), round(about["factor"], 2)


@pytest.mark.parametrize(
    ("column", "widths"),
    [("width_m", ["6,1"] * 3), ("Width", ["6.1 m", "20 ft", "610cm"]), ("Width (ft)", ["20"] * 3)],
)
def test_widths_with_their_units(tmp_path, column, widths):
    assert calibrated(tmp_path, column, widths) == ([6.1] * 4, 1.22)


def test_another_column_is_asked_for_and_can_be_named(tmp_path):
    with pytest.raises(InputError, match="it has ancho"):
        calibrated(tmp_path, "ancho", [6, 6, 6])
    assert calibrated(tmp_path, "ancho", [6, 6, 6], survey_width="Ancho")[1] == 1.2


def test_a_street_measured_several_times_takes_the_middle_width(tmp_path):
    assert calibrated(tmp_path, "width_m", [6, 7, 11], rows=(0, 1, 2))[0][0] == 7


def test_a_point_with_no_width_gets_a_warning(tmp_path):
    with listening() as said:
        assert calibrated(tmp_path, "width_m", [6, 6, "n/a", 6])[1] == 1.2
    assert "no width: 1 feature" in said.warnings
