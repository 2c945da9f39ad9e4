"""One town, in each form that publishers ship, as each input that can take it."""

import json
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import roadcore as rc
from roadcore import InputError
from roadcore.antimeridian import turned_to
from roadcore.geo import WGS84, project
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import name_areas, read_polygons
from roadcore.sources.areas.cutting import Cuts, cut_areas
from roadcore.sources.formats import streams
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.tables import read_sheets
from roadcore.sources.maps.read import read_map
from roadcore.sources.plots import read_buildings
from roadcore.sources.vectors import LINES, POINTS, POLYGONS, read_vectors
from roadcore.sources.widths import RIGHT_OF_WAY, read_widths
from tests.helpers import CRS, ORIGIN, box, frame, line
from tests.roadcore.indicators.test_parcels import LINES as STREETS
from tests.roadcore.indicators.test_parcels import town_blocks, true_pct
from tests.roadcore.sources import published
from tests.roadcore.sources.notes import listening

TOWN = box(50, 50, 650, 650)
SQUARES = [box(x, y, x + 200, y + 200) for y in (50, 250, 450) for x in (50, 250, 450)]
PONDS = [box(x + 20, y + 20, x + 70, y + 70) for x in (100, 200, 400) for y in (100, 400)]
LAYERS = {
    "streets": frame(STREETS, highway="residential"),
    "areas": frame(SQUARES, name=list("ABCDEFGHI")),
    "covered": frame(SQUARES[:6], kind=1),
    "urban_extent": frame(SQUARES[:6], kind=1),
    "parcels": frame(town_blocks(16), kind=1),
    "buildings": frame(town_blocks(6), kind=1),
    "open_space": frame(PONDS, kind=1),
    "population": frame(SQUARES, population=range(100, 1000, 100)),
}
FIGURES = ["area_km2", "coverage", "street_km", "intersections", "land_allocated_pct", "open_space_pct", "population"]
AROUND = project(box(-100, -100, 700, 700), CRS, WGS84).bounds


def figures(role, source, **options):
    inputs = {"streets": LAYERS["streets"], "areas": frame([TOWN]), "covered": frame([TOWN]), "urban_extent": "none"}
    table = rc.compute_indicators(**inputs | {role: source}, **options)
    return table.sort_values("name").reindex(columns=FIGURES).to_numpy(float)


@pytest.fixture(scope="module")
def plainly(tmp_path_factory):
    return {
        role: figures(role, published.geopackage(own, tmp_path_factory.mktemp(role))) for role, own in LAYERS.items()
    }


def test_the_plain_forms_give_the_true_figures(plainly):
    land, people = FIGURES.index("land_allocated_pct"), FIGURES.index("population")
    assert plainly["parcels"][0, land] == pytest.approx(true_pct(16), rel=0.005)
    assert plainly["buildings"][0, land] == pytest.approx(true_pct(6), rel=0.01)
    assert plainly["population"][0, people] == pytest.approx(4500)


@pytest.mark.parametrize(
    ("role", "write"),
    [(role, write) for role in LAYERS for write in published.OF_ANY_LAYER]
    + [(role, published.closed_lines) for role in LAYERS if role != "streets"]
    + [("parcels", published.inspire_3), ("parcels", published.a_cad_drawing), ("buildings", published.a_cad_drawing)],
)
def test_each_form_gives_the_same_figures(plainly, tmp_path, role, write):
    options = {"crs": CRS} if write is published.a_cad_drawing else {}
    found = figures(role, write(LAYERS[role], tmp_path), **options)
    assert found == pytest.approx(plainly[role], rel=0.005, abs=0.02, nan_ok=True)


@pytest.mark.parametrize("write", published.OF_ANY_LAYER)
def test_water_and_widths_take_each_form(tmp_path, write):
    for name in ("water", "widths"):
        (tmp_path / name).mkdir()
    water = write(frame(PONDS, kind=1), tmp_path / "water")
    assert cut_areas(frame([TOWN], name="A"), Cuts(water=water), Columns()).areas.area[0] == pytest.approx(
        345_000, abs=50
    )
    widths = read_widths(write(frame(STREETS, row_ft=50), tmp_path / "widths"), RIGHT_OF_WAY, Columns())
    assert widths["width_m"].tolist() == pytest.approx([15.24] * len(STREETS))


def test_a_town_across_180_has_the_figures_that_it_has_anywhere():
    """Its files are cut at 180°, as GeoJSON requires."""
    at_180 = f"+proj=tmerc +lon_0=180 +k=0.9996 +x_0={ORIGIN[0] + 330} +datum=WGS84"

    def moved(layer):
        whole = turned_to(layer.set_crs(at_180, allow_override=True).to_crs(WGS84), 180)
        west, east = (whole.intersection(shapely.box(edge, -90, edge + 9, 90)) for edge in (171, 180))
        return layer.set_geometry(west.union(east.translate(-360))).set_crs(WGS84, allow_override=True)

    inputs = {role: LAYERS[role] for role in ("streets", "parcels", "open_space", "buildings")} | {
        "areas": frame([TOWN])
    }
    here, there = (rc.compute_indicators(**own) for own in (inputs, {role: moved(own) for role, own in inputs.items()}))
    assert there.crs.utm_zone in ("1N", "60N")
    assert there[FIGURES[:-1]].to_numpy(float) == pytest.approx(here[FIGURES[:-1]].to_numpy(float), rel=0.005)


def read(source, dimension=POLYGONS, role="areas", **columns):
    return read_vectors(source, dimension, role=role, columns=Columns(**columns))


@pytest.mark.parametrize(
    ("one", "other", "dimension"),
    [
        (frame(SQUARES), frame(SQUARES).translate(3, 3), POLYGONS),
        (frame(STREETS[:4] + STREETS[5:]), frame(STREETS[:-3] + STREETS[-2:]), LINES),
        (frame(SQUARES).centroid, frame(SQUARES).centroid.translate(9, 9).iloc[:5], POINTS),
        (frame(SQUARES[:3], name="a"), frame(SQUARES[6:], depth=1), POLYGONS),
    ],
    ids=["redrawn", "a street added and one removed", "points moved", "other fields"],
)
def test_editions_and_different_layers_are_not_joined_unasked(tmp_path, one, other, dimension):
    one.to_file(tmp_path / "layer_2010.gpkg")
    other.to_file(tmp_path / "layer_2020.gpkg")
    with pytest.raises(InputError, match="several layers"):
        read(tmp_path, dimension)
    assert len(read(f"{tmp_path}#*", dimension)) == len(set(one.geometry) | set(other.geometry))


def test_two_years_of_buildings_are_not_added_up_and_parts_of_buildings_are_passed_over(tmp_path):
    for name in ("building", "building_part"):
        frame(PONDS).to_file(tmp_path / f"{name}.gpkg")
    assert len(read_buildings(tmp_path, AROUND, Columns())) == len(PONDS)
    frame(PONDS).translate(2).to_file(tmp_path / "buildings_2020.gpkg")
    with pytest.raises(InputError, match="several layers"):
        read_buildings(tmp_path, AROUND, Columns())


@settings(max_examples=15)
@given(st.lists(st.integers(0, 600), min_size=1, max_size=3), st.integers(0, 600))
def test_tiles_that_are_cut_anywhere_give_each_feature_once(tmp_path_factory, across, up):
    folder, layer = tmp_path_factory.mktemp("tiles"), frame(town_blocks(16))
    edges = [-200, *sorted({x // 200 * 200 + 50 for x in across}), 900]
    tiles = [box(left, low, right, high) for left, right in pairwise(edges) for low, high in ((-200, up), (up, 900))]
    for number, tile in enumerate(tiles):
        layer[layer.intersects(tile)].to_parquet(folder / f"{number}.parquet")
    assert sorted(read(folder).geometry.to_wkt()) == sorted(layer.geometry.to_wkt())


def test_a_tramway_on_a_street_is_no_second_copy_of_it(tmp_path):
    for layer, kind in (("railways", "tram"), ("roads", "residential")):
        frame(STREETS, osm_id=[str(row) for row in range(len(STREETS))], code=1, fclass=kind).to_file(
            tmp_path / f"gis_osm_{layer}_free_1.shp"
        )
    assert (read_map(tmp_path).ways["highway"] == "residential").sum() == len(STREETS)


def test_a_drawings_other_layers_and_open_lines_are_no_parcels(tmp_path):
    rings = shapely.get_rings(np.array([*PONDS, TOWN]))
    drawing = frame([*rings, line((0, 0), (9, 9))], Layer=["LOTES"] * len(PONDS) + ["BORDER", "LOTES"])
    drawing.to_file(tmp_path / "plan.dxf")
    with listening() as said:
        assert read(tmp_path / "plan.dxf", role="parcels", crs=CRS).area.tolist() == [2500] * len(PONDS)
    assert "1 line with open ends" in said.warnings
    with pytest.raises(InputError, match="several layers: BORDER, LOTES"):
        read(tmp_path / "plan.dxf", crs=CRS)


def test_a_closed_line_inside_another_is_a_hole_and_a_maps_roundabout_is_no_area(tmp_path):
    assert read(published.closed_lines(frame([TOWN - PONDS[0]]), tmp_path)).area[0] == 357_500
    with pytest.raises(InputError, match="holds no polygons"):
        read(published.geopackage(frame([*STREETS, PONDS[0].exterior]), tmp_path))


@pytest.mark.parametrize("suffix", [".parquet", ".geojson", ".gpkg"])
def test_overtures_names(tmp_path, suffix):
    layer = frame(
        SQUARES[:2], id=["a1", "b2"], names=[{"primary": name, "common": None} for name in ("Kijiji", "Pwani")]
    )
    (layer.to_parquet if suffix == ".parquet" else layer.to_file)(file := tmp_path / f"division_area{suffix}")
    assert name_areas(read_polygons(file, Columns()), Columns(), "a")["name"].tolist() == ["Kijiji", "Pwani"]


@pytest.mark.parametrize("pair", ["lon,lat", "x,y"])
@pytest.mark.parametrize("rows", [3, 9])
def test_a_row_of_totals_is_left_out_and_any_other_stray_row_is_named(tmp_path, pair, rows):
    table = "".join(f"Total,36.7{row},-1.2{row}\n" for row in range(rows))  # a filling station's name
    sums = np.sum([(36.7 + row / 100, -1.2 - row / 100) for row in range(rows)], axis=0)
    (file := tmp_path / "a.csv").write_text(f"name,{pair}\n{table}Итого,{sums[0]:.2f},{sums[1]:.2f}\n", "utf-8")
    with listening() as said:
        assert len(read(file, POINTS)) == rows
    assert f"Row {rows + 2} of a.csv adds up" in said.understood
    file.write_text(f"name,{pair}\nTypo,367.1,-1.2\n{table}")
    with pytest.raises(InputError, match="in row 2"):
        read(file, POINTS)


@pytest.mark.parametrize(
    "write", [published.googles_table, published.microsofts_lines, published.a_regions_geoparquet, published.geopackage]
)
def test_of_a_regions_file_only_the_place_is_read(tmp_path, monkeypatch, write):
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 2000)
    here = frame(town_blocks(6), kind=1)
    source = write(pd.concat([here.set_geometry(here.translate(90_000)), here], ignore_index=True), tmp_path)
    found = read_vectors(source, POLYGONS, role="buildings", columns=Columns(), within=AROUND)
    assert found.to_crs(CRS).area.tolist() == pytest.approx(here.area.tolist(), rel=1e-3)
    with pytest.raises(InputError, match="nothing in the area"):
        read_buildings(source, (10, 10, 10.1, 10.1), Columns())


@pytest.mark.parametrize(("start", "end"), [("", "\r"), ("\x1e", "\r\n")])
@pytest.mark.parametrize("name", ["a.geojsonl", "a.ndjson"])
def test_a_feature_to_a_line_however_lines_end(tmp_path, name, start, end):
    features = json.loads(frame(PONDS).to_json(to_wgs84=True))["features"]
    (tmp_path / name).write_bytes("".join(start + json.dumps(own) + end for own in features).encode())
    assert len(read(tmp_path / name)) == len(PONDS)


def test_a_large_table_that_has_been_through_a_spreadsheet(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 200)
    rows = "".join(f"São {row};3,0{row};1,8\n" for row in range(20))
    (file := tmp_path / "a.csv").write_text(f"name;lon;lat\n{rows}Fonte: IBGE\n", "cp1252")
    assert read(file, POINTS, encoding="cp1252")["name"].iloc[-1] == "São 19"


def test_a_workbooks_chart_sheet_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    for row in (("lon", "lat"), (3.0, 1.8), (3.1, 1.9)):
        book.active.append(row)
    chart = openpyxl.chart.BarChart()
    chart.add_data(openpyxl.chart.Reference(book.active, 1, 2, 1, 3))
    book.create_chartsheet("Chart", 0).add_chart(chart)
    book.save(tmp_path / "a.xlsx")
    assert [sheet.name for sheet in read_sheets(Member(tmp_path / "a.xlsx"), None)] == ["Sheet"]
    assert len(read(tmp_path / "a.xlsx", POINTS)) == 2
