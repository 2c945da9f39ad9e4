"""Tables of population, as census offices and typists make them."""

import datetime
import zipfile

import openpyxl
import pytest
from openpyxl.styles import Font

from roadcore import InputError
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import name_areas
from tests.helpers import box, frame
from tests.roadcore.sources.notes import listening

NAMES = ["North End", "Old Town", "Riverside"]
PLAIN = [["name", "population"], *zip(NAMES, (100, 200, 300), strict=True)]


def people(table, columns=None, **fields):
    """The population of three areas with some fields, and None where it is missing."""
    areas = frame([box(x, 0, x + 100, 100) for x in (0, 100, 200)], **(fields or {"name": NAMES}))
    found = name_areas(areas, columns or Columns(), "wards.gpkg", table=table)["population"]
    return found.astype(object).where(found.notna(), None).tolist()


@pytest.fixture
def csv(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return write


@pytest.fixture
def xlsx(tmp_path):
    def write(change=None, **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if change:
            change(book)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


def test_wards_get_their_own_people_and_not_those_of_their_row(csv):
    with listening() as said:
        assert people(csv("Ward No,Population\n1,100\n2,200\n3,300\n"), WARD=[3, 1, 2]) == [300, 100, 200]
    assert "its column Ward No to the areas' WARD, which matches 3 of 3" in said.understood


@pytest.mark.parametrize("fields", [{"name": NAMES}, {"OBJECTID": [1, 2, 3]}, {"Shape_Leng": [1.0, 2.0, 3.0]}])
def test_numbers_that_the_user_never_gave_as_keys_are_not_joined_on(csv, fields):
    with pytest.raises(InputError, match=r"No row of .* matches"):
        people(csv("id,population\n1,100\n2,200\n3,300\n"), **fields)


def test_ward_numbers_go_before_an_id_that_only_counts_the_features(csv):
    assert people(csv("Ward No,Population\n1,100\n2,200\n3,300\n"), id=[1, 2, 3], WARD=[3, 1, 2]) == [300, 100, 200]


def test_a_join_on_an_id_that_may_only_count_the_features_gets_a_warning(csv):
    for columns, is_doubted in ((Columns(), True), (Columns(id="id"), False)):
        with listening() as said:
            people(csv("Ward No,Population\n1,100\n2,200\n3,300\n"), columns, id=[1, 2, 3])
        assert ("only counts the areas" in said.warnings) == is_doubted


def test_ids_and_names_that_disagree_are_asked_about(csv):
    table = csv("id,name,population\n1,Riverside,300\n2,Old Town,200\n3,North End,100\n")
    with pytest.raises(InputError, match="joined in two ways"):
        people(table, id=[1, 2, 3], name=NAMES)
    assert people(table, Columns(table_key="name"), id=[1, 2, 3], name=NAMES) == [100, 200, 300]
    assert people(table, Columns(id="id"), id=[1, 2, 3], name=NAMES) == [300, 200, 100]


def test_hdx_tables_join_on_their_codes_below_a_row_of_hashtags(csv):
    rows = "".join(f"KE01,KE010{n},x,{n}0,{n}00\n" for n in (3, 1, 2))
    table = csv(
        "ADM1_PCODE,ADM2_PCODE,ADM2_EN,F_TL,T_TL\n#adm1+code,#adm2+code,#adm2+name,#population+f,#population\n" + rows
    )
    assert people(table, ADM1_PCODE="KE01", ADM2_PCODE=["KE0101", "KE0102", "KE0103"], ADM2_EN=NAMES) == [100, 200, 300]


def test_a_name_that_two_counties_have_is_told_by_its_county(csv):
    table = csv("NAME_1,NAME_2,pop\nA,Central,100\nB,Central,200\nC,Central,7\nB,East,300\n")
    assert people(table, NAME_1=list("ABB"), NAME_2=["Central", "Central", "East"]) == [100, 200, 300]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["São João", "Bogotá", "Łódź"], ["SAO JOAO", "BOGOTA", "Lodz"]),
        (["Pará", "Para", "Paraná"], ["PARÁ", "PARA", "Parana"]),
        (["Αθήνα", "Королёв", "أسوان"], ["ΑΘΗΝΑ", "КОРОЛЕВ", "اسوان"]),
        (["पुरी", "पारा", "पूरा"], ["पुरी", "पारा", "पूरा "]),
        (["NorthEnd", "Ward 2", "St. Paul's"], ["North End*", "Ward ٠٢", "St Pauls¹"]),
    ],
)
def test_names_match_in_any_script(csv, ours, theirs):
    rows = [f"{name},{100 * (row + 1)}" for row, name in enumerate(theirs)]
    assert people(csv("\n".join(["Район,Население", *rows[::-1]])), name=ours) == [100, 200, 300]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("पुरी", "पारा"), ("Tân Thành", "Tân Thạnh"), ("バン", "パン"), ("Май", "Маи"), ("1-12", "11-2")],
)
def test_different_names_are_never_made_equal(csv, ours, theirs):
    with listening() as said:
        assert people(csv(f"name,pop\nA,1\nB,2\n{theirs},3\n"), name=["A", "B", ours]) == [1, 2, None]
    assert f"has no row for 1 area: {ours}" in said.warnings
    assert f"no area matches: 1 row ({theirs})" in said.understood


@pytest.mark.parametrize(
    "header",
    [
        [["Ward", "Population"], [None, "Male", "Female", "Total"]],
        [["Census 2020"], [None, "Population"], ["Ward", "Male", "Female", "Total"]],
        [["Ward", "Population", "Population", "Population"], ["Ward", "Male", "Female", "Both sexes"]],
        [["Ward", "Households", None, "Population"], [None, "Urban", "Total", "Total"]],
        [["Ward", "Population"], [None, 2020], [None, "Male", "Female", "Total"]],
        [["Ward", "Males", "Females", "Total"]],
    ],
)
def test_a_header_of_several_rows(xlsx, header):
    rows = [[name, 48 * n, 52 * n, 100 * n] for n, name in enumerate(NAMES, 1)]
    assert people(xlsx(People=header + rows)) == [100, 200, 300]


@pytest.mark.parametrize(
    ("text", "choice"),
    [("name,pop2010,pop2020\n", "pop2020"), ("Ward,Population,\n,2010,2020\n", "Population 2020")],
)
def test_of_two_years_one_must_be_chosen(csv, text, choice):
    table = csv(text + "Old Town,1,2\n")
    with pytest.raises(InputError, match=f'columns.population="{choice}"'):
        people(table)
    assert people(table, Columns(population=choice)) == [None, 2, None]


@pytest.mark.parametrize("setting", ["population", "gdp", "id", "name", "table_key"])
def test_a_setting_that_names_no_column_is_refused(csv, setting):
    with pytest.raises(InputError, match="no column 'pop_2020'"):
        people(csv("name,pop2020,gdp\nOld Town,100,2\n"), Columns(**{setting: "pop_2020"}))


def test_thousands_in_a_title_or_under_the_header_are_not_passed_over(csv):
    with listening() as said:
        people(csv("Population in thousands\nname,population\nOld Town,12\n"))
    assert "speaks of thousands" in said.warnings
    with pytest.raises(InputError, match=r"name, population \('000\)"):
        people(csv("name,population\n,('000)\nOld Town,12\n"))


def test_a_column_in_other_units_is_not_taken_for_people(csv):
    areas = frame([box(0, 0, 1, 1)], name="Elm")
    with listening() as said:
        found = name_areas(areas, Columns(), "a", table=csv("name,Population (thousands),gdp\nElm,1.5,2\n"))
    assert "population" not in found
    assert "If it is in Population (thousands)" in said.warnings


@pytest.mark.parametrize(
    "text", ["name,pop\nOld Town,834.567\n", "name;pop\nOld Town;834,567\n", "name\tpop\nOld Town\t834.567\n"]
)
def test_three_decimals_are_not_taken_for_thousands(csv, text):
    with pytest.raises(InputError, match="could be read two ways"):
        people(csv(text))
    assert people(csv(text), Columns(decimal=text[-5]))[1] == 834.567


@pytest.mark.parametrize(
    ("text", "is_sure"), [('name,pop\nOld Town,"12,500"\n', True), ("name;pop\nOld Town;12.500\n", False)]
)
def test_thousands_are_read_with_a_warning_if_they_could_be_decimals(csv, text, is_sure):
    with listening() as said:
        assert people(csv(text))[1] == 12500
    assert ("read as thousands" not in said.warnings) == is_sure


def test_codes_for_missing_are_empty_with_a_warning_and_footnote_marks_are_no_digits(csv):
    with listening() as said:
        assert people(csv("name,pop\nNorth End,-9999\nOld Town,(X)\nRiverside,300²\n")) == [None, None, 300]
    assert "negative, which is taken for missing, for 1 area: North End" in said.warnings
    assert "no value for 1 area: Old Town" in said.warnings


@pytest.mark.parametrize(
    ("cell", "cause"),
    [(datetime.date(2020, 5, 1), "'2020-05-01' in row 3"), (True, "'True' in row 3")],
)
def test_a_cell_that_is_no_number_is_refused_with_its_row(xlsx, cell, cause):
    with pytest.raises(InputError, match=cause):
        people(xlsx(People=[*PLAIN[:2], ["Old Town", cell]]))


def test_footnotes_and_remarks_stop_nothing_but_a_slipped_row_does(csv):
    text = (
        "name,population\nNorth End,100,revised\nOld Town,200,\nRiverside,300\n\nSource: Census Bureau, table 3, 2020\n"
    )
    assert people(csv(text)) == [100, 200, 300]
    with pytest.raises(InputError, match="line 2, has more cells"):
        people(csv("name,population,gdp\nOld Town,12,000,\nRiverside,300,1\n"))


@pytest.mark.parametrize("title", ["Census, Population, final", "Population, by ward\n", "Source: Census, Population"])
@pytest.mark.parametrize("mark", ",;")
def test_a_title_with_commas_is_no_header(csv, title, mark):
    table = "name,households,population\nOld Town,80,200\n".replace(",", mark)
    assert people(csv(f"{title}\n{table}"))[1] == 200


def test_of_several_sheets_one_must_be_chosen(xlsx):
    book = xlsx(Notes=[["About"]], Y2010=[PLAIN[0], ["Old Town", 5]], Y2020=PLAIN, Counties=[PLAIN[0], ["Kent", 9]])
    with pytest.raises(InputError, match=r"several sheets: Y2010, Y2020\. Choose"):
        people(book)
    assert people(f"{book}#y2020") == [100, 200, 300]
    with pytest.raises(InputError, match="no sheet 'Y2030'"):
        people(f"{book}#Y2030")


def test_a_hidden_sheet_and_a_far_formatted_cell_change_nothing(xlsx):
    def change(book):
        book["Old"].sheet_state = "hidden"
        book["People"]["XFD1048576"].font = Font(bold=True)

    assert people(xlsx(change, Old=[PLAIN[0], ["Old Town", 5]], People=PLAIN)) == [100, 200, 300]


def test_a_table_is_known_by_its_content_and_may_be_zipped(tmp_path, xlsx):
    assert people(xlsx(People=PLAIN).rename(tmp_path / "misnamed.xls")) == [100, 200, 300]
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("readme.txt", "Figures, by ward")
        archive.writestr("pop.csv", "name,pop\nOld Town,200\n")
    assert people(tmp_path / "t.zip") == [None, 200, None]


def test_a_libreoffice_workbook(tmp_path):
    import pandas as pd
    import pyogrio

    pyogrio.write_dataframe(pd.DataFrame(PLAIN[1:], columns=PLAIN[0]), tmp_path / "t.ods")
    assert people(tmp_path / "t.ods") == [100, 200, 300]
