import datetime as dt
import json

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely

import flows
from flows.measure import measure_layer
from roadcore import InputError
from roadcore.own_layer import COLUMNS, names_beside
from roadcore.settings import Columns
from roadcore.sources.formats.rewriting import write_with_columns
from roadcore.sources.vectors import read_layer_of_lines
from roadcore.synthetic_town import CRS, generate_town
from tests.helpers import cli, frame, grid_lines
from tests.roadcore.sources import published


def random_layer(rng, rows, *, plain):
    """Lines of one or more parts, with heights or without, rows with no line, and every type with gaps in it."""
    has_z = rng.random() < 0.4

    def shape():
        parts = shapely.linestrings(rng.uniform(0, 80, (rng.integers(1, 3), 3, 2 + has_z)))
        return None if rng.random() < 0.1 else parts[0] if len(parts) == 1 else shapely.multilinestrings(parts)

    def with_gaps(values, kind):
        return pa.array([None if row and rng.random() < 0.3 else own for row, own in enumerate(values)], kind)

    shapes = [shapely.linestrings(rng.uniform(0, 80, (2, 2 + has_z))), *(shape() for _ in range(rows - 1))]
    columns = {
        "CODE": with_gaps(rng.choice(["007", "=1+1", "São João", "2020-01-01"], rows).tolist(), pa.string()),
        "big": with_gaps(rng.integers(2**53, 2**59, rows).tolist(), pa.int64()),
        "lanes": with_gaps(rng.integers(0, 5, rows).tolist(), pa.int32()),
        "Width_m": with_gaps(rng.random(rows).round(4).tolist(), pa.float64()),
        "built": with_gaps([dt.date(2001, 2, 3)] * rows, pa.date32()),
        "lit": with_gaps((rng.random(rows) < 0.5).tolist(), pa.bool_()),
    }
    kept = [name for name in columns if name == "CODE" or rng.random() < 0.8]
    table = pa.table({name: columns[name] for name in kept}).append_column("geometry", pa.array(shapely.to_wkb(shapes)))
    return table.filter(table["geometry"].is_valid()) if plain else table, "LineString Z" if has_z else "LineString"


def stored(path):
    if path.suffix == ".parquet":
        return gpd.read_parquet(path).crs, pq.read_table(path)
    about, table = pyogrio.read_arrow(path, return_fids=path.suffix == ".gpkg")
    return about["crs"], table


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".fgb", ".geojson", ".parquet"])
@pytest.mark.parametrize("seed", range(6))
def test_any_layer_comes_back_unchanged(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    table, kind = random_layer(rng, int(rng.integers(1, 30)), plain=suffix == ".fgb")
    source, out, crs = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}", str(rng.choice(["EPSG:4326", "EPSG:2249"]))
    if suffix == ".parquet":
        gpd.GeoDataFrame(
            table.drop_columns("geometry").to_pandas(types_mapper=pd.ArrowDtype),
            geometry=shapely.from_wkb(table["geometry"]),
            crs=crs,
        ).to_parquet(source)
    else:
        if suffix == ".gpkg":
            table = table.append_column("fid", pa.array(np.cumsum(rng.integers(1, 9, len(table)))))
        kind = kind if suffix == ".shp" else "Unknown"
        pyogrio.write_arrow(table, source, geometry_name="geometry", geometry_type=kind, crs=crs)
    layer, rows = read_layer_of_lines(source, Columns())
    names = names_beside(list(rows.columns), is_shapefile=suffix == ".shp")
    added = pd.DataFrame(dict.fromkeys(names[:4], np.arange(len(rows), dtype=float)) | {names[4]: "why"})
    for _ in range(2):
        write_with_columns(layer, rows, added, out, None)
    (crs, before), (crs_after, after) = stored(source), stored(out)
    assert crs_after == crs
    assert set(after.column_names) - set(before.column_names) == set(names)
    assert after.select(before.column_names).equals(before)
    assert after[names[0]].to_pylist() == list(range(len(before)))


@pytest.fixture(scope="module")
def measured(town_config, tmp_path_factory):
    """The town's streets in degrees and 3 m off, then a copy, one beyond the image, a tunnel, a point and nothing."""
    folder, town = tmp_path_factory.mktemp("measure"), generate_town(blocks=4)
    lines = shapely.transform(town.lines, lambda xy: xy + (3, -2))
    far = shapely.transform(lines[0], lambda xy: xy + 3000)
    half_in = shapely.LineString([*lines[0].coords[::-1], np.add(lines[0].coords[0], (-1500, -1500))])
    shapes = [*lines, lines[0], half_in, far, lines[1], shapely.Point(lines[0].coords[0]), None]
    layer = gpd.GeoDataFrame({"ID": [f"{row:04}" for row in range(len(shapes))]}, geometry=shapes, crs=CRS)
    layer["kind/of"] = [*np.where(town.widths > 9, "=main", "minor"), *[None] * 6]
    layer["Tunnel"] = [*["N"] * (len(shapes) - 3), "Y", "N", "N"]
    layer.to_crs(4326).to_file(folder / "streets.geojson")
    inputs = town_config.parent
    done = cli(
        "measure", "--roads", folder / "streets.geojson", "--imagery", inputs / "imagery.tif",
        "--areas", inputs / "districts.geojson", "--out", folder / "widths.geojson",
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return folder, town


def test_each_row_has_its_measured_width_or_the_reason(measured):
    folder, town = measured
    before, after = (
        json.loads((folder / name).read_text())["features"] for name in ("streets.geojson", "widths.geojson")
    )
    rows = pd.DataFrame([{name: own["properties"].pop(name) for name in COLUMNS} for own in after])
    assert after == before
    streets, odd = rows.iloc[:-6], rows.iloc[-6:]
    assert np.nanmedian(np.abs(streets["width_m"] / town.widths - 1)) < 0.12
    assert streets["measured_share"].mean() > 0.9
    assert (rows["width_m"].isna() == rows["no_width_reason"].notna()).all()
    assert 0 < odd["measured_share"].iloc[1] < 0.3
    assert odd["no_width_reason"].iloc[2:].tolist() == [
        "outside the imagery",
        "in a tunnel",
        "not a line",
        "not a line",
    ]


def test_the_workbook_sums_up_by_columns_and_by_area(measured):
    folder, town = measured
    book = openpyxl.load_workbook(folder / "widths.xlsx")
    assert book.sheetnames == ["All", "By area", "By kind_of", "By Tunnel", "Notes"]
    kinds = {row[0]: row[1:] for row in book["By kind_of"].iter_rows(min_row=2, values_only=True)}
    lengths, is_main = shapely.length(town.lines), town.widths > 9
    km, _share, median, least, most, paved = kinds["=main"]
    assert km == pytest.approx(lengths[is_main].sum() / 1000, rel=0.002)
    assert least <= median <= most
    assert paved == pytest.approx(lengths[is_main] @ town.widths[is_main], rel=0.2)
    assert book["By area"].max_row == 5


@pytest.mark.parametrize("write", [published.plain_parquet, published.a_database_dump, published.microsofts_lines])
def test_a_table_of_shapes_comes_back_with_its_rows(tmp_path, write):
    lines = frame(grid_lines()[:3], label=["a", "b", "c"])
    layer, read = read_layer_of_lines(write(lines, tmp_path), Columns())
    write_with_columns(layer, read, pd.DataFrame({"width_m": [5.0, 6, 7]}), tmp_path / "out.gpkg", None)
    back = gpd.read_file(tmp_path / "out.gpkg").to_crs(lines.crs)
    assert back[["label", "width_m"]].to_numpy().tolist() == [["a", 5], ["b", 6], ["c", 7]]
    assert back.geom_equals_exact(lines.geometry, 0.01).all()


def test_a_second_measuring_replaces_its_own_columns_and_never_the_users():
    assert names_beside(["id", *COLUMNS], is_shapefile=False) == COLUMNS
    beside = names_beside(["WIDTH_M"], is_shapefile=False)
    assert beside[0] == "rc_width_m"
    assert names_beside(["WIDTH_M", *beside], is_shapefile=False) == beside


def test_mistakes_are_refused_before_any_work(measured, town_config):
    source, options = measured[0] / "streets.geojson", {"imagery": str(town_config.parent / "imagery.tif")}
    for roads, out, by, message in (
        (source, source, (), "never changed"),
        (source, source.with_name("out.docx"), (), "names no format"),
        (source, source.with_name("out.gpkg"), ("ward",), "ward"),
        (town_config.parent / "map.osm", source.with_name("out.gpkg"), (), "is OSM"),
    ):
        with pytest.raises(InputError, match=message):
            measure_layer(str(roads), out, options, by)


@pytest.mark.parametrize(
    ("column", "options"), [("ID", {}), ("OBJECTID", {}), ("ref_no", {"road_id": "ref_no"}), (None, {})]
)
def test_a_runs_streets_have_the_id_of_their_line(tmp_path, column, options):
    lines = grid_lines()
    ids = [f"00{row}" if column else str(row + 1) for row in range(len(lines))]
    run = flows.indicators(roads=frame(lines, **{column: ids} if column else {}), out=tmp_path, columns=options)
    streets = run.layer("streets")
    assert set(streets["line_id"]) == set(ids)
    assert all(lines[ids.index(row.line_id)].buffer(0.1).contains(row.geometry) for row in streets.itertuples())
    assert not streets["tags"].str.contains("line_id").any()
