"""Classes, names and levels in the columns of a file of lines."""

import pytest

from roadcore.settings import Columns
from roadcore.sources.maps.read import read_map
from tests.helpers import CRS, frame, line
from tests.roadcore.sources.maps.writers import figures
from tests.roadcore.sources.notes import listening

EDGES = [
    line(*(point[::flip] for point in ((at, step), (at, step + 100))))
    for flip in (1, -1)
    for at in range(0, 900, 100)
    for step in range(0, 800, 100)
]
"""A grid of 9 by 9 streets, block by block: 14.4 km and 77 intersections."""
STREET = [number // 8 for number in range(len(EDGES))]


def read(folder, lines=EDGES, columns=None, **fields):
    frame(lines, **fields).to_file(folder / "roads.gpkg")
    with listening() as said:
        found = figures(folder / "roads.gpkg", columns)
    return (round(found["street_km"], 1), found["intersections"]), said


@pytest.mark.parametrize(
    ("column", "others"),
    [
        ("highway", {"u": 1, "v": 2, "oneway": True}),
        ("highway", {}),
        ("fclass", {"osm_id": "1"}),
        ("class", {"subtype": "road", "access_restrictions": None}),
        ("Type", {}),
    ],
)
def test_lines_with_no_class_are_counted_and_told_of(tmp_path, column, others):
    classes = [None if street % 5 == 2 else "residential" for street in STREET]
    found, said = read(tmp_path, **{column: classes}, **others)
    assert (found, "32 lines with no" in said.warnings) == ((14.4, 77), True)


@pytest.mark.parametrize("column", ["Type", "fclass"])
def test_one_odd_class_does_not_disable_a_column(tmp_path, column):
    classes = ["residental", *("residential" if street < 6 else "footway" for street in STREET[1:])]
    assert read(tmp_path, **{column: classes})[0][0] == 4.7


@pytest.mark.parametrize("fields", [{}, {"highway": "residential"}])
@pytest.mark.parametrize(
    "levels", [[21 + street // 9 for street in STREET], [int(street % 3 == 0) for street in STREET]]
)
def test_the_layers_of_a_drawing_are_no_levels(tmp_path, levels, fields):
    found, said = read(tmp_path, Layer=levels, **fields)
    assert (found, "columns.level" in said.warnings) == ((14.4, 77), True)
    assert read(tmp_path, columns=Columns(level="Layer"), Layer=levels)[0][1] < 77


def test_one_flyover_among_levels_with_an_odd_value_still_counts(tmp_path):
    assert read(tmp_path, level=["?", *(str(int(street == 4)) for street in STREET[1:])])[0] == (14.4, 70)


@pytest.mark.parametrize("fields", [{}, {"highway": "primary"}])
@pytest.mark.parametrize("heading", ["NOMBRE", "Nome", "NOM_VOIE", "Nama Jalan", "NOMVIAL", "etiket"])
def test_names_are_found_under_the_usual_headings_or_by_a_setting(tmp_path, heading, fields):
    carriageways = [line((0, 0), (1000, 0)), line((1000, 26), (0, 26))]
    columns = Columns(road_name=heading) if heading == "etiket" else None
    assert read(tmp_path, carriageways, columns, oneway="yes", **{heading: "Mayor"}, **fields)[0] == (1.0, 0)


def test_pyrosm_s_one_way_edges_are_known(tmp_path):
    _, said = read(tmp_path, u=1, v=2, highway="residential", oneway=["yes" if street else None for street in STREET])
    assert "one-way" not in said.warnings


@pytest.mark.parametrize("quote", ['"', ""])
def test_a_table_may_have_no_column_but_its_shapes(tmp_path, quote):
    (tmp_path / "roads.csv").write_text(
        "\n".join(["wkt", *(quote + edge.wkt + quote for edge in EDGES[:3])]), encoding="utf-8"
    )
    assert len(read_map(tmp_path / "roads.csv", columns=Columns(crs=CRS)).ways) == 3
