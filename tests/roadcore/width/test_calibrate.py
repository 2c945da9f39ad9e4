import pytest
import shapely

from roadcore import InputError
from roadcore.settings import Columns, Width
from roadcore.synthetic_town import generate_town
from roadcore.width.stage import with_widths
from roadcore.width.surveys import calibrate
from tests.helpers import frame

TOWN = generate_town(blocks=4)


def test_a_few_surveyed_widths_calibrate_all(tmp_path):
    streets = with_widths(frame(TOWN.lines), Width())
    survey = frame(shapely.line_interpolate_point(TOWN.lines[:3], 0.5, normalized=True), Width_M=[9.0, 9.0, 12.0])
    survey.to_file(tmp_path / "survey.gpkg")
    calibrated, record = calibrate(streets, tmp_path / "survey.gpkg", Columns())
    assert record == {"factor": 1.2, "samples": 3}
    assert calibrated[["width_m", "width_source"]].iloc[2:4].to_numpy().tolist() == [[12, "survey"], [9, "class"]]
    survey.assign(Width_M=30.0).to_file(tmp_path / "feet.gpkg")
    with pytest.raises(InputError, match="in metres"):
        calibrate(streets, tmp_path / "feet.gpkg", Columns())
