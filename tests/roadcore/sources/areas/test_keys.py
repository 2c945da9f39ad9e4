import pytest

from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import name_areas
from tests.helpers import box, frame
from tests.roadcore.sources.notes import listening

CODES, NAMES, WARDS, PEOPLE = ["0103", "0101"], ["Sé", "Luz"], [3, 1], [3000, 1000]


def named(**fields):
    return name_areas(frame([box(0, 0, 100, 100), box(100, 0, 200, 100)], **fields), Columns(), "a.gpkg")


@pytest.mark.parametrize(
    ("fields", "ids", "names"),
    [
        ({"CD_MUN": "35", "NM_MUN": "São Paulo", "CD_DIST": CODES, "NM_DIST": NAMES, "v0001": PEOPLE}, CODES, NAMES),
        ({"CD_SETOR": CODES, "CD_BAIRRO": "7", "NM_BAIRRO": "Centro", "v0001": PEOPLE}, CODES, CODES),
        ({"CVE_ENT": "01", "CVE_MUN": ["3", "1"], "CVEGEO": CODES, "NOMGEO": NAMES, "POBTOT": PEOPLE}, CODES, NAMES),
        ({"CVEGEO": CODES, "CVE_AGEB": ["3", "1"], "NOM_MUN": "León", "POB1": PEOPLE}, CODES, CODES),
        ({"2011WardNumbers": WARDS, "totalwardpopulation": PEOPLE}, ["3", "1"], ["3", "1"]),
        ({"KGISWardNo": WARDS, "KGISWardName": NAMES, "pop": PEOPLE}, ["3", "1"], NAMES),
    ],
)
def test_the_columns_of_census_offices_and_of_wards_are_known(fields, ids, names):
    assert named(**fields)[["area_id", "name", "population"]].to_numpy().T.tolist() == [ids, names, PEOPLE]


def test_a_made_up_number_does_not_pass_for_a_ward_s():
    with listening() as said:
        areas = named(prabhag=WARDS, zonepopulationsum=PEOPLE)
    assert (areas["area_id"].tolist(), areas["name"].iloc[0]) == (["row-1", "row-2"], "Unnamed (row 1)")
    assert ("prabhag" in said.warnings, "zonepopulationsum is, set columns.population" in said.understood) == (
        True,
        True,
    )
