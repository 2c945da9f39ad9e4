import pytest
import shapely

from roadcore import InputError
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import name_areas, read_polygons
from tests.helpers import ORIGIN, box, frame
from tests.roadcore.sources.notes import listening

IDS, NAMES = ["K1", "K2", "K3"], ["North End", "Old Town", "Riverside"]


def areas_with(**fields):
    return name_areas(frame([box(x, 0, x + 100, 100) for x in (0, 100, 200)], **fields), Columns(), "wards.gpkg")


@pytest.mark.parametrize(
    "fields",
    [
        {"GID_1": "K", "GID_2": IDS, "COUNTRY": "Kenya", "NAME_1": "Nairobi", "NAME_2": NAMES, "VARNAME_2": "NA"},
        {"ADM3_EN": NAMES, "ADM3_PCODE": IDS, "ADM3_REF": "x", "ADM2_EN": "Nairobi", "ADM2_PCODE": "K"},
        {"ADM1_FR": "Dakar", "ADM2_FR": NAMES, "ADM2_PCODE": IDS},
        {"admin1Name": "Nairobi", "admin2Name": NAMES, "admin2Pcod": IDS},
        {"adm1_name": "Nairobi", "adm2_name": NAMES, "adm2_pcode": IDS, "adm3_name": None},
        {"shapeGroup": "KEN", "shapeName": NAMES, "shapeISO": "", "shapeID": IDS},
        {"city_name": "Nairobi", "zone_name": NAMES, "code": IDS},
    ],
    ids=["GADM", "HDX", "HDX in French", "older HDX", "newer HDX", "geoBoundaries", "a parent's name first"],
)
def test_ids_and_names_are_those_of_the_files_own_level(fields):
    areas = areas_with(**fields)
    assert (areas["area_id"].tolist(), areas["name"].tolist()) == (IDS, NAMES)


def test_the_columns_that_were_used_are_said():
    with listening() as said:
        areas_with(NAME_2=NAMES, POP2020=[1, 2, 3])
    assert "count the areas in the order of the file, and the names come from the column NAME_2" in said.understood
    assert "population comes from the column POP2020" in said.understood


def test_a_negative_population_is_empty_with_a_warning():
    with listening() as said:
        assert areas_with(name=NAMES, population=[100, -9999, 5])["population"].fillna(-1).tolist() == [100, -1, 5]
    assert "Old Town" in said.warnings


def test_of_two_populations_neither_is_guessed():
    with listening() as said:
        assert "population" not in areas_with(name=NAMES, pop2010=1, pop2020=2)
    assert "pop2010, pop2020" in said.warnings


@pytest.mark.parametrize("column", ["POP65", "pop_10_20", "pop_density", "Population (%)", "male_pop"])
def test_a_part_of_the_population_is_not_taken_for_it(column):
    assert "population" not in areas_with(name=NAMES, **{column: 5})


def test_the_parts_of_one_area_are_merged_and_its_people_counted_once():
    areas = areas_with(code=["A", "B", "A"], name=["Isle", "Town", "Isle"], population=[50, 70, 50])
    assert areas[["area_id", "population"]].to_numpy().tolist() == [["A", 50], ["B", 70]]
    assert areas.area.tolist() == [20_000, 10_000]


def test_a_vertex_at_zero_is_refused(tmp_path):
    spiked = shapely.Polygon([*(ORIGIN + [(0, 0), (100, 0), (100, 100)]), (0, 0)])
    frame([box(0, 0, 9, 9), spiked]).to_file(tmp_path / "a.gpkg")
    with pytest.raises(InputError, match=r"Feature 2 of .* stray vertex"):
        read_polygons(tmp_path / "a.gpkg", Columns())
